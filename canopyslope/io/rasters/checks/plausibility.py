"""Checks that the DTM is ground and the DSM a canopy on it: on a sample before a run, and on all cells after it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from itertools import islice

import dask
import numpy as np

from canopyslope.errors import InputError
from canopyslope.grid import Window
from canopyslope.io.rasters.checks.gaps import void_warnings
from canopyslope.io.rasters.checks.heights import (
    BINS,
    height_bin,
    height_warnings,
    lacks_open_ground,
    likely_unit,
)
from canopyslope.io.rasters.coverage import Coverage
from canopyslope.io.rasters.units import FOOT, unit_name
from canopyslope.methods.kernel import kernel

TALLEST = 130.0  # m; above any tree
NOISE = 1.0  # m; two models of the same ground differ by less
LOWEST, HIGHEST = -500.0, 9000.0  # m; of land
LEVEL, SHEER = 0.01, 62.0  # degrees
NOTABLE = 0.02  # a share of the cells

_LOW = 3.0  # m; ground that rises from 0 has cells lower than this, however steep it is
_SQUARE = 512  # cells; a patch lies within one block of most tiled files
_PATCH_ROWS = 32  # few, since a file in strips is decoded across its whole width
_FEWEST_PATCHES, _MOST_PATCHES = 4, 16
_ROUNDS = 4
_ENOUGH = 100  # cells
_GROUND_COUNTS = ("ground", "zero_ground", "low_ground", "outlandish")
_PAIR_COUNTS = ("equal", "level", "below", "above", "towering", "zero_surface")


def check_survey(coverage: Coverage) -> None:
    """Raises InputError if a sample shows that the DTM and DSM cannot be the ground and the canopy on it."""
    if "dsm" not in coverage.rasters:
        return
    dtm, dsm = _sample(coverage)
    if np.count_nonzero(np.isfinite(dtm + dsm)) >= _ENOUGH and (refusal := _refusal(dtm, dsm, coverage)):
        raise InputError(refusal)


def _patch_layout(window: Window) -> tuple[int, int, int]:
    """How many patches, and their rows and columns: about an eighth of the survey at most."""
    cells = math.prod(window.shape)
    if cells >= 8 * _FEWEST_PATCHES * _SQUARE**2:
        return min(max(cells // (64 * _SQUARE**2), _FEWEST_PATCHES), _MOST_PATCHES), _PATCH_ROWS, _SQUARE
    side = next((side for side in (_SQUARE, _SQUARE // 2) if cells >= 8 * side**2), _SQUARE // 4)
    return max(cells // (8 * side**2), 1), side, side


def _sample(coverage: Coverage) -> np.ndarray:
    """Rows of the DTM and of the DSM, laid end to end with NaN between them."""
    count, height, width = _patch_layout(coverage.window)
    rasters = [coverage.rasters["dtm"], coverage.rasters["dsm"]]
    patches = (p for p in coverage.window.scattered(height, width) if all(r.has_data(p) for r in rasters))
    sample = np.empty((2, 0))
    for _ in range(_ROUNDS):
        lazy = [[raster.read(p[:2], p[2:]) for raster in rasters] for p in islice(patches, count)]
        for pair in dask.compute(*lazy):
            padded = np.pad(np.array(pair), ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)
            sample = np.hstack([sample, padded.reshape(2, -1)])
        # Where patches fall on nodata, more are taken.
        if np.isfinite(sample).all(axis=0).sum() >= count * height * width / 2:
            break
    return sample


def _refusal(dtm: np.ndarray, dsm: np.ndarray, coverage: Coverage) -> str | None:
    """The error message that these sampled cells call for, if any."""
    ground, surface = _input_names(coverage)
    from_chm = "chm" in coverage.attrs.get("inputs", {})
    valid = np.isfinite(dtm + dsm)
    at_zero = np.mean(np.abs(dsm[valid]) < NOISE / 2)
    valid &= ~_collar(dtm) & ~_collar(dsm)
    if valid.sum() < _ENOUGH:
        return None
    dtm_rough, dsm_rough = (_roughness(np.where(valid, heights, np.nan)) for heights in (dtm, dsm))
    dtm, dsm = dtm[valid], dsm[valid]
    canopy = dsm - dtm
    typical, below, above = np.median(canopy), np.mean(canopy < -NOISE), np.mean(canopy > NOISE)

    # Impossible heights beside open ground at 0 mean a wrong unit. Elevations would have no cells near 0.
    if (
        np.mean(canopy > TALLEST) > 0.15
        and np.quantile(canopy, 0.02) < 0.3 * np.quantile(canopy, 0.9)
        and below < 0.25
    ):
        remedy = likely_unit(tallest := np.quantile(canopy, 0.99), "chm" * from_chm)
        if not (_rests_on(canopy, dtm) if from_chm else _is_shading(dtm, dsm) or _is_shading(dsm, dtm)):
            return f"{surface} rises up to {tallest:,.0f} above the ground, which no forest does. {remedy}."
    if from_chm:
        if typical > TALLEST or (_rests_on(canopy, dtm) and np.quantile(canopy, 0.02) > 2 * NOISE):
            return (
                f"{surface} holds elevations (typically {typical:.0f} m), not heights above the ground. "
                "Give a surface model as --dsm, and check that it and the DTM are not swapped."
            )
        return None
    if below + np.mean(canopy > TALLEST) > 0.5:
        for label, values, other in ((ground, dtm, dsm), (surface, dsm, dtm)):
            if _is_shading(values, other):
                return f"{label} holds whole numbers from 0 to 255, as a hillshade does. Give the heights."
    if np.mean(np.abs(canopy) < NOISE / 2) < 0.01:
        for unit in (FOOT, 0.1, 0.01, 0.001):
            for label, low, high in ((surface, dtm, dsm * unit), (ground, dtm * unit, dsm)):
                heights = np.quantile(high - low, [0.02, 0.5])
                fits = abs(typical) > TALLEST and heights[0] > -2 * NOISE and heights[1] < TALLEST / 2
                if _rests_on(high, low) or (fits and unit == FOOT):
                    return (
                        f"The heights of {ground} and {surface} are in different units: {label} fits the "
                        f"other if it is in {unit_name(unit)}. Declare each file's unit (gdal_edit -units), "
                        "or give --z-unit if a declared one is wrong."
                    )
    inverted = below >= NOTABLE and above <= below / 20
    if inverted and dtm_rough > 1.5 * dsm_rough + 1e-3:
        return _swapped(coverage, below)
    if below > 0.25 and np.mean((dsm > -2 * NOISE) & (dsm < TALLEST)) > 0.98:
        # Bare ground is at 0 in a height model, and at one depth under the DTM in a DSM on another datum.
        at_one_depth = np.mean(canopy < np.quantile(canopy, 0.01) + NOISE / 2)
        ignores_relief = dtm.std() > 5 and np.cov(dtm, dsm)[0, 1] < 0.3 * dtm.var()
        if typical < -TALLEST or ignores_relief or at_zero > max(0.005, at_one_depth / 2):
            return (
                f"{surface} looks like a canopy height model: it is typically {np.median(dsm):.0f} m where "
                f"the ground is at {np.median(dtm):.0f} m. Give it as --chm."
            )
    if inverted and below > 0.5 and dsm_rough <= 1.5 * dtm_rough + 1e-3:
        return _swapped(coverage, below)
    return _too_tall(coverage) if typical > TALLEST else None


def _collar(heights: np.ndarray) -> np.ndarray:
    """Cells of exactly 0 where hardly any other is near 0: undeclared nodata, and not the sea."""
    zero, size = heights == 0, np.abs(heights)
    return zero & _is_collar(int(zero.sum()), int(np.sum((size > 0) & (size < _LOW))), int(np.sum(size > 0)))


def _is_collar(zeros: int, low: int, others: int) -> bool:
    return others > 0 and low < zeros / 100


def _roughness(heights: np.ndarray) -> float:
    bends = np.abs(np.diff(heights, 2))
    return float(np.nanmean(bends)) if np.isfinite(bends).any() else 0.0


def _rests_on(surface: np.ndarray, ground: np.ndarray) -> bool:
    """Whether the surface stays above the ground, and touches it at many different heights."""
    gap = surface - ground
    touching = np.abs(gap) < 0.1
    return bool(touching.mean() > 0.03 and np.mean(gap < -NOISE) < 0.01 and ground[touching].std() > NOISE)


def _is_shading(values: np.ndarray, other: np.ndarray) -> bool:
    """Whether the values are a hillshade: whole numbers up to 255 that do not follow the other input."""
    if values.min() < 0 or not TALLEST < values.max() <= 255 or (values % 1).any() or np.ptp(values) < 50:
        return False
    return bool(np.ptp(other) == 0 or abs(np.corrcoef(values, other)[0, 1]) < 0.7)


def _input_names(coverage: Coverage) -> list[str]:
    """The DTM, and the DSM or CHM, as the user named them."""
    inputs = coverage.attrs.get("inputs", {})
    return [
        f"the {name.upper()} from {inputs['points']['sources'][0]}"
        if "points" in inputs and name not in inputs
        else " ".join([f"--{name}", *inputs.get(name, {}).get("sources", [])[:1]])
        for name in ("dtm", "chm" if "chm" in inputs else "dsm")
    ]


def _tallest_usual(coverage: Coverage) -> float:
    """The height above which a twentieth of the canopy makes its unit doubtful, in metres."""
    inputs = coverage.attrs.get("inputs", {})
    if all(inputs[name].get("unit_declared") for name in ("dtm", "dsm", "chm", "points") if name in inputs):
        return 95.0  # few forests have any tree so tall
    # A cloud's heights are nearly always in the unit of its CRS. Old conifers reach 75 m.
    return 80.0 if "points" in inputs and coverage.geobox.crs is not None else 62.0


def _swapped(coverage: Coverage, share: float) -> str:
    ground, surface = _input_names(coverage)
    return (
        f"{ground} and {surface} look swapped: the DSM lies below the DTM in {share:.0%} of the cells, and "
        "hardly anywhere above it. Give the ground as --dtm and the canopy surface as --dsm."
    )


def _too_tall(coverage: Coverage) -> str:
    ground, surface = _input_names(coverage)
    return (
        f"{surface} lies more than {TALLEST:.0f} m above {ground} in most cells, which no forest does. "
        "Check that the DTM is the ground, that the two are not in different units, and --z-unit."
    )


@kernel
def _count(dtm: np.ndarray, dsm: np.ndarray, histogram: np.ndarray) -> tuple[int, ...]:
    ground = zero_ground = low_ground = outlandish = equal = level = below = above = towering = (
        zero_surface
    ) = 0
    for row in range(dtm.shape[0]):
        for col in range(dtm.shape[1]):
            z, height = dtm[row, col], dsm[row, col] - dtm[row, col]
            ground += z == z
            if z < _LOW or z > HIGHEST:
                zero_ground += z == 0
                low_ground += z > -_LOW and z < _LOW and z != 0
                outlandish += z < LOWEST or z > HIGHEST
            if height != height:
                continue
            histogram[height_bin(height)] += 1
            equal += height == 0
            level += (height > -0.1) & (height < 0.1)
            above += height > NOISE
            if dsm[row, col] == 0:
                zero_surface += height > NOISE or height < -NOISE
            elif height < -NOISE:
                below += 1
            towering += height > TALLEST and z != 0
    return ground, zero_ground, low_ground, outlandish, equal, level, below, above, towering, zero_surface


def count_symptoms(dtm: np.ndarray, dsm: np.ndarray | None) -> dict[str, int]:
    """Counts of cells, which add up over chunks to what `diagnose` takes."""
    histogram = np.zeros(BINS, np.int64)
    counts = _count(dtm, dtm if dsm is None else dsm, histogram)
    if dsm is None:
        return dict(zip(_GROUND_COUNTS, counts, strict=False))
    named = dict(zip(_GROUND_COUNTS + _PAIR_COUNTS, counts, strict=True), pairs=int(histogram.sum()))
    return named | {f"height {index}": int(histogram[index]) for index in np.flatnonzero(histogram)}


def count_slopes(slope: np.ndarray) -> dict[str, int]:
    limits = {"slopes": 0, "sloping": LEVEL, "sheer": SHEER}
    return {name: int(np.count_nonzero(slope >= limit)) for name, limit in limits.items()}


def diagnose(counts: Mapping[str, int], coverage: Coverage) -> list[str]:
    """The warnings that the counts of a whole survey call for, or InputError for what a sample missed."""
    n, (ground, surface) = Counter(counts), _input_names(coverage)
    remedy = "Check the files, --nodata, --bounds and any masks."
    if n["ground"] == 0:
        raise InputError(f"{ground} has no valid cell in the area of the survey. {remedy}")
    if "dsm" in coverage.rasters and n["pairs"] == 0:
        raise InputError(
            f"No cell is valid in both {ground} and {surface}: their data do not overlap. {remedy}"
        )
    pairs = max(n["pairs"], 1)
    if n["towering"] > pairs / 2:
        raise InputError(_too_tall(coverage))
    if n["below"] >= NOTABLE * pairs and n["above"] <= n["below"] / 100 and n["level"] >= 0.05 * pairs:
        raise InputError(_swapped(coverage, n["below"] / pairs))

    warnings, inputs = [], coverage.attrs.get("inputs", {})
    remedy = "Check for different vertical datums, and for a shift between the two."
    if "points" in inputs and not {"dtm", "ground_points"} & set(inputs):
        remedy = "Class 2 may not be the ground: give --ground filter."
    if n["below"] >= NOTABLE * pairs:
        warnings.append(
            f"The DSM lies below the DTM, by more than {NOISE:g} m, in {n['below'] / pairs:.0%} of the cells. "
            f"{remedy}"
        )
    zeros = {"DSM": n["zero_surface"] / pairs}
    if _is_collar(n["zero_ground"], n["low_ground"], n["ground"] - n["zero_ground"]):
        zeros = {"DTM": n["zero_ground"] / n["ground"]}
    warnings += [
        f"The {name} is exactly 0 in {share:.1%} of its cells, unlike the ground near them. "
        "If these zeros are a collar of missing cells, give --nodata 0."
        for name, share in zeros.items()
        if share >= 0.001
    ]
    if n["outlandish"]:
        warnings.append(
            f"The DTM lies below {LOWEST:g} m or above {HIGHEST:g} m in {n['outlandish']:,} cells. "
            "If they are missing cells, give their value as --nodata; if the unit is wrong, give --z-unit."
        )
    if not warnings:
        warnings += height_warnings(counts, surface, _tallest_usual(coverage), remedy)
    if n["ground"] - n["pairs"] >= NOTABLE * n["ground"] and (lowest := lacks_open_ground(counts)):
        warnings.append(
            f"{surface} has no cell under about {lowest:g} m, and is missing over "
            f"{1 - n['pairs'] / n['ground']:.0%} of the DTM. If its nodata stands for open ground, all figures per "
            "hectare are too high: give those cells a height of 0."
        )
    warnings += void_warnings(n)
    if n["slopes"] and not n["sloping"]:
        warnings.append(
            f"{ground} is level, so there is no slope error to find. If its heights were normalised, give the "
            "ground's true elevations."
        )
    elif n["sheer"] > n["slopes"] / 2:
        warnings.append(
            f"Most of {ground} is steeper than {SHEER:g}°. If its heights are in feet, decimetres or centimetres, "
            "give --z-unit."
        )
    if n["equal"] == pairs:
        warnings.append(f"{ground} and {surface} give the same surface, so there is no canopy.")
    return [warning[0].upper() + warning[1:] for warning in warnings]
