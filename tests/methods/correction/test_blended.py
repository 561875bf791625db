"""The blend against its equation in docs/methods.md, in plain NumPy."""

import itertools

import numpy as np
import pytest
from scipy import ndimage

from canopyslope.grid import Window
from canopyslope.methods.correction.blended import BLEND, blend, margin
from canopyslope.methods.surface import Surface


def at(cells, down, right):
    return np.roll(cells, (-down, -right), (0, 1))


def in_cells(metres, spacing):
    return np.maximum(np.round(metres / np.array(spacing)), 1).astype(int)


def axes(spacing):
    """For each axis, the offset of about a metre and its length."""
    steps = in_cells(1, spacing)
    return zip(np.diag(steps), steps * spacing, strict=True)


def twin_smoothness(mended, heights, spacing):
    bends = [(at(mended, *step) + at(mended, *-step) - 2 * mended) / length for step, length in axes(spacing)]
    evenness = np.mean([1 / (1 + (bend / 0.5) ** 2) for bend in bends], axis=0)
    counts = (heights >= 2) & ~np.isnan(evenness)
    south, east = (size * np.arange(-int(12 / size), int(12 / size) + 1) for size in spacing)
    disk = 1.0 * (np.hypot.outer(south, east) <= 12 + 1e-9)
    total, count = (ndimage.correlate(np.where(counts, term, 0), disk) for term in (evenness, 1.0))
    return np.minimum(total / np.maximum(count, 1), 0.55)


def twin(surface, in_crown, tan, spacing, c=BLEND):
    dsm, _, mended, chm, heights, dtm = (layer.astype(float) for layer in surface)
    s, z, ground = twin_smoothness(mended, heights, spacing), np.where(chm >= 0.5, dsm, np.nan), dtm
    for metres in [step for step in (4, 2, 1, 0.5) if step >= min(spacing) / 2]:
        total, weights, step = ground.copy(), 1.0, in_cells(metres, spacing)
        for way in set(itertools.product((-1, 0, 1), repeat=2)) - {(0, 0)}:
            far, half = way * step, way * (step // 2)
            delta = at(z, *far) - z
            sag = np.maximum((z + at(z, *far)) / 2 - (at(z, *half) + at(z, *(far - half))) / 2, 0)
            w = (c.span * s / np.hypot(*(far * spacing))) ** 4
            w /= (1 + (delta / np.where(delta > 0, c.rise, c.drop)) ** 2) * (1 + (sag / c.valley) ** 2) ** 2
            total, weights = total + np.nan_to_num(w * at(ground, *far)), weights + np.nan_to_num(w)
        ground = total / weights
    lift = c.gain * (ground - dtm) + c.overlap * s * (s - c.neutral) * np.minimum(tan, 1.2) ** 2
    gentler = [
        np.fmin(abs(at(chm, *step) - chm), abs(at(chm, *-step) - chm)) / d for step, d in axes(spacing)
    ]
    relief = np.nan_to_num(1 - 1 / (1 + (np.hypot(*gentler) / 0.25) ** 2), nan=1)
    return np.where(chm >= 0.5, np.minimum(lift * np.where(in_crown, 1, relief), chm), 0), s


@pytest.mark.parametrize("spacing", [(1.0, 1.0), (0.5, 0.5), (0.3, 0.7), (3.0, 2.0)])
def test_the_blend_equals_its_twin_which_sees_beyond_the_margin(spacing):
    rng, (rows, cols) = np.random.default_rng(0), np.add(margin(spacing), 5).tolist()
    shape, core = (2 * rows + 30, 2 * cols + 40), Window(rows, rows + 30, cols, cols + 40)

    def noise(metres):
        cells = ndimage.gaussian_filter(rng.normal(size=shape), metres / np.array(spacing))
        return cells / cells.std()

    dtm = 100 + 0.6 * spacing[1] * np.arange(shape[1]) + noise(6)
    dsm = dtm + np.maximum(6 + 5 * noise(2) + 0.3 * noise(0.4), 0)
    dsm[rng.random(shape) < 0.03] = dtm[rng.random(shape) < 0.01] = np.nan
    dtm, dsm = dtm.astype("f4"), dsm.astype("f4")
    surface = Surface.level(dsm - dtm, spacing).on(dtm, dsm, spacing)
    in_crown, tan = rng.random(shape) < 0.7, rng.uniform(0, 1.5, shape).astype("f4")

    lift, smoothness = blend(surface, in_crown[core.slices], tan[core.slices], spacing, core)
    expected = twin(surface, in_crown, tan, spacing)
    assert abs(lift).mean() > 0.1
    np.testing.assert_allclose(lift, expected[0][core.slices], atol=1e-3)
    np.testing.assert_allclose(smoothness, expected[1][core.slices], atol=1e-4)
