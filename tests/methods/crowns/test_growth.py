"""The default detector and its crowns, against their slow twins."""

import numpy as np
import pytest
import twins
from scenes import cells_of, survey
from scipy.ndimage import gaussian_filter

import canopyslope as cs


def rough_canopy(spacing, height, seed):
    """Crowns and glades on a slope of 35°, with pits and missing cells."""
    rng, shape = np.random.default_rng(seed), (56, 64)
    south, east = np.indices(shape) * np.reshape(spacing, (2, 1, 1))
    relief = gaussian_filter(rng.normal(size=shape), 1.6 / np.array(spacing))
    chm = np.maximum(height * (1 + 0.3 * relief / relief.std()) + rng.normal(0, 0.4, shape), 0)
    chm[gaussian_filter(rng.normal(size=shape), 3) > 0.12] = 0
    chm *= np.where(rng.random(shape) < 0.08, rng.random(shape), 1)
    dtm = 0.6 * south + 0.36 * east
    dsm = np.where(rng.random(shape) < 0.02, np.nan, dtm + chm)
    dsm[20:24, 30:35] = np.nan
    return dtm.astype("float32"), twins.despike(dsm.astype("float32"), dtm)[1]


@pytest.mark.parametrize(
    ("spacing", "height"),
    [((1.0, 1.0), 25), ((1.0, 1.0), 7), ((0.5, 0.5), 14), ((0.3, 0.25), 9), ((2.0, 0.7), 40)],
)
def test_tops_and_crowns_equal_the_twins(spacing, height):
    dtm, dsm = rough_canopy(spacing, height, seed=height)
    opened = survey(dtm, dsm, spacing)
    maps = cs.error_maps(opened, layers=["top_dsm", "top_chm", "crown_id"]).compute()
    for layer, surfaces in ("top_dsm", (dsm, dtm)), ("top_chm", (dsm - dtm, 0 * dtm)):
        assert set(twins.valid_cells(maps[layer].where(maps[layer] > 0).values)) == twins.auto_tops(
            *surfaces, spacing
        )

    trees = cs.find_trees(opened).query("status != 'unresolved'")
    assert len(trees) >= 5
    numbers = twins.crowns(dsm, dtm, cells_of(trees.x, trees.y, spacing), spacing)
    np.testing.assert_array_equal(maps.crown_id, np.append(trees.tree_id, 0)[numbers])
