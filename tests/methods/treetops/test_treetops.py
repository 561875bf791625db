import numpy as np
import pytest
import twins
from scenes import survey
from scipy.ndimage import gaussian_filter

import canopyslope as cs


def tops(dsm, spacing=(1.0, 1.0), **options):
    maps = cs.error_maps(survey(np.zeros_like(dsm), dsm, spacing), **options)
    return {tuple(cell) for cell in np.argwhere(maps.top_dsm.values).tolist()}


def test_plateau_gives_one_top():
    dsm = np.zeros((12, 12))
    dsm[3:8, 4:9] = 15
    assert tops(dsm, window_radius=2) == {(3, 4)}


def test_disk_holds_a_cell_exactly_its_radius_away():
    dsm = np.zeros((5, 12))
    dsm[2, 2], dsm[2, 5] = 15, 16
    assert tops(dsm, (0.1, 0.1), window_radius=0.3) == {(2, 5)}
    assert tops(dsm, (0.1, 0.1), window_radius=0.29) == {(2, 2), (2, 5)}


def test_spike_hides_no_treetop():
    dsm = np.zeros((12, 12))
    dsm[3, 3], dsm[6, 6] = 15, 90
    assert tops(dsm, window_radius=8) == {(3, 3)}


@pytest.mark.parametrize(("curvature", "expected"), [(0.1, {(10, 8)}), (0.8, {(10, 8), (10, 12)})])
def test_auto_merges_a_peak_only_across_a_shallow_saddle(curvature, expected):
    rows, cols = np.indices((21, 21))
    domes = [top - curvature * ((rows - 10) ** 2 + (cols - col) ** 2) for top, col in ((30.3, 8), (30, 12))]
    assert tops(np.maximum(np.max(domes, axis=0), 15), min_height=20) == expected


@pytest.mark.parametrize("seed", range(3))
def test_morphological_tops_are_those_of_a_full_reconstruction(seed):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=(90, 90)), 2.5)
    dsm = (20 + 12 * noise).round(2).astype("float32")
    expected = twins.morphological_tops(dsm, 0.525, (0.15, 0.15))
    assert len(expected) > 20
    assert tops(dsm, (0.15, 0.15), preset="khosravipour2015") == expected


def test_window_too_wide_for_any_halo_is_refused():
    with pytest.raises(cs.InputError, match=r"halo of 5,003 cells.*window_radius="):
        cs.error_maps(survey(np.zeros((9, 9)), np.ones((9, 9))), layers="top_chm", window_radius=5000)
