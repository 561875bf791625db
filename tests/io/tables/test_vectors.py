import json

import fsspec
import geopandas as gpd
import pytest
import shapely
from shapely import Point, Polygon, box

from canopyslope.errors import InputError
from canopyslope.io.tables.vectors import read_polygons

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
