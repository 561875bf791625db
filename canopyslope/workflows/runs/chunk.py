"""The one task of each chunk: all its layers, trees and sums, written by the worker that made them."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from canopyslope.engine.patches.maps import layer_cells
from canopyslope.engine.patches.patch import Patch
from canopyslope.engine.patches.trees import duplicate_tops, excess_sums, plain_rows, tree_rows
from canopyslope.grid import Window
from canopyslope.io.rasters.checks.gaps import count_voids
from canopyslope.io.rasters.checks.plausibility import count_slopes, count_symptoms
from canopyslope.io.storage.folder import Folder, plain_json
from canopyslope.io.writers.parquet import write_arrays, write_records
from canopyslope.io.writers.zarr_store import MapStore
from canopyslope.methods.cells.sums import block_sums
from canopyslope.methods.treetops.morphological import semivariance_sums
from canopyslope.results.biomass_grid import BiomassGrid
from canopyslope.results.overview import Overview, close_up

BAND = (
    16  # rows; the trees of a chunk are counted in such bands of the survey's grid, for the join to plan by
)


def chunk_name(window: Window) -> str:
    return f"{window.top}_{window.left}"


@dataclass(frozen=True)
class ChunkWriter:
    store: MapStore
    work: Folder
    survey: Window
    overview: Overview
    biomass_grid: BiomassGrid | None

    def __call__(self, whole: Patch) -> None:
        """Every file is replaced whole and the same each time, so a chunk that is done twice does no harm."""
        chunk, patch = whole.window, whole.around_data()
        totals = self._write_layers(patch) | {"counts": self._count(patch)}
        if self.biomass_grid is None:
            write_arrays(
                self.work, f"overview/{chunk_name(chunk)}", self.overview.of_chunk(patch, None, None)
            )
        else:
            totals |= self._write_trees(chunk_name(chunk), patch, self.biomass_grid)
        self.work.write(
            f"done/{chunk_name(chunk)}", json.dumps(plain_json(totals)).encode()
        )  # this commits it

    def _write_layers(self, patch: Patch) -> dict[str, Any]:
        sums: dict[str, Any] = {}
        maxima = {}
        whole = [np.array([0, size]) for size in patch.window.shape]
        for name, dtype in self.store.dtypes.items():
            cells = layer_cells(patch, name, dtype)
            self.store.write(name, patch.window.relative_to(self.survey), cells)
            if dtype.kind == "f":
                sums[name], maxima[name] = block_sums(cells, *whole).ravel(), np.fmax.reduce(cells, axis=None)
            else:
                sums[name] = [np.count_nonzero(cells)]
        return {"sums": sums, "maxima": maxima}

    def _count(self, patch: Patch) -> dict[str, int]:
        slopes = count_slopes(patch.trim(patch.slope))
        if "voids" in patch.block.cells:
            slopes |= count_voids(patch.trim(patch.block.cells["voids"]))
        if "dsm" not in patch.block.cells:
            return slopes | count_symptoms(patch.trim(patch.dtm), None)
        symptoms = slopes | count_symptoms(patch.trim(patch.dtm), patch.trim(patch.block.cells["dsm"]))
        if "ortho" in patch.block.cells:
            unseen = np.isnan(patch.trim(patch.block.cells["ortho"])) & ~np.isnan(patch.trim(patch.chm))
            symptoms["unseen"] = int(np.count_nonzero(unseen))
        return symptoms | {"spikes": int(np.count_nonzero(patch.trim(patch.spike)))}

    def _write_trees(self, name: str, patch: Patch, grid: BiomassGrid) -> dict[str, Any]:
        trees, plain = tree_rows(patch), plain_rows(patch)
        merit, view = close_up(patch, trees)
        biomass = {"window": np.array(patch.window), "sums": grid.chunk_sums(patch, trees, plain)}
        write_arrays(self.work, f"biomass/{name}", biomass)
        write_arrays(self.work, f"overview/{name}", self.overview.of_chunk(patch, trees, plain))
        write_arrays(self.work, f"close_up/{name}", view)
        tables = {}
        for kind, rows in {"trees": trees, "plain": plain, "duplicates": duplicate_tops(patch)}.items():
            write_records(self.work, f"{kind}/{name}", rows)
            bands = np.unique((rows["tree_id"] - 1) // patch.site.columns // BAND, return_counts=True)
            tables[kind] = {"dtypes": {key: column.dtype.str for key, column in rows.items()}, "bands": bands}
        totals = {
            "tables": tables,
            "excess": excess_sums(trees),
            "close_up": [merit, -view.get("tree_id", 0)],
        }
        texture = patch.detector.texture(patch.chm)
        if texture is not None:
            texture = np.where(patch.block.cells.get("mask", 1) > 0, texture, np.float32(np.nan))
            totals["semivariance"] = semivariance_sums(texture, patch.core)
        return totals
