"""Any chunking gives the bits of one chunk, and the values of the slow twins."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import shapely
import twins
from geopandas import GeoDataFrame
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import cells_of, raster, same_bits, survey
from scipy.ndimage import gaussian_filter

import canopyslope as cs
from canopyslope.methods.voids import fill_voids
from canopyslope.workflows.runs import plan


class Scene(NamedTuple):
    dtm: np.ndarray
    dsm: np.ndarray
    spacing: tuple[float, float]
    chunk_size: int

    @property
    def ground(self):
        """The DTM with its voids filled all at once."""
        dtm, dsm = (np.pad(cells, 1, constant_values=np.nan) for cells in (self.dtm, self.dsm))
        return fill_voids(dtm, dsm, self.spacing)[0][1:-1, 1:-1]

    def open(self, chunk_size):
        return survey(self.dtm, self.dsm, self.spacing, chunk_size=chunk_size)


@st.composite
def scenes(draw, sides, cell_sizes, canopies=((18, 0.7), (18, 2))):
    """A rough canopy on hills. Heights come in coarse steps, so that plateaus and ties cross every seam.

    Each of `canopies` is a mean height, and the cells over which it is smooth.
    """
    shape = draw(st.tuples(sides, sides))
    spacing = draw(st.tuples(st.sampled_from(cell_sizes), st.sampled_from(cell_sizes)))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    step, holes, spikes = (
        draw(st.sampled_from(choices)) for choices in ([0.01, 0.5, 4], [0, 0.02, 0.3], [0, 0.02])
    )

    def noise(sigma):
        return gaussian_filter(rng.normal(size=shape), sigma) * 3.5 * sigma

    dtm = np.round((300 + 4 * min(spacing) * noise(4)) / step) * step
    height, smoothness = draw(st.sampled_from(canopies))
    dsm = dtm + np.round(np.maximum(height + 6 * noise(smoothness), 0) / step) * step
    dsm += rng.choice([40, 200], shape) * (rng.random(shape) < spikes)
    for surface in dtm, dsm:
        surface[rng.random(shape) < holes] = np.nan
    return Scene(dtm.astype("float32"), dsm.astype("float32"), spacing, draw(st.integers(1, 24)))


def option(rule):
    return f"{rule[0]}+{rule[1]}*h" if isinstance(rule, tuple) else rule


@settings(max_examples=30)
@given(
    scene=scenes(st.integers(2, 26), [0.3, 1.0, 2.0]),
    rule=st.sampled_from([0.9, 2.0, 3.0, (0.5, 0.06)]),
    slope_radius=st.sampled_from([0, 1.5, 3.0]),
    radius_is_raster=st.booleans(),
)
def test_cell_wise_layers_equal_the_twin_in_any_chunks(scene, rule, slope_radius, radius_is_raster):
    radius = np.abs(scene.dsm - scene.dtm) / 5 if radius_is_raster else 4.0
    expected = twins.layers(scene.ground, scene.dsm, scene.spacing, rule, 10, slope_radius, radius, 31.7)
    options = {
        "layers": list(expected),
        "window_radius": option(rule),
        "min_height": 10,
        "slope_radius": slope_radius,
        "crown_radius": raster(radius, scene.spacing) if radius_is_raster else radius,
        "crown_angle": 31.7,
    }
    whole, chunked = (cs.error_maps(scene.open(size), **options).compute() for size in (64, scene.chunk_size))
    for name, values in expected.items():
        assert same_bits(chunked[name], whole[name]), name
        if name == "aspect":  # where 0° is 360°
            values = whole[name].values + (values - whole[name].values + 180) % 360 - 180
            assert np.array_equal(np.isnan(expected[name]), np.isnan(whole[name]))
        np.testing.assert_allclose(whole[name], values, rtol=1e-4, atol=1e-3, err_msg=name)


@settings(max_examples=15)
@given(scene=scenes(st.integers(10, 40), [1.0, 2.0]), radius=st.sampled_from([3.0, 5.0]))
def test_paired_trees_equal_the_twin(scene, radius):
    dsm = twins.despike(scene.dsm, scene.ground)[1]
    chm = dsm - scene.ground
    dsm_tops, chm_tops = (twins.maxima_and_tops(s, chm, radius, 5, scene.spacing)[1] for s in (dsm, chm))
    trees = cs.find_trees(scene.open(scene.chunk_size), window_radius=radius)
    paired = trees[trees.status == "paired"]
    found = zip(
        *(cells_of(paired[x], paired[y], scene.spacing) for x, y in (("x", "y"), ("x_chm", "y_chm"))),
        strict=True,
    )
    assert dict(found) == twins.paired_trees(dsm, dsm_tops, chm_tops, scene.spacing)
    assert trees.status.isin(["paired", "dsm_only"]).sum() == dsm_tops.sum()


@settings(max_examples=25)
@given(
    scene=scenes(st.integers(40, 90), [2.0, 3.0], [(18, 0.7), (18, 2), (60, 2.5), (60, 3.5)]),
    options=st.sampled_from(
        [
            {},
            {"window_radius": 2.5},
            {"window_radius": 15, "stem": "centroid"},
            {"window_radius": "2+0.3*h"},
            {"detector": "morphological"},
        ]
    ),
)
def test_trees_and_crown_layers_are_the_same_in_any_chunks(scene, options):
    layers = ["crown_id", "dv_expected", "chm_corrected", "chm_error", "top_dsm", "top_chm", "dsm_max"]
    surveys = [scene.open(size) for size in (128, scene.chunk_size)]
    whole, chunked = (cs.error_maps(one, layers=layers, **options).compute() for one in surveys)
    for name in layers:
        assert same_bits(chunked[name], whole[name]), name

    trees, from_chunks = (cs.find_trees(one, **options) for one in surveys)
    pd.testing.assert_frame_equal(trees, from_chunks, check_exact=True)
    assert trees.tree_id.is_unique
    ids, cells = np.unique(whole.crown_id.values[whole.crown_id.values > 0], return_counts=True)
    crowned = trees[trees.status != "unresolved"]
    assert ids.tolist() == crowned.tree_id.tolist()
    assert (cells * np.prod(scene.spacing)).tolist() == crowned.crown_area.tolist()


def test_the_halo_holds_the_longest_chain_of_giants():
    """A crown crosses the seam; a rival takes its far side, unless that is a bump on a third, 48 m away."""
    south, east = np.mgrid[-20:21, -128:128]
    dtm = 100 - 0.3 * east

    def dv_expected(*giants, chunk_size):
        domes = [top - 0.01 * np.hypot(south, east - at) ** power for at, top, power in giants]
        opened = survey(dtm, np.max([dtm, *domes], axis=0), chunk_size=chunk_size)
        return cs.error_maps(opened, layers="dv_expected").dv_expected.values[:, :128]

    chain = (13, 160, 2.3), (40, 160, 2), (47, 160.1, 2.5)
    with_rival, with_bump = (dv_expected(*chain[:length], chunk_size=256) for length in (2, 3))
    assert not same_bits(with_rival, with_bump)
    assert same_bits(dv_expected(*chain[:2], chunk_size=128), with_rival)
    assert same_bits(dv_expected(*chain, chunk_size=128), with_bump)


@pytest.mark.parametrize("kind", ["found", "morphological", "drawn"])
def test_a_run_is_the_same_in_any_chunks_and_batches(kind, tmp_path, monkeypatch):
    forest = cs.synthetic.forest(260, 1.0, roughness=0.4, glades=0.1, seed=3)
    dsm = forest.dsm.copy()
    dsm[60:70, 120:140], dsm[128, 64], dsm[190:194, 126:130] = np.nan, 2000, dsm[185:200, 120:135].max() + 1
    outlines = shapely.buffer(shapely.points(forest.trees[["x", "y"]]), forest.trees.crown_radius)
    options = {
        "found": {},
        "morphological": {"detector": "morphological"},
        "drawn": {"crowns": GeoDataFrame(geometry=outlines, crs=32632), "stem": "centroid"},
    }[kind] | {"layers": "all", "biomass_cell": 17.3, "quiet": True}

    whole = cs.run(cs.open_survey(forest.dtm, dsm), tmp_path / "whole", **options)
    monkeypatch.setattr(plan, "BATCH_SHAPE", (128, 128))
    chunked = cs.run(cs.open_survey(forest.dtm, dsm, chunk_size=64), tmp_path / "chunked", **options)

    assert whole.summary["counts"]["spikes"] == 1
    assert whole.summary["counts"]["trees"] > 500
    assert chunked.summary == whole.summary
    pd.testing.assert_frame_equal(chunked.trees, whole.trees, check_exact=True)
    for first, second in (chunked.maps, whole.maps), (chunked.biomass, whole.biomass):
        assert [name for name in second if not same_bits(first[name], second[name])] == []


def test_a_crop_has_the_values_and_trees_of_the_whole():
    forest = cs.synthetic.forest(200, 1.0, roughness=0.4)
    west, north = float(forest.dtm.x[0]) - 0.5, float(forest.dtm.y[0]) + 0.5
    bounds = west + 70, north - 190, west + 150, north - 10
    whole, crop = (cs.open_survey(forest.dtm, forest.dsm, bounds=b, chunk_size=64) for b in (None, bounds))
    expected = cs.error_maps(whole).isel(y=slice(10, 190), x=slice(70, 150)).compute()
    maps = cs.error_maps(crop).compute()
    assert [name for name in maps if not same_bits(maps[name], expected[name])] == []
    trees = cs.find_trees(whole).cx[bounds[0] : bounds[2], bounds[1] : bounds[3]].reset_index(drop=True)
    # Only the outlier rule looks at all trees.
    pd.testing.assert_frame_equal(cs.find_trees(crop).drop(columns="outlier"), trees.drop(columns="outlier"))
