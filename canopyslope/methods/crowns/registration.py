"""How well an orthophoto's colours predict the exposed canopy: at each shift, and by which weights."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft

from canopyslope.methods.crowns import orthophoto
from canopyslope.methods.kernel import Spacing
from canopyslope.methods.surface import GAP_HEIGHT

SPREAD = 0.25  # the deviation of the foliage index over the canopy


class Canopy(NamedTuple):
    heights: np.ndarray
    exposure: np.ndarray


def shifted_moments(terms: list[np.ndarray], target: np.ndarray) -> np.ndarray:
    """For each shift, the sums of products among the three terms and the target; and last, the cells in them."""
    seen, known = ~np.isnan(terms[0]), ~np.isnan(target)
    terms, target = [np.nan_to_num(term) for term in terms], np.nan_to_num(target)
    size, shifts = [fft.next_fast_len(n, True) for n in seen.shape], np.subtract(seen.shape, known.shape) + 1
    of_target = [fft.rfft2(cells.astype(float), size).conj() for cells in (known, target, target**2)]

    def summed(cells: np.ndarray, power: int) -> np.ndarray:
        return fft.irfft2(fft.rfft2(cells.astype(float), size) * of_target[power], size)[
            : shifts[0], : shifts[1]
        ]

    moments = np.zeros((*shifts, 5, 5))
    for i, j in product(range(3), repeat=2):
        moments[..., i, j] = summed(terms[i] * terms[j], 0) if i <= j else moments[..., j, i]
    for i in range(3):
        moments[..., i, 3] = summed(terms[i], 1)
    moments[..., 3, 3], moments[..., 4, 4] = summed(seen, 2), np.rint(summed(seen, 0))
    return moments


def colour_of_tops(
    images: Sequence[np.ndarray], canopies: list[Canopy], spacing: Spacing
) -> tuple[float, ...]:
    """The weights of the colour terms that predict exposure best, by least squares."""
    rows = []
    for image, canopy in zip(images, canopies, strict=True):
        layers = [*orthophoto.colour_terms(image), canopy.exposure]
        rows.append(
            [
                (cells - orthophoto.local_mean(cells, orthophoto.LIGHT_REACH, spacing)).ravel()
                for cells in layers
            ]
        )
    table = np.hstack(rows).T.astype(float)
    table = table[~np.isnan(table).any(axis=1)]
    weights = np.linalg.lstsq(table[:, :3], table[:, 3], rcond=1e-6)[0]
    indexes = (
        orthophoto.foliage_index(image, canopy.heights, tuple(weights.tolist()), spacing)[
            canopy.heights >= GAP_HEIGHT
        ]
        for image, canopy in zip(images, canopies, strict=True)
    )
    scale = SPREAD / np.nanstd(np.concatenate(list(indexes)), dtype=float)
    return tuple(
        float(f"{weight * scale:.4g}") for weight in weights
    )  # rounded, as sums differ between processors
