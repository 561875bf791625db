"""The one task of each chunk: all its layers, trees and sums, written by the worker that made them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from canopyslope.canopy.maps import layer_cells
from canopyslope.canopy.patch import Patch
from canopyslope.canopy.semivariogram import semivariance_sums
from canopyslope.canopy.trees import duplicate_tops, excess_sums, tree_rows
from canopyslope.coverage import Window
from canopyslope.kernels.sums import block_sums
from canopyslope.rasters.plausibility import count_symptoms
from canopyslope.results.biomass_grid import BiomassGrid
from canopyslope.results.overview import Overview, close_up
from canopyslope.storage.folder import Folder
from canopyslope.writers.parquet import write_arrays
from canopyslope.writers.zarr_store import MapStore


def chunk_name(window: Window) -> str:
    return f"{window.top}_{window.left}"


@dataclass(frozen=True)
class ChunkWriter:
    store: MapStore
    work: Folder
    survey: Window
    biomass_grid: BiomassGrid | None

    def __call__(self, box: np.ndarray) -> np.ndarray:
        """Every file is replaced whole and the same each time, so a chunk that is done twice does no harm."""
        patch: Patch = box[0, 0]
        tally = self._write_layers(patch) | {"counts": self._count(patch)}
        self._write_part(
            "overview", patch, Overview(self.survey).sample(patch, self.biomass_grid is not None)
        )
        if self.biomass_grid is not None:
            tally |= self._write_trees(patch, self.biomass_grid)
        self.work.write_json(f"done/{chunk_name(patch.window)}", tally)  # last: this commits the chunk
        return np.ones((1, 1), bool)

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
        if "dsm" not in patch.block.cells:
            return count_symptoms(patch.trim(patch.dtm), None)
        symptoms = count_symptoms(patch.trim(patch.dtm), patch.trim(patch.block.cells["dsm"]))
        return symptoms | {"spikes": int(np.count_nonzero(patch.trim(patch.spike)))}

    def _write_trees(self, patch: Patch, grid: BiomassGrid) -> dict[str, Any]:
        trees = tree_rows(patch)
        merit, view = close_up(patch, trees)
        self._write_part("trees", patch, trees)
        self._write_part("duplicates", patch, duplicate_tops(patch))
        self._write_part("biomass", patch, {"sums": grid.chunk_sums(patch, trees)})
        self._write_part("close_up", patch, view)
        tally = {"excess": excess_sums(trees), "close_up": [merit, -view.get("tree_id", 0)]}
        texture = patch.detector.texture(patch.chm)
        return tally if texture is None else tally | {"semivariance": semivariance_sums(texture, patch.core)}

    def _write_part(self, kind: str, patch: Patch, arrays: dict[str, np.ndarray]) -> None:
        write_arrays(self.work, f"{kind}/{chunk_name(patch.window)}", arrays)
