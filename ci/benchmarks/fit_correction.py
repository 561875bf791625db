"""Fits the constants of the blended correction and of the uncertainties to whole real trees, and writes them.

python ci/benchmarks/fit_correction.py [--leave-out]

With --leave-out it writes nothing, and scores each forest by constants that were fitted without it.
"""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from whole_trees import CANOPY, forests

from canopyslope.engine.patches.layers import Needs
from canopyslope.engine.patches.trees import tree_rows
from canopyslope.methods.correction import blended, uncertainty
from canopyslope.methods.correction.blended import Blend, blend
from canopyslope.methods.correction.uncertainty import Errors, Spheres, apex_error, cell_error
from canopyslope.settings import Settings
from canopyslope.workflows.study.inputs import open_study

SLOPE = 35
MEAN_PENALTY = 0.08  # an error of 1 % in a forest's mean height weighs as this share of the error left
OTHER_CELLS = 0.3  # the weight of a forest in the cell size that is not its own
START = Blend(span=10, rise=3, drop=1, valley=0.5, gain=1.3, overlap=4, neutral=0.3)


class Sample:
    """One forest on one slope."""

    def __init__(self, name, forest, azimuth, weight):
        hill = forest.on_slope(SLOPE, azimuth)
        study = open_study(hill.survey(), Settings(), None)
        self.patch = patch = study.patches(Needs.CROWNS, study.coverage.window, 4096).compute()[0, 0]
        self.name, self.weight, self.level_mean = name, weight, forest.on_slope(0).truth.mean()
        self.chm, self.canopy, self.tan = hill.dsm - hill.dtm, hill.truth >= CANOPY, patch.theta.tan
        self.in_crown = patch.trim(patch.crowns.numbers) >= 0
        self.plain_error = (self.chm - hill.truth)[self.canopy]
        self.trees = trees = pd.DataFrame(tree_rows(patch)).query("crown_area > 0")
        self.tree_error = trees.height - hill.truth.take(trees.tree_id - 1)

    def blend(self, constants):
        patch, constants = self.patch, Blend(*map(float, constants))
        return blend(patch.surface, self.in_crown, self.tan, patch.spacing, patch.core, constants)

    def misses(self, constants):
        """The error of each cell of canopy in metres, and last that of the mean height in per cent."""
        lift = self.blend(constants)[0]
        mean = 100 * ((self.chm - lift).mean(dtype=float) / self.level_mean - 1)
        return np.append(self.plain_error - lift[self.canopy], mean)


def fit_blend(samples):
    """The least error left, with the penalty for the means: Gauss-Newton steps on reweighted squares, in logarithms."""
    x, nudges = np.array(START, float), 0.02 * np.eye(len(START))
    lasts = np.cumsum([len(s.plain_error) + 1 for s in samples]) - 1
    weights = np.concatenate(
        [np.full(len(s.plain_error) + 1, s.weight / abs(s.plain_error).sum()) for s in samples]
    )
    for _ in range(6):
        miss, *nudged = (np.concatenate([s.misses(at) for s in samples]) for at in (x, *(x * np.exp(nudges))))
        slopes, step = (np.array(nudged) - miss) / 0.02, 0 * x
        for _ in range(8):
            w = weights / np.maximum(abs(miss + step @ slopes), 0.05) / 2
            w[lasts] = [MEAN_PENALTY * s.weight for s in samples]
            damping = 0.01 * np.eye(len(x))
            step = -np.linalg.solve((slopes * w) @ slopes.T + damping, (slopes * w) @ miss)
        x *= np.exp(step)
    return Blend(*x.round(2).tolist())


def error_models(sample, constants):
    """For cells and for trees: the sizes of the errors, and their standard errors as a function of `Errors`."""
    lift, smoothness = sample.blend(constants)
    layers, apexes = (sample.tan, smoothness, sample.in_crown), sample.trees.tree_id - 1
    cells, trees = [layer[sample.canopy] for layer in layers], [layer.take(apexes) for layer in layers]
    lifts = lift.take(apexes)
    return (
        (abs(sample.plain_error - lift[sample.canopy]), lambda c: cell_error(*cells, c)),
        (abs(sample.tree_error.to_numpy()), lambda c: apex_error(cell_error(*trees, c), lifts, c)),
    )


def fit_errors(samples, constants):
    """Quantile regression for the 95th percentile, in which each forest's errors count relative to their size."""
    # The trees weigh little, so that they choose only their own two constants.
    models = [
        (s.weight * share, *model)
        for s in samples
        for share, model in zip((1, 0.1), error_models(s, constants), strict=True)
    ]

    def loss(x):
        over = ((w / errors.mean(), errors - 1.96 * sigma(Errors(*x))) for w, errors, sigma in models)
        return sum(w * np.maximum(0.95 * excess, -0.05 * excess).mean() for w, excess in over)

    start = Errors(narrow=1, wide=2, uncrowned=0.3, rough=0.2, smooth=0.4, apex=0.6, apex_lift=0.6)
    bounds = [{"rough": (0, 0.27), "smooth": (0.28, 1)}.get(name, (0, 9)) for name in Errors._fields]
    found = minimize(loss, start, bounds=bounds, options={"eps": 1e-3})
    return Errors(*found.x.round(2).tolist())


def fit_spheres(samples):
    radii = [float(s.trees.dv.mean() / (1 / np.cos(np.radians(SLOPE)) - 1)) for s in samples]
    return Spheres(round(min(radii), 2), round(max(radii), 2))


def scores(sample, constants, errors):
    *misses, mean = sample.misses(constants)
    cells, trees = (np.mean(size <= 1.96 * sigma(errors)) for size, sigma in error_models(sample, constants))
    left = np.abs(misses).sum() / abs(sample.plain_error).sum()
    row = {"left": left, "mean, %": mean, "cells held": cells, "trees held": trees}
    return {"forest": sample.name, "cell": sample.patch.spacing[0]} | row


def write(module, name, constants):
    path = Path(module.__file__)
    source = re.sub(rf"(?m)^{name} = .*", f"{name} = {constants}", path.read_text("utf-8"))
    path.write_text(source, "utf-8")
    print(constants)


if __name__ == "__main__":
    own, samples = forests(), []
    for size in 0.5, 1.0:
        for name, forest in forests(cell=size).items():
            if name == "luquillo":  # it has one cell size, but is not turned; so it faces two ways instead
                samples.append(Sample(name, forest, 200 if size == 1 else 65, 0.5))
            else:
                is_own = size == own[name].cell
                samples.append(Sample(name, forest, *((200, 1) if is_own else (65, OTHER_CELLS))))
    rows = []
    for unseen in own if "--leave-out" in sys.argv else [None]:
        seen = [s for s in samples if s.name != unseen]
        constants = fit_blend(seen)
        errors = fit_errors(seen, constants)
        rows += [scores(s, constants, errors) for s in samples if unseen in (s.name, None)]
    print(pd.DataFrame(rows).sort_values(["forest", "cell"]).round(3).to_string(index=False))
    if "--leave-out" not in sys.argv:
        write(blended, "BLEND", constants)
        write(uncertainty, "ERRORS", errors)
        write(uncertainty, "SPHERES", fit_spheres(samples))
