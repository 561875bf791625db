import logging
from pathlib import Path

import dask
import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from affine import Affine
from dask.callbacks import Callback
from pyogrio import read_arrow
from scenes import real_survey, same_bits
from whole_runs import contents

import canopyslope as cs
from canopyslope.results.blocks import Chunks

FIXTURES = Path(__file__).parents[2] / "fixtures"
PERCENTS = (25, 50, 75, 95, 98)
SHOT = 197_120_500_300_123_457  # as long as GEDI's, and no float holds it


@pytest.fixture(scope="module")
def forest():
    return cs.synthetic.forest(130, 1.0, roughness=0.2, glades=0.3)


@pytest.fixture(scope="module")
def run(forest, tmp_path_factory):
    dsm = forest.dsm.copy()
    dsm[50:80, 20:45] = np.nan
    return cs.run(cs.open_survey(forest.dtm, dsm), tmp_path_factory.mktemp("run"), chunk_size=64, quiet=True)


@pytest.fixture(scope="module")
def wellington(data, tmp_path_factory):
    return cs.run(real_survey(data, "wellington"), tmp_path_factory.mktemp("run"), chunk_size=100, quiet=True)


@pytest.fixture(params=["run", "wellington"])
def either(request):
    return request.getfixturevalue(request.param)


class Reading:
    """The slow twin: each column from a mask of cell centres, on a grid that reaches far beyond the run's."""

    def __init__(self, run, margin=60):
        self.maps = {
            name: np.pad(a.values, margin, constant_values=np.nan)
            for name, a in run.maps.items()
            if a.dtype.kind == "f"
        }
        self.transform = run.maps.rio.transform() @ Affine.translation(-margin, -margin)
        rows, cols = np.indices(self.maps["chm"].shape)
        self.x, self.y = self.transform @ (cols + 0.5, rows + 0.5)
        self.trees = run.trees[run.trees.status != "unresolved"]
        self.plain = pd.read_parquet(f"{run.path}/extras/plain_trees.parquet")

    def columns(self, inside):
        def trees_in(trees):
            cols, rows = ~self.transform @ (trees.x.values, trees.y.values)
            return trees[inside[rows.astype(int), cols.astype(int)]]

        cells = {name: pd.Series(layer[inside], dtype=float).dropna() for name, layer in self.maps.items()}
        trees, hectares = trees_in(self.trees), len(cells["chm"]) / 10_000 or np.nan
        row = {"surveyed_fraction": len(cells["chm"]) / inside.sum()}
        row |= {
            name: cells[name].mean()
            for name in ("mean_slope", "dh_sphere", "dv_sphere", "dv_cone", "dv_expected")
        }
        row["area_factor"] = (1 / np.cos(np.radians(cells["mean_slope"]))).mean()
        for end in "", "_corrected":
            heights = cells[f"chm{end}"]
            row |= {f"tch{end}": heights.mean(), f"cover{end}": (heights > 2).mean()}
            row |= {f"p{p}{end}": np.percentile(heights, p) if len(heights) else np.nan for p in PERCENTS}
        return row | {
            "trees_per_ha": len(trees) / hectares,
            "dv": trees.dv.mean(),
            "agb_mg_ha": trees.agb.sum() / 1000 / hectares,
            "agb_plain_mg_ha": trees_in(self.plain).agb.sum() / 1000 / hectares,
        }

    def assert_same(self, table, masks):
        expected = pd.DataFrame([self.columns(mask) for mask in masks])
        assert set(expected) <= set(table)
        for name in expected:
            slack = 0.026 if name[1].isdigit() else 1e-5
            np.testing.assert_allclose(table[name], expected[name], 1e-5, slack, err_msg=name)


def write_grid(path, transform, crs, shape=(7, 8)):
    with rasterio.open(
        path, "w", "GTiff", *shape[::-1], 1, crs, transform, "uint8", tiled=True, sparse_ok=True
    ):
        return path


def grid_over(run, kind, path):
    west, _, _, north = run.maps.rio.bounds()
    lon, lat = pyproj.Transformer.from_crs(run.crs, 4326, always_xy=True).transform(west - 7, north + 5)
    transform, crs = {
        "rotated": (
            Affine.translation(west + 20.2, north + 30.1) @ Affine.rotation(-17) @ Affine.scale(19, -23),
            run.crs,
        ),
        "degrees": (Affine(2.5e-4, 0, lon, 0, -2e-4, lat), "EPSG:4326"),
        "south-up": (Affine(20, 0, west - 3.2, 0, 20, north - 120.3), run.crs),
    }[kind]
    return write_grid(path, transform, crs)


def shots(run, count=25):
    west, south, east, north = run.maps.rio.bounds()
    x, y = np.random.default_rng(0).uniform([west - 10, south - 10], [east + 10, north + 10], (count, 2)).T
    x[0], y[0] = west + 64.3, north - 64.2  # where four chunks meet
    return gpd.GeoDataFrame(
        {"shot_number": SHOT - np.arange(count)}, geometry=gpd.points_from_xy(x, y), crs=run.crs
    )


@pytest.mark.parametrize("kind", ["rotated", "degrees", "south-up"])
def test_a_grid_equals_plain_numpy(either, kind, tmp_path):
    like, reading = grid_over(either, kind, tmp_path / "like.tif"), Reading(either)
    with rasterio.open(like) as file:
        places = pyproj.Transformer.from_crs(either.crs, file.crs, always_xy=True).transform(
            reading.x, reading.y
        )
        cols, rows = np.floor(~file.transform @ places)
    table = pd.DataFrame(
        {name: a.values.ravel() for name, a in cs.predictors(either, like=like).compute().items()}
    )
    masks = [(rows == row) & (cols == col) for row, col in np.ndindex(7, 8)]
    whole = [n for n, mask in enumerate(masks) if mask.any()]
    reading.assert_same(table.fillna({"surveyed_fraction": 0}).iloc[whole], [masks[n] for n in whole])
    assert table.tch.count() > 25


def test_overlapping_footprints_across_chunks_equal_plain_numpy(either):
    points, reading = shots(either), Reading(either)
    offsets = [(reading.x - point.x, reading.y - point.y) for point in points.geometry]
    table = cs.predictors(either, at=points.to_crs(4326), radius=22.5)
    reading.assert_same(table, [np.hypot(*offset) < 22.5 for offset in offsets])
    reading.assert_same(
        cs.predictors(either, at=points, side=30), [np.maximum(*np.abs(o)) < 15 for o in offsets]
    )
    rings = points.buffer(40, 2).difference(points.buffer(12, 1))
    reading.assert_same(
        cs.predictors(either, at=rings), [shapely.contains_xy(r, reading.x, reading.y) for r in rings]
    )


def test_chunks_formats_and_workers_never_show(forest, run, tmp_path):
    dsm = forest.dsm.where(run.maps.chm.notnull().values)
    other = cs.run(cs.open_survey(forest.dtm, dsm), tmp_path / "run", format="cog", quiet=True)
    like = grid_over(run, "degrees", tmp_path / "like.tif")
    for options in {"like": like}, {"at": shots(run), "radius": 30}:
        first, second = cs.predictors(run, **options, workers=2), cs.predictors(other, **options, workers=1)
        assert all(
            same_bits(first[name], second[name]) for name in ("tch", "p95", "dv", "agb_mg_ha", "area_factor")
        )


@pytest.mark.parametrize("kind", ["rotated", "degrees"])
def test_the_files_hold_the_lazy_grid_with_names_and_units(cli, run, kind, tmp_path):
    like, before = grid_over(run, kind, tmp_path / "like.tif"), contents(Path(run.path))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = cs.predictors(run, like=like)
    assert (lazy.tch.units, lazy.agb_mg_ha.units) == ("m", "Mg/ha")
    assert (lazy.tch + rioxarray.open_rasterio(like)[0]).shape == (7, 8)
    lazy = lazy.compute()
    for name in "p.tif", "p.zarr":
        code, said, progress = cli("predictors", run.path, "--like", like, "-o", tmp_path / name)
        assert (code, "7 × 8 cells" in said, "Summing" in progress) == (0, True, True)
    cs.to_cog(2 * lazy, tmp_path / "doubled.tif")
    stored = xr.open_zarr(tmp_path / "p.zarr")
    with (
        rasterio.open(tmp_path / "p.tif") as file,
        rasterio.open(like) as grid,
        rasterio.open(tmp_path / "doubled.tif") as doubled,
    ):
        assert (file.descriptions, file.transform, file.crs) == (tuple(lazy), grid.transform, grid.crs)
        assert doubled.transform.almost_equals(grid.transform, 1e-9)
        assert stored.rio.transform().almost_equals(grid.transform, 1e-9)
        assert file.units == tuple(lazy[name].units for name in lazy)
        assert all(
            same_bits(band, lazy[n]) and same_bits(band, stored[n])
            for band, n in zip(file.read(), lazy, strict=True)
        )
    assert contents(Path(run.path)) == before


def test_a_finer_grid_of_several_chunks_repeats_the_cells(run, tmp_path):
    west, _, _, north = run.maps.rio.bounds()
    like = write_grid(tmp_path / "like.tif", Affine(0.2, 0, west, 0, -1, north - 60), run.crs, (6, 650))
    np.testing.assert_allclose(
        cs.predictors(run, like=like).tch, run.maps.chm[60:66].values.repeat(5, 1), atol=1e-5
    )


@pytest.mark.parametrize("source", ["parquet", "gpkg", "csv"])
@pytest.mark.parametrize("target", ["parquet", "gpkg", "csv"])
def test_the_users_rows_and_columns_are_kept(cli, run, source, target, tmp_path):
    own = shots(run, 4).to_crs(4326)
    own = own.assign(
        lon=own.geometry.x, lat=own.geometry.y, beam=["0101", "0110", "0000", "1011"], Cover=[0.5, 1, 0, 1]
    )
    own = own.assign(orbit=pd.array([SHOT, None, 3, 4], "Int64"), note=["é, or not", None, "NA", "b"])
    own.loc[2, ["lon", "lat", "geometry"]] = np.nan, np.nan, None
    at, output = tmp_path / f"at.{source}", tmp_path / f"p.{target}"
    {
        "parquet": own.to_parquet,
        "gpkg": own.to_file,
        "csv": lambda p: own.drop(columns="geometry").to_csv(p, index=False),
    }[source](at)
    assert cli("predictors", run.path, "--at", at, "--radius", 12.5, "-o", output)[0] == 0
    read = {
        "parquet": gpd.read_parquet,
        "gpkg": lambda p: gpd.read_file(p).assign(
            orbit=read_arrow(p)[1].to_pandas(integer_object_nulls=True).orbit
        ),
        "csv": lambda p: pd.read_csv(
            p, dtype={"beam": str, "orbit": "Int64"}, keep_default_na=False, na_values=[""]
        ),
    }
    table = read[target](output)
    assert list(table)[:8] == [
        "shot_number",
        "lon",
        "lat",
        "beam",
        "input_Cover",
        "orbit",
        "note",
        "surveyed_fraction",
    ]
    for name in "shot_number", "beam", "orbit", "note":
        assert table[name].dropna().to_dict() == own[name].dropna().to_dict()
    assert table.tch.notna().tolist()[:3] == [True, True, False]
    if "csv" not in (source, target):
        assert table.geometry.equals(own.geometry)


def test_sizes_come_from_columns_and_a_frames_index_stays(run):
    points = shots(run, 2).set_axis([7, 3])
    frame = pd.DataFrame(
        {"E": points.geometry.x, "N": points.geometry.y, "radius": [9, None], "side": [None, 20]}
    )
    table = cs.predictors(run, at=frame, at_columns="x=E,y=N")
    assert table.tch[7] == cs.predictors(run, at=points, radius=9).tch[7]
    assert table.tch[3] == cs.predictors(run, at=points, side=20).tch[3]
    tiny = cs.predictors(run, at=points[:1], radius=0.01).tch.item()
    assert tiny == pytest.approx(run.maps.chm[64, 64].values, abs=1e-5)


def test_what_the_run_lacks_is_left_out_and_named(forest, tmp_path, caplog):
    bare = cs.run(cs.open_survey(forest.dtm), tmp_path, quiet=True)
    with caplog.at_level(logging.INFO, "canopyslope"):
        table = cs.predictors(bare, at=shots(bare, 1), radius=10)
    assert list(table)[1:-1] == [
        "surveyed_fraction",
        "mean_slope",
        "area_factor",
        "dh_sphere",
        "dv_sphere",
        "dv_cone",
    ]
    assert "left out: dv_expected, tch," in caplog.text


@pytest.mark.parametrize("version", [1, 2])
def test_older_formats_give_their_own_totals(version):
    old = cs.open_run(FIXTURES / f"format{version}")
    whole = gpd.GeoSeries([shapely.box(*old.maps.rio.bounds())], crs=old.crs)
    row = cs.predictors(old, at=whole).iloc[0]
    assert row.agb_mg_ha * old.summary["grid"]["valid_hectares"] == pytest.approx(
        old.summary["biomass"]["agb_mg"]
    )
    assert row.tch == pytest.approx(old.summary["layers"]["chm"]["mean"], abs=1e-3)
    assert ("agb_plain_mg_ha" in row) == (version == 2)


def test_empty_space_is_never_read(forest, tmp_path, monkeypatch):
    for name in "dtm", "dsm":
        tile = getattr(forest, name)[:50, :50]
        cs.to_cog(tile, tmp_path / name / "near.tif")
        cs.to_cog(tile.assign_coords(x=tile.x + 30_000, y=tile.y - 30_000), tmp_path / name / "far.tif")
    run = cs.run(cs.open_survey(tmp_path / "dtm", tmp_path / "dsm"), tmp_path / "run", quiet=True)
    chunks, cells = set(), Chunks.cells
    monkeypatch.setattr(
        Chunks, "cells", lambda self, chunk, layer: chunks.add(chunk) or cells(self, chunk, layer)
    )
    around = gpd.GeoSeries([shapely.box(*run.maps.rio.bounds())], crs=run.crs)
    assert cs.predictors(run, at=around).surveyed_fraction[0] == pytest.approx(2 * 50**2 / 30_050**2)
    like = write_grid(
        tmp_path / "like.tif", run.maps.rio.transform() @ Affine.scale(25), run.crs, (1202, 1202)
    )
    assert cs.predictors(run, like=like).tch.count() == 8
    assert len(chunks) == 2
    tasks = []
    with Callback(pretask=lambda key, *_: tasks.append(key)):
        assert cs.regrid(run.maps.chm, like).count() == 8
    assert len(tasks) < 100  # of 900 chunks


def test_bad_requests_get_their_cause_and_write_nothing(run, tmp_path):
    like, points = grid_over(run, "degrees", tmp_path / "like.tif"), shots(run)
    far = write_grid(tmp_path / "far.tif", Affine(25, 0, 0, 0, -25, 0), run.crs)
    points.to_file(tmp_path / "site.gpkg", layer="shots")
    before = contents(tmp_path), contents(Path(run.path))
    for options, cause in [
        ({}, "either like="),
        ({"like": like, "radius": 5}, "describe footprints"),
        ({"like": far}, "does not overlap"),
        ({"like": like, "output": tmp_path / "p.csv"}, r"End it in \.tif"),
        ({"like": like, "output": far}, "exists"),
        ({"like": like, "output": like, "overwrite": True}, "its input"),
        ({"like": like, "output": f"{run.path}/biomass.tif", "overwrite": True}, "its input"),
        (
            {
                "at": f"{tmp_path}/site.gpkg#shots",
                "radius": 5,
                "output": tmp_path / "site.gpkg",
                "overwrite": True,
            },
            "its input",
        ),
        ({"at": points}, "but no size"),
        ({"at": points, "radius": 5, "side": 5}, "one size"),
        (
            {"at": points.translate(9000), "radius": 5, "output": tmp_path / "p.csv"},
            "Nothing in the GeoSeries lies",
        ),
    ]:
        with pytest.raises(cs.InputError, match=cause):
            cs.predictors(run, **options)
    assert (contents(tmp_path), contents(Path(run.path))) == before
