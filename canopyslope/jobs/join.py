"""Joins the parts that the chunks left. It runs on a worker, and holds one row of chunks at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from canopyslope.canopy import trees
from canopyslope.canopy.columns import BIOMASS_BANDS
from canopyslope.canopy.pairing import Status
from canopyslope.canopy.semivariogram import spherical_range
from canopyslope.coverage import Window, proj_crs
from canopyslope.jobs.chunk import chunk_name
from canopyslope.kernels import Spacing
from canopyslope.kernels.sums import PER_UNIT
from canopyslope.results import layout
from canopyslope.results.biomass_grid import BiomassGrid
from canopyslope.results.overview import Overview, thin
from canopyslope.results.statistics import TreeStatistics
from canopyslope.storage.folder import Folder
from canopyslope.writers.cog import store_to_cog
from canopyslope.writers.parquet import point_writer, read_arrays, write_arrays
from canopyslope.writers.zarr_store import MapStore

# Float sums follow the grouping, so groups have a size of their own and not that of the chunks.
ROW_GROUP = 65_536
_BIOMASS_CHUNK = 512


@dataclass(frozen=True)
class Assembler:
    folder: Folder
    work: Folder
    chunks: list[Window]
    #: The whole grid, and the part of it that the run covers.
    geobox: GeoBox
    survey: Window
    spacing: Spacing

    def tally(self) -> dict[str, Any]:
        """The sums of all chunks."""
        counts: Counter[str] = Counter()
        sums: dict[str, np.ndarray] = {}
        maxima: dict[str, float] = {}
        excess, examples, semivariance = [], [], []
        for chunk, tally in self._each(lambda chunk: self.work.read_json(f"done/{chunk_name(chunk)}")):
            counts.update(tally["counts"])
            for name, terms in tally["sums"].items():
                sums[name] = sums.get(name, 0) + np.array(terms)
            for name, largest in tally["maxima"].items():
                maxima[name] = np.fmax(maxima.get(name, np.nan), np.float64(largest))
            if "excess" in tally:
                excess.append(tally["excess"])
                examples.append((tally["close_up"], chunk))
            semivariance += [tally["semivariance"]] if "semivariance" in tally else []

        def describe(name: str, total: int, count: int | None = None) -> dict[str, Any]:
            if count is None:
                return {"cells": total}
            return {"cells": count, "mean": total / PER_UNIT / count if count else None, "max": maxima[name]}

        return {
            "counts": counts,
            "layers": {name: describe(name, *terms.tolist()) for name, terms in sums.items()},
            "outlier_limit": trees.outlier_limit(excess),
            "undisplaced_within": spherical_range(np.sum(semivariance, 0), self.spacing)
            if semivariance
            else 0.0,
            "close_up": max(examples)[1] if examples else None,
        }

    def write_overview(self) -> None:
        """For a run without trees."""
        self._finish_overview(Overview(self.survey))

    def write_trees(self, tally: dict[str, Any]) -> dict[str, Any]:
        """Writes the tables of trees and the views of them, and gives their part of the summary."""
        statistics, overview = TreeStatistics(tally["undisplaced_within"]), Overview(self.survey)
        sample = trees.no_trees()
        with self._writer(layout.TREES, sample) as append:
            for rows in self._row_groups("trees"):
                rows = trees.flag_outliers(rows, tally["outlier_limit"])
                append(rows)
                statistics.add(rows)
                overview.add_trees(rows, self.geobox.width)
                sample = thin(sample, rows)
        with self._writer(layout.TREE_SAMPLE, sample) as append:
            append(sample)

        duplicates = 0
        with self._writer(layout.DUPLICATE_TOPS, self._part("duplicates", self.chunks[0])) as append:
            for rows in self._row_groups("duplicates"):
                append(rows)
                duplicates += len(rows["x"])
        write_arrays(self.folder, layout.CLOSE_UP, self._part("close_up", tally["close_up"]), compress=True)
        self._finish_overview(overview)
        summary = statistics.summary()
        return summary | {"counts": summary["counts"] | {"duplicates": duplicates}}

    def write_biomass(self, grid: BiomassGrid, tch_model: tuple[float, float] | None) -> None:
        names = [name for name in BIOMASS_BANDS if tch_model or "agb_tch" not in name]
        bands = {
            name: ("float32", {"long_name": BIOMASS_BANDS[name].meaning, "units": BIOMASS_BANDS[name].units})
            for name in names
        }
        store = MapStore.create(self.work / "biomass.zarr", grid.geobox, bands, _BIOMASS_CHUNK)
        cells = np.array([grid.cells_over(chunk) for chunk in self.chunks])
        for part in Window(0, grid.geobox.height, 0, grid.geobox.width).tiles(_BIOMASS_CHUNK):
            top, bottom, left, right = cells.T
            touching = (top < part.bottom) & (bottom > part.top) & (left < part.right) & (right > part.left)
            chunks = [self.chunks[index] for index in np.flatnonzero(touching)]
            sums = ((chunk, self._part("biomass", chunk)["sums"]) for chunk in chunks)
            for name, band in grid.bands(part, sums, tch_model).items():
                store.write(name, part, band)
        store_to_cog(store, names, self.folder, layout.BIOMASS)

    def _each(self, read: Callable[[Window], Any]) -> Iterator[tuple[Window, Any]]:
        """Each chunk with a small file of its own. Object storage is asked for several at once."""
        with ThreadPoolExecutor(1 if self.work.is_local else 16) as pool:
            yield from zip(self.chunks, pool.map(read, self.chunks), strict=True)

    def _part(self, kind: str, chunk: Window) -> trees.Table:
        return read_arrays(self.work, f"{kind}/{chunk_name(chunk)}")

    def _row_groups(self, kind: str) -> Iterator[trees.Table]:
        """The rows of all chunks, in the order of their ids."""
        waiting: list[trees.Table] = []
        for _, chunks in groupby(self.chunks, lambda chunk: chunk.top):
            rows = trees.merge_rows(waiting + [self._part(kind, chunk) for chunk in chunks])
            whole = len(rows["x"]) // ROW_GROUP * ROW_GROUP
            for start in range(0, whole, ROW_GROUP):
                yield {name: column[start : start + ROW_GROUP] for name, column in rows.items()}
            waiting = [{name: column[whole:].copy() for name, column in rows.items()}]
        yield from (rows for rows in waiting if len(rows["x"]))

    def _writer(self, name: str, like: trees.Table) -> Any:
        labels = {"status": [status.name for status in Status]} if "status" in like else {}
        return point_writer(self.folder, name, like, proj_crs(self.geobox), labels)

    def _finish_overview(self, overview: Overview) -> None:
        for chunk, samples in self._each(partial(self._part, "overview")):
            overview.add_samples(chunk, samples)
        write_arrays(self.folder, layout.OVERVIEW, overview.layers | {"stride": overview.stride})
