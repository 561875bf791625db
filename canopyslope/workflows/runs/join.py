"""Joins the trees and the biomass that the chunks left.

The trees are sorted, summed and written in strips across the survey, so that few are in memory at a time.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyproj import CRS

from canopyslope.engine.patches import trees
from canopyslope.engine.patches.columns import BIOMASS_BANDS
from canopyslope.grid import Window
from canopyslope.io.storage.folder import Folder
from canopyslope.io.writers.parquet import read_arrays, read_records, write_arrays, write_points
from canopyslope.io.writers.zarr_store import MapStore
from canopyslope.methods.kernel import Spacing
from canopyslope.methods.treetops.morphological import spherical_range
from canopyslope.methods.treetops.pairing import Status
from canopyslope.results.biomass_grid import BiomassGrid
from canopyslope.results.folder import RunFolder
from canopyslope.results.overview import thin
from canopyslope.results.statistics import TreeStatistics
from canopyslope.workflows.runs.chunk import chunk_name

# Float sums follow the grouping, so strips follow the trees and not the chunks.
ROW_GROUP = 65_536
_BIOMASS_CHUNK = 512
_FILES = {"trees": RunFolder.TREES, "plain": RunFolder.PLAIN_TREES, "duplicates": RunFolder.DUPLICATE_TOPS}
#: For each kind of table, the chunks that have rows in a strip: each with its first such row, and their count.
Strip = dict[str, dict[Window, tuple[int, int]]]


class Summed(NamedTuple):
    statistics: TreeStatistics
    sample: trees.Table


@dataclass(frozen=True)
class TreeJoiner:
    work: Folder
    crs: CRS | None
    dtypes: dict[str, dict[str, str]]
    outlier_limit: float
    undisplaced_within: float
    count: int
    strips: list[Strip]

    @classmethod
    def plan(
        cls, work: Folder, records: dict[Window, dict[str, Any]], crs: CRS | None, spacing: Spacing
    ) -> TreeJoiner:
        """From each chunk's record of its trees."""
        in_band: Counter[int] = Counter()
        for chunk in records.values():
            in_band.update(dict(zip(*chunk["tables"]["trees"]["bands"], strict=True)))
        starts, filled = list[int](), 0
        for band in sorted(in_band):
            if filled >= ROW_GROUP:
                starts, filled = [*starts, band], 0
            filled += in_band[band]
        strips: list[Strip] = [{kind: {} for kind in _FILES} for _ in range(len(starts) + 1)]
        for window, chunk in records.items():
            for kind, table in chunk["tables"].items():
                (bands, counts), first = table["bands"], 0
                for number, count in zip(
                    np.searchsorted(starts, bands, "right").tolist(), counts, strict=True
                ):
                    start, so_far = strips[number][kind].get(window, (first, 0))
                    strips[number][kind][window], first = (start, so_far + count), first + count

        textures = [chunk["semivariance"] for chunk in records.values() if "semivariance" in chunk]
        return cls(
            work,
            crs,
            {kind: table["dtypes"] for kind, table in next(iter(records.values()))["tables"].items()},
            trees.outlier_limit(chunk["excess"] for chunk in records.values()),
            spherical_range(np.sum(textures, 0), spacing) if textures else 0.0,
            in_band.total(),
            strips,
        )

    def writing_jobs(self, folder: Folder) -> list[partial[None]]:
        return [partial(self._write_table, folder, kind) for kind in _FILES]

    def summing_jobs(self) -> list[partial[Summed]]:
        return [partial(replace(self, strips=[])._sum, strip) for strip in self.strips]  # each travels alone

    def summary(
        self, folder: Folder, sums: list[Summed], records: dict[Window, dict[str, Any]]
    ) -> dict[str, Any]:
        """Writes the small views of the trees, and gives their part of the summary."""
        statistics = TreeStatistics(self.undisplaced_within)
        for strip in sums:
            statistics.merge(strip.statistics)
        self._write(folder, RunFolder.TREE_SAMPLE, [trees.merge_rows([strip.sample for strip in sums])])
        best = max(records, key=lambda chunk: records[chunk]["close_up"])
        write_arrays(
            folder, RunFolder.CLOSE_UP, read_arrays(self.work, f"close_up/{chunk_name(best)}"), compress=True
        )
        summary = statistics.summary()
        summary["counts"]["duplicates"] = sum(
            n for strip in self.strips for _, n in strip["duplicates"].values()
        )
        return summary

    def _sum(self, strip: Strip) -> Summed:
        rows, statistics = self._rows("trees", strip["trees"]), TreeStatistics(self.undisplaced_within)
        statistics.add(rows, self._rows("plain", strip["plain"]))
        return Summed(statistics, thin(rows, self.count))

    def _rows(self, kind: str, parts: dict[Window, tuple[int, int]]) -> trees.Table:
        dtypes = self.dtypes[kind]
        read = [
            read_records(self.work, f"{kind}/{chunk_name(chunk)}", dtypes, *parts[chunk]) for chunk in parts
        ]
        whole = np.dtype(list(dtypes.items()))
        # As plain bytes, which NumPy moves many times faster than it moves fields.
        records = np.concatenate([part.view(f"V{whole.itemsize}") for part in [np.empty(0, whole), *read]])
        records = records.take(np.argsort(records.view(whole)["tree_id"], kind="stable")).view(whole)
        rows = {name: np.ascontiguousarray(records[name]) for name in dtypes}
        return trees.flag_outliers(rows, self.outlier_limit) if kind == "trees" else rows

    def _write_table(self, folder: Folder, kind: str) -> None:
        self._write(folder, _FILES[kind], (self._rows(kind, strip[kind]) for strip in self.strips))

    def _write(self, folder: Folder, name: str, parts: Iterable[trees.Table]) -> None:
        write_points(folder, name, parts, self.crs, {"status": [status.name for status in Status]})


def biomass_jobs(
    work: Folder, chunks: list[Window], grid: BiomassGrid, tch_model: tuple[float, float] | None
) -> tuple[MapStore, list[partial[None]]]:
    """A store for the bands of biomass.tif, and the jobs that fill it."""
    bands = {
        name: ("float32", {"long_name": band.meaning, "units": band.units})
        for name, band in BIOMASS_BANDS.items()
        if tch_model or "agb_tch" not in name
    }
    store = MapStore.create(work / "biomass.zarr", grid.geobox, bands, _BIOMASS_CHUNK)
    touching = defaultdict(list)
    for chunk in chunks:
        for place in store.chunks_under(grid.cells_over(chunk)):
            touching[place].append(chunk)
    return store, [partial(_write_biomass, work, store, grid, tch_model, *pair) for pair in touching.items()]


def _write_biomass(
    work: Folder,
    store: MapStore,
    grid: BiomassGrid,
    tch_model: Any,
    place: tuple[int, int],
    chunks: list[Window],
) -> None:
    parts = (read_arrays(work, f"biomass/{chunk_name(chunk)}") for chunk in chunks)
    sums = ((Window(*part["window"].tolist()), part["sums"]) for part in parts)
    for name, band in grid.bands(store.chunk_window(*place), sums, tch_model).items():
        store.write(name, store.chunk_window(*place), band)
