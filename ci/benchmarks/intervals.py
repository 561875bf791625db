"""How often the 95 % intervals of `calibrate` and `stands` hold the truth, in simulated forests.

    python ci/benchmarks/intervals.py [SURVEYS]

A survey is 900 ha in squares of 20 m, whose biomass is a power of their height, with a residual of 20 %. Of its
variance, 40 % lies in patches, or is common to each stand, or none is. The plots are squares drawn at random.
"""

import sys
from itertools import product

import numpy as np
import pandas as pd
from scipy import ndimage

from canopyslope.methods.biomass.calibrated import Calibrated, Plots
from canopyslope.methods.biomass.regression import TERMS, AreaModel, held_out

SIDE, CELL, PLOT_HA = 150, 20.0, 0.04
RESIDUAL, SHARED = 0.2, 0.4
STANDS = {1: 5, 5: 11, 25: 25}  # hectares, and squares across
KINDS = ("independent", "patches of 200 m", "patches of 500 m", "by stand")
ROW, COL = np.indices((SIDE, SIDE)).reshape(2, -1)


def stand_of(across):
    return ROW // across * SIDE + COL // across


def patches(rng, metres):
    """Of variance 1, with a correlation of 1/e at half that distance and next to none at the whole."""
    smooth = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), metres / CELL / 4, mode="wrap").ravel()
    return smooth / np.sqrt(np.mean(smooth**2))


def forest(rng, kind, across):
    """The terms of each square, and its biomass."""
    height = np.log(18) + 0.25 * patches(rng, 300) + rng.normal(0, 0.2, SIDE**2)
    terms = height[:, None] + rng.normal(0, 0.1, (SIDE**2, len(TERMS)))
    terms[:, 0] = height
    if kind.startswith("patches"):
        common = patches(rng, float(kind.split()[2]))
    else:
        common = rng.normal(size=SIDE**2)[stand_of(across) if kind == "by stand" else slice(None)]
    residual = np.sqrt(SHARED) * common + np.sqrt(1 - SHARED) * rng.normal(size=SIDE**2)
    return terms, 6 * np.exp(1.3 * height) * np.maximum(1 + RESIDUAL * residual, 0)


def sample(rng, count, clustered):
    """The plots' squares and clusters. A cluster is the four corners of 40 m."""
    if not clustered:
        return rng.choice(SIDE**2, count, replace=False), np.arange(count)
    corners = rng.integers(0, SIDE - 2, (count // 4, 2)) @ [SIDE, 1]
    return (corners[:, None] + [0, 2, 2 * SIDE, 2 * SIDE + 2]).ravel(), np.arange(count // 4).repeat(4)


def trial(rng, kind, count, sizes, clustered=False):
    """In one survey: for each size of stand, the share of the intervals that hold, and their median half-width."""
    (terms, truth), (at, clusters) = forest(rng, kind, sizes[0]), sample(rng, count, clustered)
    model, nested = AreaModel.select(terms[at], truth[at]), held_out(terms[at], truth[at], clusters)
    design, places = model.design(terms), CELL * np.column_stack([ROW, COL])[at]
    fit = Calibrated.fit(Plots(design[at], truth[at], clusters), nested, places, PLOT_HA)
    for across in sizes:
        areas = np.unique(stand_of(across), return_inverse=True)[1]
        sampled = np.bincount(areas[at], minlength=areas.max() + 1) / len(at)
        means = fit.means(areas, design, np.full(SIDE**2, PLOT_HA), sampled).interval(fit.freedom)
        true = np.bincount(areas, truth) / np.bincount(areas)
        held = np.mean((means["ci_low"] <= true) & (true <= means["ci_high"]))
        yield across, held, np.median(means["ci_high"] / means["estimate"] - 1)


def scores(rng, kind, count, surveys, clustered=False):
    """`held` and `width` in per cent, by the side in squares of a stand or of the survey."""
    # A residual by stand needs a forest for each size of stand.
    sizes = [[across] for across in STANDS.values()] if kind == "by stand" else [list(STANDS.values())]
    rows = [row for own in sizes * surveys for row in trial(rng, kind, count, [*own, SIDE], clustered)]
    return 100 * pd.DataFrame(rows, columns=["across", "held", "width"]).groupby("across").mean()


if __name__ == "__main__":
    surveys, rng = int(sys.argv[1]) if sys.argv[1:] else 100, np.random.default_rng(0)
    print(
        f"{'Residuals':<18}{'Plots':<18}{'1 ha':>7}{'5 ha':>7}{'25 ha':>7}{'Survey':>7}  ± of 5 ha, all in %"
    )
    for kind, (count, clustered) in product(KINDS, [(30, False), (100, False), (100, True)]):
        table = scores(rng, kind, count, surveys, clustered)
        shares = "".join(f"{share:7.1f}" for share in (*table.held, table.width[STANDS[5]]))
        print(f"{kind:<18}{str(count) + ' in clusters' * clustered:<18}{shares}", flush=True)
