"""A sample of a file's points, for what its header does not say: its classes, and where its points really are."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from canopyslope.io.points.las import GROUND, NOISE, LasFile, Returns, Slab
from canopyslope.methods.points import floor
from canopyslope.methods.points.ground import is_dense
from canopyslope.methods.points.lattice import Lattice

_RUN, _MOST_RUNS = 50_000, 16  # a run is one chunk of a LAZ
_MISLEADING = 1.6  # times as dense as the header says; a round plot is 1.27
_CROWDED = 16  # points to a cell, on average, before an empty cell means anything
_STRAY_CELL, _PART = 32.0, 256.0  # m
_GROUND_CELL = 8.0  # m
_ALOFT = 3.0  # m above another return in the same square metre, as ground is only on a cliff
#: Shares of returns that are aloft: of class 2, up to 4 % in real surveys; and of all but each square metre's lowest,
#: up to 32 % on a canopy's surface, and from 48 % in a scan of closed forest.
_FALSE_GROUND, _SHEET = 0.15, 0.36
_LOOKED_AT = 1_000_000  # points


class Sample(NamedTuple):
    #: Counts by class: of all returns, and of those that were not their pulse's last.
    classes: np.ndarray
    pierced: np.ndarray
    #: Elevations of the ground in cells of a few metres; or, without class 2, of their lowest returns.
    ground: np.ndarray
    bounds_mislead: bool
    #: Class 2 holds vegetation.
    has_false_ground: bool
    #: One skin of single returns, as matched photographs give, and a scan of open land.
    is_sheet: bool

    @property
    def has_ground(self) -> bool:
        return bool(self.classes[GROUND]) and not self.has_false_ground

    @property
    def is_normalised(self) -> bool:
        """Whether the ground is level at 0, to the few decimetres that normalising leaves."""
        low, middle, high = np.quantile(self.ground, [0.1, 0.5, 0.9 if self.has_ground else 0.6])
        return bool(abs(middle) < 0.5 and high - low < 0.25)


def sample_of(file: LasFile, metres_per_unit: float, seek_ground: bool) -> Sample:
    """Samples two runs of consecutive points; with `seek_ground`, more until one holds class 2."""
    last, runs = (file.count - 1) // _RUN, list[Returns]()
    for run in dict.fromkeys(
        [last // 3, last - last // 3, *np.linspace(0, last, _MOST_RUNS).astype(int).tolist()]
    ):
        if len(runs) >= 2 and (not seek_ground or any((returns.classes == GROUND).any() for returns in runs)):
            break
        returns = Slab(file, run * _RUN, min(_RUN, file.count - run * _RUN)).returns()
        runs.append(returns.only(~returns.is_void))
    classes, is_last = (
        np.concatenate([getattr(run, name) for run in runs]) for name in ("classes", "is_last")
    )
    scale = np.array([metres_per_unit, metres_per_unit, 1])
    places = [run.xyz * scale for run in runs]

    xyz, is_ground = np.concatenate(places), classes == GROUND
    in_metres = pd.Series(xyz[:, 2]).groupby(_keys(xyz, 1.0), sort=False)
    is_aloft = xyz[:, 2] > in_metres.transform("min").to_numpy() + _ALOFT
    has_company = in_metres.transform("size").to_numpy() > 1
    is_false = np.sum(is_aloft & is_ground) > max(_FALSE_GROUND * np.sum(has_company & is_ground), 10)
    is_sheet = is_last.all() and is_aloft.sum() <= _SHEET * (len(xyz) - in_metres.ngroups)
    is_ground &= not is_false
    lows = xyz[is_ground] if is_ground.any() else xyz[is_last]
    in_cells = pd.Series(lows[:, 2]).groupby(_keys(lows, _GROUND_CELL))
    ground = (in_cells.median() if is_ground.any() else in_cells.min()).to_numpy()
    west, south, east, north = np.multiply(file.bounds, metres_per_unit)
    misleads = _area(places[:2], file.count) * _MISLEADING < (east - west) * (north - south)
    counts = np.bincount(classes, minlength=256), np.bincount(classes[~is_last], minlength=256)
    return Sample(*counts, ground, misleads, bool(is_false), bool(is_sheet))


def hidden_share(files: list[LasFile], metres_per_unit: float) -> float:
    """The share of the land whose ground cannot be seen, from the middle of up to four of the files."""
    hidden = [np.zeros(0, bool)]
    for file in files[:: -(-len(files) // 4)]:
        middle = Slab(file, max(file.count - _LOOKED_AT, 0) // 2, min(_LOOKED_AT, file.count))
        returns, lattice = middle.returns(), Lattice.covering(file.bounds, 1, metres_per_unit)
        points, strays = returns.on_lattice(lattice, file)
        if is_dense(lattice, points := points[~(returns.is_void | strays)], floor.CELL):
            hidden.append(floor.is_hidden(lattice, points))
    cells = np.concatenate(hidden)
    return float(cells.mean()) if len(cells) >= 100 else 0.0


def _area(runs: list[np.ndarray], count: int) -> float:
    """The m² that a file of `count` points covers, estimated on the large side from some runs of them."""
    runs = [run for run in runs if len(run) > 200]
    if not runs:
        return np.inf
    cell = _crowded_cell(runs[0])
    cells = [pd.unique(_keys(run, cell)) for run in runs]
    covered = len(pd.unique(np.concatenate(cells))) * cell**2
    # Points in no order cover everything in any run. Others cover more as there are more.
    shuffled = len(cells) > 1 and np.isin(cells[0], cells[1]).mean() > 0.8
    return covered if shuffled else covered * count / sum(map(len, runs))


def with_true_bounds(file: LasFile, metres_per_unit: float) -> LasFile:
    """The file with the bounds of all its points, leaving out noise and a few strays far from the rest."""
    tables, occupied, cell = [], [], 0.0
    for slab in file.slabs():
        returns = slab.returns()
        places = returns.only(~np.isin(returns.classes, NOISE)).xyz[:, :2] * metres_per_unit
        if len(places):
            cell = cell or _crowded_cell(places)
            occupied.append(pd.unique(_keys(places, cell)))
            groups = pd.DataFrame(places).groupby(_keys(places, _STRAY_CELL))
            tables.append(pd.concat([groups.min(), groups.max(), groups.size()], axis=1, ignore_index=True))
    if not tables:
        return file
    extremes = {0: "min", 1: "min", 2: "max", 3: "max", 4: "sum"}
    cells = pd.concat(tables).groupby(level=0).agg(extremes)
    around = np.add.outer(np.arange(-1, 2) * 2**32, np.arange(-1, 2)).ravel()
    company = sum(cells[4].reindex(cells.index + step, fill_value=0).to_numpy() for step in around)
    cells = cells[company >= min(20, np.median(company) / 20)]
    parts = cells.groupby(_keys(cells[[0, 1]].to_numpy(), _PART)).agg(extremes).to_numpy()[:, :4]
    boxed = np.prod(parts[:, 2:] - parts[:, :2], axis=1).sum()
    covered = min(len(pd.unique(np.concatenate(occupied))) * cell**2 / max(boxed, 1), 1)
    parts = parts / metres_per_unit
    west, south, east, north = np.r_[parts[:, :2].min(axis=0), parts[:, 2:].max(axis=0)].tolist()
    return replace(
        file, bounds=(west, south, east, north), parts=tuple(map(tuple, parts.tolist())), covered=covered
    )


def _crowded_cell(places: np.ndarray) -> float:
    cell = 2.0
    while cell < 64 and len(places) < _CROWDED * len(pd.unique(_keys(places, cell))):
        cell *= 2
    return cell


def _keys(places: np.ndarray, cell: float) -> np.ndarray:
    """One number for the cell of each place."""
    cols, rows = (np.floor(places[:, axis] / cell).astype(np.int64) for axis in (0, 1))
    return cols * 2**32 + rows
