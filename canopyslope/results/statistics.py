"""The statistics of Alexander et al. (2018), from sums that take the trees a part at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from canopyslope.engine.patches.trees import Table
from canopyslope.methods.correction.uncertainty import bias_interval, dv_range
from canopyslope.methods.crowns.model_fit import best_fit, model_sums
from canopyslope.methods.treetops.pairing import Status

SLOPE_CLASSES = ("0–15", "15–30", "30–45", "over 45")
MODELS = {"sphere": "dv_sphere", "cone": "dv_cone", "fitted": "dv_expected"}


def slope_class(slope: np.ndarray) -> np.ndarray:
    """The index into SLOPE_CLASSES; one past the last where the slope is missing."""
    return np.searchsorted([15, 30, 45, np.inf], slope, side="right")


def real_dv_range(summary: dict[str, Any]) -> tuple[float, float] | None:
    """The range of the mean DV, in metres, that real crowns would have on the slopes of a run of any format."""
    means = {
        name: layer["mean"] for name, layer in summary["layers"].items() if layer.get("mean") is not None
    }
    radius = summary["settings"]["crown_radius"]
    if "dv_sphere" in means and isinstance(radius, int | float):
        return dv_range(1 + means["dv_sphere"] / radius)
    # The secant of the mean is a little under the mean of the secants.
    slope = means.get("mean_slope", means.get("slope"))
    return None if slope is None else dv_range(float(1 / np.cos(np.radians(slope))))


class _Pair:
    """The sums of two variables, over the trees that have both."""

    def __init__(self) -> None:
        self.sums, self.maxima = np.zeros(6), np.full(2, np.nan)

    def add(self, x: np.ndarray, y: np.ndarray) -> None:
        both = ~np.isnan(x + y)
        x, y = x[both].astype(float), y[both].astype(float)
        self.sums += len(x), x.sum(), y.sum(), (x * x).sum(), (y * y).sum(), (x * y).sum()
        if len(x):
            self.maxima = np.fmax(self.maxima, (x.max(), y.max()))

    def merge(self, other: _Pair) -> None:
        self.sums, self.maxima = self.sums + other.sums, np.fmax(self.maxima, other.maxima)

    def moments(self) -> tuple[Any, ...]:
        """The count, both means, both variances and the covariance."""
        n, x, y, xx, yy, xy = self.sums
        spread = np.array([max(xx - x * x / n, 0), max(yy - y * y / n, 0), xy - x * y / n]) / (n - 1)
        return n, x / n, y / n, *spread

    @property
    def r(self) -> float:
        *_, var_x, var_y, covariance = self.moments()
        return (
            float(np.clip(covariance / np.sqrt(var_x * var_y), -1, 1))
            if min(var_x, var_y) > 1e-12
            else np.nan
        )

    def describe(self, which: int) -> dict[str, float]:
        moments = self.moments()
        return {"mean": moments[1 + which], "std": np.sqrt(moments[3 + which]), "max": self.maxima[which]}

    def regression(self) -> dict[str, float]:
        """The least-squares line of y on x, with its F test."""
        from scipy.special import fdtrc

        n, mean_x, mean_y, var_x, _, covariance = self.moments()
        gradient, r2 = covariance / var_x if var_x > 1e-12 else np.nan, np.float64(self.r) ** 2
        f = (n - 2) * r2 / (1 - r2)
        return {
            "intercept": mean_y - gradient * mean_x,
            "gradient": gradient,
            "r2": r2,
            "f": f,
            "p": fdtrc(1, n - 2, f),
        }

    def errors(self) -> dict[str, float]:
        """Bias, RMSE and correlation of x as a prediction of y."""
        n, x, y, xx, yy, xy = self.sums
        return {"bias": (x - y) / n, "rmse": np.sqrt(max(xx - 2 * xy + yy, 0) / n), "r": self.r}


class _Displacements:
    """The sums over a set of trees whose DH and DV were measured."""

    _PAIRS = (
        ("dh", "dv"),
        ("mean_slope", "dh"),
        ("mean_slope", "dv"),
        ("height", "height_chm"),
        *((column, "dv") for column in MODELS.values()),
    )
    COLUMNS = frozenset(name for pair in _PAIRS for name in pair)

    def __init__(self, undisplaced_within: float) -> None:
        self.within = undisplaced_within
        self.pairs: dict[tuple[str, str], _Pair] = {names: _Pair() for names in self._PAIRS}
        self.by_class = [_Pair() for _ in SLOPE_CLASSES]
        self.undisplaced = np.zeros(len(SLOPE_CLASSES) + 1)
        self.model_sums = model_sums(np.empty(0), np.empty(0))

    def add(self, trees: Table) -> None:
        for x, y in self._PAIRS:
            self.pairs[x, y].add(trees[x], trees[y])
        dh, dv, classes = trees["dh"], trees["dv"], slope_class(trees["mean_slope"])
        for index, pair in enumerate(self.by_class):
            pair.add(dh[classes == index], dv[classes == index])
        self.undisplaced += np.bincount(classes, (dh == 0) | (dh < self.within), len(self.undisplaced))
        self.model_sums += model_sums(trees["mean_slope"], dv)

    def merge(self, other: _Displacements) -> None:
        for own, theirs in zip(
            [*self.pairs.values(), *self.by_class], [*other.pairs.values(), *other.by_class], strict=True
        ):
            own.merge(theirs)
        self.undisplaced += other.undisplaced
        self.model_sums += other.model_sums

    def summary(self) -> dict[str, Any]:
        from scipy.special import stdtr

        both, heights = self.pairs["dh", "dv"], self.pairs["height", "height_chm"]
        n, _, mean_dv, _, var_dv, _ = both.moments()
        t = mean_dv / np.sqrt(var_dv / n)
        return {
            "trees": int(n),
            "dh": both.describe(0),
            "dv": both.describe(1),
            "undisplaced_share": self.undisplaced.sum() / n,
            "height": heights.describe(0),
            "height_chm": heights.describe(1),
            "t_test": {"t": t, "p": 2 * stdtr(n - 1, -abs(t))},
            "correlation": {
                "dh_dv": both.r,
                "dh_slope": self.pairs["mean_slope", "dh"].r,
                "dv_slope": self.pairs["mean_slope", "dv"].r,
            },
            "regression_on_slope": {
                name: self.pairs["mean_slope", name].regression() for name in ("dh", "dv")
            },
            "slope_classes": [
                {
                    "slope": name,
                    "trees": int(pair.sums[0]),
                    "dh": pair.describe(0),
                    "dv": pair.describe(1),
                    "undisplaced_share": undisplaced / pair.sums[0],
                }
                for name, pair, undisplaced in zip(
                    SLOPE_CLASSES, self.by_class, self.undisplaced, strict=False
                )
            ],
            "models": {name: self.pairs[column, "dv"].errors() for name, column in MODELS.items()},
            "best_fit": best_fit(self.model_sums),
        }


class TreeStatistics:
    """Takes the tree table a part at a time. Tops closer than `undisplaced_within` metres did not move."""

    def __init__(self, undisplaced_within: float = 0.0) -> None:
        self._within = undisplaced_within
        self._counts = np.zeros(len(Status) + 2, np.int64)
        self._groups = {name: _Displacements(undisplaced_within) for name in ("paired", "measured")}
        self._biomass = np.zeros((6, len(SLOPE_CLASSES) + 1))

    def merge(self, other: TreeStatistics) -> None:
        self._counts, self._biomass = self._counts + other._counts, self._biomass + other._biomass
        for name, group in self._groups.items():
            group.merge(other._groups[name])

    def add(self, trees: Table, plain: Table) -> None:
        status, sound = trees["status"], ~trees["outlier"]
        self._counts += (
            *np.bincount(status, minlength=len(Status)),
            trees["outlier"].sum(),
            trees["edge"].sum(),
        )
        for name, member in ("paired", status == Status.paired), ("measured", ~np.isnan(trees["dv"])):
            self._groups[name].add(
                {column: trees[column][member & sound] for column in _Displacements.COLUMNS}
            )
        classes = slope_class(trees["mean_slope"])
        tonnes = trees["agb"] / 1000
        tilted = tonnes * np.nan_to_num(trees["mean_slope"])
        terms = status != Status.unresolved, tonnes, tilted, trees["agb_chm"] / 1000
        self._biomass[:4] += [np.bincount(classes, term, self._biomass.shape[1]) for term in terms]
        classes = slope_class(plain["mean_slope"])
        self._biomass[4:] += [
            np.bincount(classes, term, self._biomass.shape[1]) for term in (None, plain["agb"] / 1000)
        ]

    def summary(self) -> dict[str, Any]:
        """The counts, statistics and biomass of summary.json. A figure that needs more trees is NaN."""

        def biomass(sums: np.ndarray) -> dict[str, Any]:
            trees, true, tilted, taller, tops, plain = sums
            from_heights, from_both = 100 * (taller - true) / true, 100 * (plain - true) / true
            return {
                "trees": int(trees),
                "agb_mg": true,
                "agb_chm_mg": taller,
                "bias_mg": taller - true,
                "bias_percent": from_heights,
                "plain_trees": int(tops),
                "agb_plain_mg": plain,
                "plain_bias_percent": from_both,
                "plain_bias_interval": list(bias_interval(from_both, tilted / true)),
                "plain_bias_from_heights_percent": from_heights,
                "plain_bias_from_crowns_percent": from_both - from_heights,
            }

        names = [*(status.name for status in Status), "outliers", "edge"]
        with np.errstate(all="ignore"):
            classes = [
                {"slope": n, **biomass(s)} for n, s in zip(SLOPE_CLASSES, self._biomass.T, strict=False)
            ]
            return {
                "counts": {
                    "trees": self._counts[: len(Status)].sum(),
                    **dict(zip(names, self._counts, strict=True)),
                },
                "statistics": {"undisplaced_within": self._within}
                | {name: group.summary() for name, group in self._groups.items()},
                "biomass": biomass(self._biomass.sum(axis=1)) | {"slope_classes": classes},
            }
