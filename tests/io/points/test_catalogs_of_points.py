"""Virtual point clouds and Entwine indexes stand for their tiles."""

import json

import geopandas as gpd
import numpy as np
import pytest
import rioxarray  # noqa: F401
import shapely
from clouds import SOUTH, WEST, plane, scatter, write_las

import canopyslope as cs

EASTS = 0, 30, 400, 1000
PART = WEST + 10, SOUTH, WEST + 50, SOUTH + 30


def write_catalog(folder, classified=True, crs=32632):
    """Tiles of 30 m in a row, each with one tree."""
    (x, y), items = scatter(3000, 30), []
    height = np.maximum(20 - 3 * np.hypot(x - WEST - 15, y - SOUTH - 15), 0) * (np.arange(len(x)) % 4 > 0)
    for east in EASTS:
        write_las(
            folder / f"{east}.laz",
            x + east,
            y,
            plane(x + east, y) + height,
            1 + classified * (height == 0),
            crs=crs,
        )
        place = {"proj:epsg": 32632, "proj:bbox": [WEST + east, SOUTH, WEST + east + 30, SOUTH + 30]}
        assets = {"data": {"href": f"./{east}.laz", "roles": ["data"]}}
        items.append({"type": "Feature", "geometry": None, "properties": place, "assets": assets})
    (folder / "tiles.vpc").write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    return folder / "tiles.vpc"


def test_tiles_outside_a_mask_are_never_opened_and_the_trees_keep_their_ids(cli, tmp_path):
    catalog, mask = write_catalog(tmp_path), tmp_path / "mask.gpkg"
    gpd.GeoSeries([shapely.box(*PART)], crs=32632).to_file(mask)
    assert cli("run", "--points", tmp_path, "--within", mask, "-o", tmp_path / "folder")[0] == 0
    for east in EASTS[2:]:
        (tmp_path / f"{east}.laz").write_text("no cloud")
    assert cli("run", "--points", catalog, "--within", mask, "-o", tmp_path / "catalog")[0] == 0
    trees = cs.open_run(tmp_path / "catalog").trees
    assert len(trees) >= 2 and trees.equals(cs.open_run(tmp_path / "folder").trees)


@pytest.mark.parametrize(("classified", "opened"), [(True, 2), (False, 3)])
def test_bounds_open_the_tiles_near_them_and_more_for_the_ground_filter(tmp_path, classified, opened):
    part = cs.open_points(write_catalog(tmp_path, classified), bounds=PART)
    assert part.attrs["inputs"]["points"]["files"] == opened
    assert part.equals(cs.open_points(tmp_path, bounds=PART))


def test_tiles_without_a_crs_have_that_of_their_catalog_or_index(tmp_path):
    (tiles := tmp_path / "ept-data").mkdir()
    (tmp_path / "ept.json").write_text(json.dumps({"srs": {"authority": "EPSG", "horizontal": "25832"}}))
    assert cs.open_points(write_catalog(tiles, crs=None)).rio.crs.to_epsg() == 32632
    assert cs.open_points(tmp_path / "ept.json").rio.crs.to_epsg() == 25832
