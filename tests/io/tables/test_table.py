import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest

from canopyslope.errors import InputError
from canopyslope.io.tables.column_names import TREE_NAMES
from canopyslope.io.tables.field import read_table

CRS = "EPSG:2154"
X, Y, HEIGHT, SPECIES = [974353.25, 974350.5], [6581642.75, 6581647.0], [23.6, 9.0], ["Épicéa", "Hêtre"]
PLAIN = "x,y,h,species\n974353.25,6581642.75,23.6,Épicéa\n974350.5,6581647,9,Hêtre\n"
FRENCH = PLAIN.replace(",", ";").replace(".", ",")


def read(source, **options):
    needs = [["x"], ["y"], ["height"]]
    return read_table(source, CRS, option="--field", names=TREE_NAMES, needs=needs, **options).rows


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "trees.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def assert_the_two_trees(rows):
    assert np.c_[rows.geometry.x, rows.geometry.y] == pytest.approx(np.c_[X, Y], abs=1e-3, rel=0)
    assert rows.height.tolist() == pytest.approx(HEIGHT)
    assert rows.species.tolist() == SPECIES


WAYS_TO_SAVE = {
    **{
        name: FRENCH.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", "   "),
    "padded": PLAIN.replace(",", " , "),
    "old Mac": PLAIN.replace("\n", "\r"),
    "sep line": "sep=;\r\n" + FRENCH.replace("\n", "\r\n"),
    "title": "Plot 3, heights of 2010; x and y by GPS\n\n" + FRENCH,
    "blank rows": FRENCH.replace("\n", ";\n\n;;;;\n"),
    "total": "plot," + PLAIN.replace("\n9", "\n1,9") + "Total,1948703.75,13163289.75,32.6,\n",
    "stray byte": PLAIN.encode().replace("ê".encode(), "ê".encode("cp1252")),
    "footnote": PLAIN + "\nMeasured in July 2010\n",
    "two tables joined": PLAIN.replace("Épicéa\n", "Épicéa\nx,y,h,species\n"),
    "quoted commas": PLAIN.replace("23.6", '"23,6"'),
    "thousands": FRENCH.replace("974353", "974.353").replace("6581647", "6\u202f581\u202f647"),
    "ambiguous cell in a clear column": FRENCH.replace("23,6", "23,600"),
    "unit in the cell": PLAIN.replace("23.6", "2360 cm"),
    "unit in the header": PLAIN.replace(",h,", ",Height_dm,").replace("23.6", "236").replace(",9,", ",90,"),
    "row of units": PLAIN.replace("species\n", "species\nm,m,dm,\n")
    .replace("23.6", "236")
    .replace(",9,", ",90,"),
    "long names": PLAIN.replace("x,y,h,species", "Easting,NORTHING,Tree Height (m),Species"),
    "GIS names": PLAIN.replace("x,y,h,species", "POINT_X,POINT_Y,Höhe [m],Baumart"),
    "letters": PLAIN.replace("x,y,h,species", "E,N,H,S"),
}


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_every_way_to_save_gives_the_same_trees(saved, way):
    assert_the_two_trees(read(saved(WAYS_TO_SAVE[way])))


def test_workbook_with_a_title_and_other_sheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "inventory.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("2010")
    for row in [["Inventory"], [], [None, "X", "Y", "Height (m)", "Species"]]:
        sheet.append(row)
    sheet.append([None, X[0], Y[0], "23,6", SPECIES[0], "a remark"])
    sheet.append([None, X[1], Y[1], 9, SPECIES[1]])
    book.save(path)
    assert_the_two_trees(read(path))
    assert read(path).index.tolist() == [4, 5]

    book.copy_worksheet(sheet).title = "2020"
    book.save(path)
    with pytest.raises(InputError, match="sheets 2010, 2020"):
        read(path)
    assert_the_two_trees(read(f"{path}#2020"))


def test_frames_vector_files_and_degrees_arrive_in_the_surveys_crs(tmp_path, saved):
    values = {"height": HEIGHT, "species": SPECIES}
    degrees = gpd.GeoDataFrame(values, geometry=gpd.points_from_xy(X, Y), crs=CRS).to_crs(4326)
    degrees.to_file(tmp_path / "trees.gpkg")
    table = pd.DataFrame(values | {"lat": degrees.geometry.y, "lon": degrees.geometry.x})
    for source in (degrees, tmp_path / "trees.gpkg", table, saved(table.to_csv())):
        assert_the_two_trees(read(source))
    assert_the_two_trees(read(table.rename(columns={"lon": "x", "lat": "y"}), crs="EPSG:4326"))


@pytest.mark.parametrize("columns", ["x=a,y=b,height=top, total", ["x=a", "y=b,height=top, total"]])
def test_options_name_the_columns(saved, columns):
    assert_the_two_trees(read(saved(FRENCH.replace("x;y;h", "a;b;top, total")), columns=columns))


@pytest.mark.parametrize("cell", ["", "NA", "-", "#DIV/0!", "0", "-9999", "dead"])
def test_a_height_that_was_not_measured_is_missing(saved, cell):
    assert read(saved(PLAIN.replace("23.6", cell))).height.isna().tolist() == [True, False]


def test_a_mistyped_latitude_loses_only_its_row(saved):
    assert read(saved("lon,lat,h\n6.5,462.8,20\n6.5,46.28,20\n")).geometry.isna().tolist() == [True, False]


def test_condition_and_number_are_not_taken_for_coordinates(data):
    rows = read(data / "chablais" / "field_trees.csv")
    assert len(rows) == 110
    assert rows.iloc[0][["height", "dbh", "species", "id"]].tolist() == [
        23.6,
        pytest.approx(0.376),
        "PIAB",
        "1",
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("x,y,h\n", "no rows"),
        ("x;y;size\n1;2;3\n", "no column for height among: x, y, size.*field_columns=height=NAME"),
        ("x,y,h2010,h2020\n1,2,3,4\n", "several columns for height: h2010, h2020"),
        ("x,y,h\n1,2,23,6\n", "line 2 has 4 cells"),
        ("x y d h\n1 2 23\n", "line 2 has 3 cells"),
        ("x;y;h\n974,353;581,642;23\n", "line 2: x '974,353' may have a decimal comma"),
        ("x,y,h\n\n1,2,12-May\n", "line 3: height '12-May' is not a plain number"),
        ('x,y,h,s\n1,2,3,"fir\n1,2,3,oak\n', "line 2: a quotation mark"),
        ("lon,lat,h\n46.3,106.5,20\n", "cannot be brought"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted Excel"),
        (b"PK\x03\x04", "damaged"),
        (b"II*\0\x08\x01\x02\x03\x04", "no text"),
    ],
)
def test_an_ambiguous_or_broken_file_gets_its_cause(saved, content, cause):
    with pytest.raises(InputError, match=f"trees.csv.*{cause}"):
        read(saved(content))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": {"height": "top"}}, "no column 'top'"),
        ({"columns": "heigth=h"}, "Did you mean height"),
        ({"columns": "h"}, "ROLE=COLUMN"),
        ({"crs": "Lambert?"}, "field_crs="),
    ],
)
def test_a_wrong_option_gets_its_cause(saved, options, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(PLAIN), **options)


@pytest.mark.parametrize(
    "header",
    ["xcoord,ycoord,Top height,Art", "NZTM_E,NZTM_N,hauteur_totale,taxonID", "POINT_X,POINT_Y,h,essence"],
)
def test_other_usual_names(saved, header):
    assert_the_two_trees(read(saved(PLAIN.replace("x,y,h,species", header))))


def test_no_row_is_lost_in_silence(saved, caplog):
    caplog.set_level("INFO", "canopyslope")
    table = read(saved(PLAIN + "NA,NA,NA,Abies\nTotal,,32.6,\nMeasured in July 2010\n"))
    assert list(table.species)[2:] == ["Abies"]
    assert "totals and remarks are left out, on 2 lines (5, 6)" in caplog.text


def test_positions_may_be_wkt(saved):
    rows = "".join(
        f"POINT ({x} {y}),{h},{name}\n" for x, y, h, name in zip(X, Y, HEIGHT, SPECIES, strict=True)
    )
    assert_the_two_trees(read(saved(f"WKT,h,species\n{rows}")))


def test_one_species_in_three_spellings_and_a_compartment_as_the_plot(saved):
    rows = read(saved("x,y,h,species,compartment\n1,2,9,Abies,7a\n1,3,9,ABIES,7a\n1,4,9,abies ,7b\n"))
    assert (rows.species.nunique(), rows["plot"].tolist()) == (1, ["7a", "7a", "7b"])
