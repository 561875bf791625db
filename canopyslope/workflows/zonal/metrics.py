"""The columns of `predictors`: what each means, the sums that it needs, and how it follows from them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from canopyslope import models
from canopyslope.engine.patches.layers import LAYERS
from canopyslope.errors import InputError, log
from canopyslope.methods.cells.sums import BINS, histograms, percentiles
from canopyslope.results.folder import RunFolder
from canopyslope.workflows.zonal.other_grid import GridZones
from canopyslope.workflows.zonal.walk import Overlap
from canopyslope.workflows.zonal.zones import Zones

COVER_HEIGHT = 2.0  # m
PERCENTS = (25, 50, 75, 95, 98)
_MEANS = ("mean_slope", "area_factor", "dh_sphere", "dv_sphere", "dv_cone", "dv_expected")
_HEIGHTS = {"chm": "", "chm_corrected": "_corrected"}
_TREES, _PLAIN = "trees", "trees of the plain CHM"


class Predictor(NamedTuple):
    units: str
    meaning: str
    #: The layer or the table that it comes from.
    source: str

    @property
    def attrs(self) -> dict[str, str]:
        return {"long_name": self.meaning, "units": self.units}


PREDICTORS = {
    "surveyed_fraction": Predictor("1", "Share of the cells that have data", ""),
    **{name: Predictor(LAYERS[name].units, f"Mean of {name}", name) for name in _MEANS},
    **{
        name + suffix: Predictor(units, f"{meaning} {layer}", layer)
        for layer, suffix in _HEIGHTS.items()
        for name, units, meaning in [
            ("tch", "m", "Mean of"),
            ("cover", "1", f"Share of the cells above {COVER_HEIGHT:g} m in"),
            *((f"p{percent}", "m", f"{percent}th percentile of") for percent in PERCENTS),
        ]
    },
    "trees_per_ha": Predictor("1/ha", "Trees with an apex", _TREES),
    "dv": Predictor("m", "Mean measured height error of the trees", _TREES),
    "agb_mg_ha": Predictor("Mg/ha", "Uncalibrated biomass from the true heights", _TREES),
    "agb_plain_mg_ha": Predictor("Mg/ha", "Uncalibrated biomass from the trees of the plain CHM", _PLAIN),
}


class Measured(NamedTuple):
    """Of one chunk: the columns of the zones that lie in it whole, and the sums of those that its border cuts."""

    whole: np.ndarray
    values: np.ndarray
    cut: np.ndarray
    sums: dict[str, Any]


@dataclass(frozen=True)
class Metrics:
    """The columns that a run allows."""

    names: tuple[str, ...]
    layers: tuple[str, ...]
    #: The layer whose cells count as surveyed.
    surveyed: str
    cell_hectares: float

    @classmethod
    def of(cls, run: RunFolder) -> Metrics:
        layers = [name for name in run.summary["layers"] if LAYERS[name].dtype == "float32"]
        if not layers:
            raise InputError(f"{run} has no layer of heights or slopes. Run it again with --layers default.")
        has = {"", *layers} | ({"area_factor"} if "mean_slope" in layers else set())
        has |= {name for name, there in ((_TREES, run.has_trees), (_PLAIN, run.has_plain_trees)) if there}
        names = tuple(name for name, predictor in PREDICTORS.items() if predictor.source in has)
        if left_out := [name for name in PREDICTORS if name not in names]:
            lacking = dict.fromkeys(PREDICTORS[name].source for name in left_out)
            log.info(f"{run} has no {', '.join(lacking)}, so these are left out: {', '.join(left_out)}.")
        surveyed = next(name for name in (*_HEIGHTS, "dv_expected", "mean_slope", *layers) if name in layers)
        size = run.summary["grid"]["cell_size"]
        return cls(names, tuple(layers), surveyed, size["x"] * size["y"] / 10_000)

    def measure(self, part: Overlap) -> Measured:
        sums, whole = self._sums(part), part.zones.within(part.chunk)
        sizes = np.bincount(part.spans[:, 0], part.spans[:, 3] - part.spans[:, 2], part.count)
        cut = np.flatnonzero(~whole & (sizes > 0))
        return Measured(
            part.zones.ids[whole],
            self._columns(sums, sizes)[:, whole],
            part.zones.ids[cut],
            {name: own[cut] for name, own in sums.items()},
        )

    def joined(self, parts: list[Measured], zones: Zones | GridZones, count: int) -> np.ndarray:
        """Column × zone. A zone without data has a `surveyed_fraction` of 0, and is NaN otherwise."""
        values = np.full((len(self.names), count), np.nan, np.float32)
        values[0] = 0
        for part in parts:
            values[:, part.whole] = part.values
        if parts := [part for part in parts if len(part.cut)]:
            ids, zone = np.unique(np.concatenate([part.cut for part in parts]), return_inverse=True)
            adder = sparse.csr_array((np.ones(len(zone), np.int64), (zone, np.arange(len(zone)))))
            sums = {}
            for name, first in parts[0].sums.items():
                stack = sparse.vstack if sparse.issparse(first) else np.vstack
                sums[name] = adder @ stack([part.sums[name] for part in parts])
            values[:, ids] = self._columns(sums, zones.take(ids).sizes())
        return values

    def _sums(self, part: Overlap) -> dict[str, Any]:
        sums: dict[str, Any] = {}
        sources = {self.surveyed, *(PREDICTORS[name].source for name in self.names)}
        for name in sources & {*self.layers}:
            sums[name] = part.sums(part.layer(name), levels=[COVER_HEIGHT] if name in _HEIGHTS else [])
        if "area_factor" in sources - {*self.layers}:
            sums["area_factor"] = part.sums(models.area_factor(part.layer("mean_slope")))
        for name in sources & {*_HEIGHTS}:
            counts = histograms(part.layer(name), part.spans, part.count)
            sums[f"histogram of {name}"] = sparse.csr_array(counts, (part.count, BINS))
        if _TREES in sources:
            sums |= part.tree_sums(["agb", "dv"])
        if _PLAIN in sources:
            sums["agb_plain"] = part.tree_sums(["agb"], plain=True)["agb"]
        return sums

    def _columns(self, sums: dict[str, Any], sizes: np.ndarray) -> np.ndarray:
        def mean(name: str, column: int = 1) -> np.ndarray:
            return sums[name][:, column] / np.where(sums[name][:, 0] > 0, sums[name][:, 0], np.nan)

        cells = sums[self.surveyed][:, 0]
        hectares = np.where(cells > 0, cells, np.nan) * self.cell_hectares
        columns = {"surveyed_fraction": cells / np.maximum(sizes, 1)}
        columns |= {name: mean(name) for name in (*_MEANS, "dv") if name in sums}
        for layer, suffix in _HEIGHTS.items():
            if layer in sums:
                (counts := sums[f"histogram of {layer}"]).sort_indices()
                heights = percentiles(counts.data, counts.indices, counts.indptr, np.array(PERCENTS))
                columns |= {f"tch{suffix}": mean(layer), f"cover{suffix}": mean(layer, 3)}
                columns |= {f"p{percent}{suffix}": heights[:, n] for n, percent in enumerate(PERCENTS)}
        for name in sums.keys() & {"agb", "agb_plain"}:
            columns[f"{name}_mg_ha"] = sums[name][:, 1] / 1000 / hectares
        if "agb" in sums:
            columns["trees_per_ha"] = sums["agb"][:, 0] / hectares
        return np.array([columns[name] for name in self.names], np.float32)
