import json
import zipfile

import fsspec
import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import shapely
from deliveries import write
from shapely import Point, Polygon, box

from canopyslope.errors import InputError
from canopyslope.io.tables.vectors import has_shapes, plain_table, read_outlines, read_polygons

X, Y, CRS = 974350, 6581650, "EPSG:2154"
SQUARE = box(X, Y, X + 10, Y + 10)


def frame(*shapes, crs=CRS):
    return gpd.GeoDataFrame({"n": range(len(shapes))}, geometry=list(shapes), crs=crs)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "parquet"])
@pytest.mark.parametrize("remote", [False, True])
def test_every_format_arrives_in_the_surveys_crs(tmp_path, suffix, remote):
    degrees, path = frame(SQUARE).to_crs(4326), tmp_path / f"crowns.{suffix}"
    degrees.to_parquet(path) if suffix == "parquet" else degrees.to_file(path)
    if remote:
        for file in tmp_path.iterdir():
            fsspec.filesystem("memory").pipe(f"/vectors/{file.name}", file.read_bytes())
        path = f"memory://vectors/{path.name}"
    polygons = read_polygons(path, CRS)
    assert polygons.crs == CRS
    assert polygons.total_bounds == pytest.approx(SQUARE.bounds, abs=1e-3)


def test_invalid_and_mixed_shapes_are_repaired_and_the_rest_is_counted(caplog):
    bow_tie = Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    overlapping_parts = shapely.MultiPolygon([box(0, 0, 2, 2), box(1, 0, 3, 2)])
    mixed = shapely.GeometryCollection([box(0, 0, 1, 1), Point(5, 5)])
    polygons = read_polygons(frame(bow_tie, None, overlapping_parts, Point(1, 1), Polygon(), mixed), CRS)
    assert polygons.area.to_dict() == {0: 2, 2: 6, 5: 1}
    assert set(polygons.geom_type) <= {"Polygon", "MultiPolygon"}
    assert "left out 3 of 6 rows" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_geojson_in_metres_with_an_open_ring_is_read(tmp_path, encoding):
    path = tmp_path / "crowns.geojson"
    path.write_text(
        json.dumps({"type": "Polygon", "coordinates": [list(SQUARE.exterior.coords)[:-1]]}), encoding
    )
    assert read_polygons(path, CRS).geometry[0].equals(SQUARE)


def test_the_only_polygon_layer_is_taken_and_two_are_refused(tmp_path):
    path = tmp_path / "plots.gpkg"
    frame(Point(X, Y)).to_file(path, layer="stems")
    frame(SQUARE).to_file(path, layer="crowns")
    assert read_polygons(path, None).geometry[0].equals(SQUARE)
    frame(SQUARE).to_file(path, layer="stands")
    with pytest.raises(InputError, match="layers crowns, stands"):
        read_polygons(path, CRS)
    assert len(read_polygons(f"{path}#stands", CRS)) == 1


def test_unusable_sources_get_their_cause(tmp_path):
    (tmp_path / "text.gpkg").write_text("no database")
    (tmp_path / "text.parquet").write_text("no table")
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    for source, crs, cause in [
        (tmp_path / "absent.shp", CRS, "absent.shp was not found"),
        (tmp_path / "text.gpkg", CRS, "text.gpkg is damaged"),
        (tmp_path / "text.parquet", CRS, "text.parquet is damaged"),
        (tmp_path / "table.csv", CRS, "without shapes"),
        (frame(Point(X, Y)), CRS, "only Point"),
        (frame(), CRS, "no polygons"),
        (frame(SQUARE).to_crs(4326), None, "survey has no CRS"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_polygons(source, crs)


NAMES = ["Hêtraie", "Rücken", "Cœur de forêt"]
STANDS = gpd.GeoDataFrame(
    {"name": NAMES}, geometry=[box(X + 10 * n, Y, X + 10 * n + 10, Y + 10) for n in range(3)], crs=CRS
)


def zipped(folder, inside="", method=zipfile.ZIP_DEFLATED, name="stands.zip"):
    files = [file for file in folder.rglob("*") if file.is_file()]
    with zipfile.ZipFile(folder / name, "w", method) as archive:
        for file in files:
            archive.write(file, inside + file.relative_to(folder).as_posix())
            archive.writestr(f"__MACOSX/{inside}._{file.name}", "resource fork")
            file.unlink()
    return folder / name


def saved(path, stands=STANDS, **options):
    stands.to_file(path, **options)
    return path


def shapefile(folder, encoding="utf-8", cpg=None, stands=STANDS):
    path = saved(folder / "s.shp", stands, encoding=encoding)
    path.with_suffix(".cpg").unlink() if cpg is None else path.with_suffix(".cpg").write_text(cpg)
    return path


def in_degrees_without_prj(folder, stands=STANDS):
    path = saved(folder / "s.shp", stands.to_crs(4326))
    path.with_suffix(".prj").unlink()
    return path


def kml(folder):
    rings = (" ".join(f"{x},{y}" for x, y in shape.exterior.coords) for shape in STANDS.to_crs(4326).geometry)
    marks = [
        f"<Placemark><name>{name}</name><Polygon><outerBoundaryIs><LinearRing><coordinates>{ring}</coordinates>"
        "</LinearRing></outerBoundaryIs></Polygon></Placemark>"
        for name, ring in zip(NAMES, rings, strict=True)
    ]
    marks.append("<Placemark><name>Gate</name><Point><coordinates>6.5,46.2</coordinates></Point></Placemark>")
    titles = "North", "South", "South", "Gates"
    body = "".join(f"<Folder><name>{t}</name>{mark}</Folder>" for t, mark in zip(titles, marks, strict=True))
    (path := folder / "doc.kml").write_text(
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>', "utf-8"
    )
    return path


def wkt_table(folder):
    (path := folder / "s.csv").write_text("Our stands\n\n" + STANDS.to_csv(sep=";", index=False), "utf-16")
    return path


DELIVERIES = {
    "a zipped folder": lambda f: zipped(shapefile(f).parent, "delivery/stands/"),
    "a member of a ZIP": lambda f: zipped(shapefile(f).parent, "delivery/") / "delivery/s.shp",
    "a folder": lambda f: shapefile(f).parent,
    "a folder in a folder": lambda f: (f / "a").mkdir() or shapefile(f / "a").parents[1],
    "a zipped geodatabase": lambda f: zipped(saved(f / "s.gdb", driver="OpenFileGDB").parent, "a/"),
    "UTF-8 without .cpg": shapefile,
    "UTF-8 called 1252": lambda f: shapefile(f, "utf-8", "1252"),
    "1252 called UTF-8": lambda f: shapefile(f, "cp1252", "UTF-8"),
    "1252 called nonsense": lambda f: shapefile(f, "cp1252", "System"),
    "1252 called Latin-1": lambda f: shapefile(f, "cp1252", "88591"),
    "1252 without .cpg": lambda f: shapefile(f, "cp1252"),
    "degrees without .prj": in_degrees_without_prj,
    "KML folders": kml,
    "KMZ": lambda f: zipped(kml(f).parent, name="s.kmz"),
    "TAB": lambda f: saved(f / "s.tab", driver="MapInfo File"),
    "MIF": lambda f: saved(f / "s.mif", driver="MapInfo File"),
    "a table of WKT": wkt_table,
}


@pytest.mark.parametrize("delivery", DELIVERIES)
def test_stands_are_read_however_they_were_delivered(tmp_path, delivery, caplog):
    path = DELIVERIES[delivery](tmp_path)
    stands = read_polygons(path, CRS).rename(columns=str.lower)
    assert has_shapes(path)
    assert list(stands["name"]) == NAMES
    np.testing.assert_allclose(stands.bounds, STANDS.bounds, atol=0.05)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_a_kmls_folders_are_named_and_can_be_chosen(tmp_path):
    assert list(read_polygons(kml(tmp_path), CRS)["folder"].str[:5]) == ["North", "South", "South"]
    north = read_polygons(f"{kml(tmp_path)}#North", CRS)
    assert len(north) == 1 and set(north) <= {"Name", "Description", "geometry"}


@pytest.mark.parametrize(
    ("page", "column", "names"), [("1251", "имя", ["Ель", "Дуб"]), ("936", "a", ["林", "木"])]
)
def test_a_stated_code_page_is_believed(tmp_path, page, column, names):
    stands = STANDS.assign(**{column: [*names, None]}).drop(columns="name")
    assert list(read_polygons(shapefile(tmp_path, f"cp{page}", page, stands), CRS)[column][:2]) == names


def test_degrees_of_another_place_are_named_and_metres_in_a_plot_are_no_degrees(tmp_path):
    with pytest.raises(InputError, match="look like degrees"):
        read_polygons(in_degrees_without_prj(tmp_path), "EPSG:2193")
    assert read_polygons(frame(box(0, 0, 8, 45), crs=None), CRS).area[0] == 360


def test_a_zip_or_folder_of_rasters_is_no_vector_file(tmp_path):
    write(tmp_path / "mask.tif", np.ones((2, 2), "uint8"), nodata=None)
    assert not has_shapes(zipped(tmp_path))
    write(tmp_path / "mask.tif", np.ones((2, 2), "uint8"), nodata=None)
    assert not has_shapes(saved(tmp_path / "index.shp").parent)


def test_a_bad_checksum_is_refused_by_name(tmp_path):
    path = zipped(shapefile(tmp_path).parent, "a/", zipfile.ZIP_STORED)
    path.write_bytes(path.read_bytes().replace(b"traie", b"trate"))
    with pytest.raises(InputError, match=r"stands.zip/a/s.dbf is damaged"):
        read_polygons(path, CRS)


IDS = [2**62 + 1, None, 101]


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "fgb", "parquet"])
def test_whole_numbers_with_nulls_stay_exact(tmp_path, suffix):
    stands = STANDS.assign(shot=pd.array(IDS, "Int64"), age=pd.array([None, 40, 7], "Int32"))
    path = tmp_path / f"s.{suffix}"
    if suffix == "parquet":  # as other programs write it, without pandas' record of the types
        stands.to_parquet(path)
        table = pq.read_table(path)
        pq.write_table(table.replace_schema_metadata({"geo": table.schema.metadata[b"geo"]}), path)
    else:
        stands.to_file(path)
    read = read_polygons(path, CRS).set_index("name").loc[NAMES]
    assert read[["shot", "age"]].to_csv(index=False).split() == ["shot,age", f"{IDS[0]},", ",40", "101,7"]


def test_lists_objects_and_dates_of_geojson_become_their_text(tmp_path):
    properties = {"species": ["épicéa", "fir"], "owner": {"id": 1}, "seen": "2020/01/02", "code": "007"}
    features = [
        {"type": "Feature", "properties": given, "geometry": SQUARE.__geo_interface__}
        for given in (properties, {})
    ]
    (path := tmp_path / "s.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    for source in path, gpd.GeoDataFrame.from_features(features):
        read = read_polygons(source, CRS)
        assert [json.loads(read[name][0]) for name in ("species", "owner")] == [["épicéa", "fir"], {"id": 1}]
        assert (read["seen"][0], read["code"][0]) == ("2020/01/02", "007")
        assert read.drop(columns="geometry").iloc[1].isna().all()


def test_a_primary_key_of_the_users_is_a_column(tmp_path):
    path = saved(tmp_path / "s.gpkg", STANDS.assign(stand=[7, 8, 2**60 + 1]), layer_options={"FID": "stand"})
    assert list(read_polygons(path, CRS)["stand"]) == [7, 8, 2**60 + 1]


@pytest.mark.parametrize("in_pixels", ["boxes", "geometry"])
def test_of_boxes_and_polygons_those_on_the_map_count(tmp_path, in_pixels):
    pixels = box(0, 0, 100, 100)
    boxes, shape = (pixels, SQUARE) if in_pixels == "boxes" else (SQUARE, pixels)
    table = pd.DataFrame([[*boxes.bounds, shape]], columns=["xmin", "ymin", "xmax", "ymax", "geometry"])
    table.to_csv(path := tmp_path / "boxes.csv")
    for source in table, path:
        assert read_outlines(source, CRS, SQUARE.buffer(50).bounds).geometry[0].equals(SQUARE)
    assert read_outlines(table[:0], CRS).empty


def test_a_named_index_and_a_parquet_without_shapes_keep_their_ids(tmp_path):
    stands = STANDS.set_axis(pd.Index([2**62 + 1, 5, 6], name="shot"))
    stands.to_parquet(tmp_path / "shapes.parquet")
    pd.DataFrame(stands[["name"]]).to_parquet(tmp_path / "plain.parquet")
    assert plain_table(tmp_path / "shapes.parquet") is None
    for read in read_polygons(tmp_path / "shapes.parquet", CRS), plain_table(tmp_path / "plain.parquet"):
        assert list(read["shot"]) == [2**62 + 1, 5, 6]
