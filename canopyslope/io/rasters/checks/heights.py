"""Warnings from the histogram of DSM − DTM: a wrong unit of height, another vertical datum, or cloud."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from canopyslope.io.rasters.units import FOOT, unit_name
from canopyslope.methods.kernel import kernel

_STEP, _LOWEST, BINS = 0.25, -128.0, 1280  # m; the first and last bins hold all beyond them
_GIANT = 95.0  # m; few forests have any tree above it


@kernel
def height_bin(height: float) -> int:
    place = (height - _LOWEST) / _STEP + 0.5
    return 0 if place < 0 else BINS - 1 if place >= BINS else int(place)


def likely_unit(tallest: float, only: str = "") -> str:
    """Advice on --z-unit: the units in which `tallest` is the height of a forest. `only` names one input."""
    units = {"ft": FOOT, "dm": 0.1, "cm": 0.01, "mm": 0.001}
    fitting = [name for name, metres in units.items() if 6.5 <= tallest * metres < 65] or ["mm"]
    words = [
        f"in {unit_name(units[name])}, give --z-unit {f'{only}={name}' if only else name}" for name in fitting
    ]
    return f"If its heights are {'; if '.join(words)}"


def _bins(counts: Mapping[str, int]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([counts.get(f"height {i}", 0) for i in range(BINS)]), _LOWEST + _STEP * np.arange(BINS)


def lacks_open_ground(counts: Mapping[str, int]) -> float | None:
    """The height under which all cells were taken out, if any. A closed canopy's lowest cells thin out instead."""
    cells, heights = _bins(counts)
    first = int(np.argmax(cells > 0))
    is_cut = cells[first : first + round(1 / _STEP)].sum() >= max(cells.sum() / 500, 20)
    return float(heights[first]) if is_cut and 0 < heights[first] <= 5 else None


def height_warnings(counts: Mapping[str, int], surface: str, tall: float, remedy: str) -> list[str]:
    """`tall` is the height above which a twentieth of the canopy draws a warning. `remedy` is for a wrong ground."""
    cells, heights = _bins(counts)
    if cells.sum() < 400:
        return []
    shares, warnings = cells / cells.sum(), []
    # Open ground is the lowest that a canopy gets, and it has far more cells than the heights just above it.
    floor = int(np.searchsorted(np.cumsum(shares), 0.01))
    windows = np.convolve(shares, np.ones(3), "same")
    peak = floor + int(np.argmax(windows[floor : floor + 7]))
    is_open = 0.015 <= windows[peak] < 0.999 and windows[peak] > 3 * windows[min(peak + 4, BINS - 1)]
    level = np.average(
        heights[max(peak - 1, 0) : peak + 2], weights=shares[max(peak - 1, 0) : peak + 2] + 1e-12
    )
    if (
        is_open
        and 0 < peak < BINS - 5
        and abs(level) > 1
        and shares[abs(heights) <= 0.5].sum() < windows[peak] / 2
    ):
        warnings.append(
            f"What looks like open ground in {surface} lies {abs(level):.1f} m {'above' if level > 0 else 'below'} the "
            f"DTM, and every height is wrong by as much. {remedy}"
        )
    elif shares[heights > tall].sum() > 0.05 * shares[heights > 2].sum():
        warnings.append(
            f"In {shares[heights > tall].sum():.0%} of its cells, {surface} is over {tall:g} m above the ground, as "
            f"very few forests are. {likely_unit(heights[np.searchsorted(np.cumsum(shares), 0.99)])}. "
            "Else check the vertical datums, look for clouds, and give --z-unit m."
        )
    elif heights[floor] > 15 and cells.sum() > 20_000 and windows[peak] < 0.999:
        warnings.append(
            f"Hardly a cell of {surface} is less than {heights[floor]:.0f} m above the DTM, though forests have gaps. "
            f"{remedy}"
        )
    elif (giants := cells[heights > _GIANT].sum()) > max(8, cells.sum() / 1e5):
        warnings.append(
            f"{giants:,} cells of {surface} are over {_GIANT:g} m above the ground. If they are fog or cloud, they "
            "count as trees: leave them out with --exclude."
        )
    return warnings
