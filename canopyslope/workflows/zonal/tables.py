"""A run's cells and trees in polygons, as tables of sums or of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from canopyslope.engine.progress import Progress
from canopyslope.engine.scheduler import Scheduler
from canopyslope.engine.scheduler import scheduler as open_scheduler
from canopyslope.engine.stage import run_stage
from canopyslope.errors import InputError
from canopyslope.grid import Window
from canopyslope.results.blocks import Chunks
from canopyslope.results.folder import RunFolder
from canopyslope.workflows.zonal.walk import Overlap, strips, walk
from canopyslope.workflows.zonal.zones import Zones

T = TypeVar("T")
LEVELS = (2.0, 10.0, 20.0)  # m; the canopy's cover is counted above each
SUMS = ("cells", "sum", "squares", *(f"above {level:g}" for level in LEVELS))


def require_layers(run: RunFolder, layers: Sequence[str]) -> None:
    run.require_trees()
    if lacking := [name for name in layers if name not in run.summary["layers"]]:
        raise InputError(f"{run} lacks the layer {lacking[0]}. Run it again with that among its --layers.")


@contextmanager
def open_zonal(
    run: RunFolder, workers: int | None = None, scheduler: str | None = None, quiet: bool = False
) -> Iterator[Zonal]:
    with open_scheduler(workers, scheduler) as opened:
        yield Zonal(run, opened, Progress(quiet))


class Zonal:
    """`polygons` are in the run's CRS, and `zone` is a polygon's position among them."""

    def __init__(self, run: RunFolder, scheduler: Scheduler, progress: Progress) -> None:
        self.run, self.scheduler, self.progress = run, scheduler, progress
        self._chunks = Chunks.of(run)
        self._strips = strips(self._chunks.occupied(run))

    def measure(self, title: str, zones: Zones, measure: Callable[[Overlap], T]) -> list[T]:
        """The measure of each chunk that has both data and zones."""
        jobs = [
            partial(walk, self._chunks, chunks, near, measure)
            for window, chunks in self._strips.items()
            if len(near := zones.near(window))
        ]
        results = run_stage(title, jobs, self.scheduler, self.progress) if jobs else []
        return [part for parts in results for part in parts]

    def sums(
        self,
        polygons: Any,
        layers: Sequence[str],
        side: int | None = None,
        trees: Sequence[str] = (),
        plain: bool = False,
    ) -> pd.DataFrame:
        """The SUMS of each layer in each zone; with `side`, in each of its parts in squares of so many cells.

        The index is (zone, square), where the first layer has data. Values under 0 count as 0. Without polygons
        the whole survey is zone 0. Under "trees" are their `count` and the sum of each column of `trees`.
        """
        columns = [(layer, name) for layer in layers for name in SUMS]
        columns += [("trees", name) for name in ("count", *trees) if trees]
        measure = partial(_sums, layers, side, self.run.geobox.width, trees, plain)
        parts = self.measure(f"Summing {layers[0]}", self._zones(polygons), measure)
        table = pd.DataFrame(np.concatenate([np.empty((0, 2 + len(columns))), *parts]))
        table = table.astype({0: np.int64, 1: np.int64}).groupby([0, 1]).sum().rename_axis(["zone", "square"])
        return table[table[2] > 0].set_axis(pd.MultiIndex.from_tuples(columns), axis=1)

    def trees(self, polygons: Any, columns: Sequence[str], plain: bool = False) -> pd.DataFrame:
        """A row for each tree in each zone that holds its apex. A run of format 1 has no plain trees."""
        if plain and not self.run.has_plain_trees:
            return pd.DataFrame(columns=[*columns, "zone"], dtype=float)
        listing = partial(Overlap.trees, columns=columns, plain=plain)
        return self._rows("Plain trees" if plain else "Trees", self._zones(polygons), columns, listing)

    def cells(self, polygons: Any, layers: Sequence[str]) -> Iterator[pd.DataFrame]:
        """For each zone in turn, a row for each of its cells on the run's grid."""
        zones, grid = self._zones(polygons), Window(0, self.run.geobox.height, 0, self.run.geobox.width)
        for batch in zones.batches(grid):
            rows = self._rows("Reading", batch, layers, partial(Overlap.values, layers=layers))
            places = rows.groupby("zone").indices
            for zone, size in zip(batch.ids, batch.sizes(grid), strict=True):
                # The cells of chunks without data come last.
                yield rows.iloc[places.get(zone, []), :-1].reset_index(drop=True).reindex(range(int(size)))

    def _rows(
        self, title: str, zones: Zones, columns: Sequence[str], listing: Callable[..., Any]
    ) -> pd.DataFrame:
        parts = self.measure(title, zones, partial(_listed, listing))
        if not parts:
            return pd.DataFrame(columns=[*columns, "zone"], dtype=float)
        rows = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
        order = np.argsort(rows["cell"], kind="stable")  # that of the whole grid, whatever the chunks
        return pd.DataFrame({name: rows[name][order] for name in (*columns, "zone")})

    def _zones(self, polygons: Any) -> Zones:
        return Zones.of(
            [self.run.geobox.extent.geom] if polygons is None else polygons, self.run.geobox.transform
        )


def _sums(
    layers: Sequence[str], side: int | None, width: int, trees: Sequence[str], plain: bool, part: Overlap
) -> np.ndarray:
    part, *keys = part.in_squares(side, width) if side else (part, part.zones.ids, np.zeros(part.count))
    sums = [part.sums(part.layer(name), 0.0, LEVELS) for name in layers]
    if trees:
        of_trees = part.tree_sums(["crown_area", *trees], plain)
        sums += [of_trees["crown_area"][:, 0], *(of_trees[name][:, 1] for name in trees)]
    table = np.column_stack([*keys, *sums])
    return table[table[:, 2:].any(axis=1)]


def _listed(listing: Callable[[Overlap], dict[str, np.ndarray]], part: Overlap) -> dict[str, np.ndarray]:
    rows = listing(part)
    rows["cell"] = rows.pop("row").astype(np.int64) << 32 | rows.pop("col")
    rows["zone"] = part.zones.ids[rows.pop("place")].astype(np.int32)
    return rows
