"""The biomass map: coarse cells, summed chunk by chunk in whole numbers."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from affine import Affine
from odc.geo.geobox import GeoBox

from canopyslope.engine.patches.patch import Patch
from canopyslope.engine.patches.trees import Table
from canopyslope.errors import InputError
from canopyslope.grid import Window, metres_per_unit
from canopyslope.io.rasters.coverage import Coverage
from canopyslope.methods.cells.sums import PER_UNIT, block_sums
from canopyslope.methods.treetops.pairing import Status

# Each of these has a sum and a count in every coarse cell.
_QUANTITIES = ("tch", "tch_corrected", "mean_slope", "area_factor", "dv_mean", "agb", "agb_chm", "agb_plain")
LARGEST_CELL = 100_000.0  # m


class BiomassGrid:
    """Cells with edges on multiples of their size. A fine cell belongs to the one that holds its centre."""

    def __init__(self, coverage: Coverage, size: float) -> None:
        if size < max(coverage.cell_size):
            raise InputError(
                f"--biomass-cell {size:g} is smaller than the survey's cells of {max(coverage.cell_size):g} m. "
                "Give a larger one."
            )
        if size > LARGEST_CELL:
            raise InputError(f"--biomass-cell cannot be {size:g}. Give metres, up to {LARGEST_CELL:,.0f}.")
        self._fine, self._hectares = coverage.geobox.transform, size**2 / 10_000
        self._step = size / metres_per_unit(coverage.geobox)
        self._extent = self._covering(coverage.window)
        west, north = self._extent.left * self._step, -self._extent.top * self._step
        transform = Affine(self._step, 0, west, 0, -self._step, north)
        self.geobox = GeoBox(self._extent.shape, transform, coverage.geobox.crs)

    def cells_over(self, window: Window) -> Window:
        """The coarse cells that hold a window of fine ones."""
        return self._covering(window).relative_to(self._extent)

    def chunk_sums(self, patch: Patch, trees: Table, plain: Table) -> np.ndarray:
        """For the coarse cells over the chunk: quantity × (sum, count) × row × column."""
        coarse, window = self._covering(patch.window), patch.window
        rows, cols = self._holding(np.arange(*window[:2]), np.arange(*window[2:]))
        edges = (
            np.searchsorted(rows, np.arange(coarse.top, coarse.bottom + 1)),
            np.searchsorted(cols, np.arange(coarse.left, coarse.right + 1)),
        )
        layers = patch.trim(patch.chm), patch.chm_corrected, patch.theta.degrees, patch.theta.sec
        sums = [block_sums(np.ascontiguousarray(layer), *edges) for layer in layers]

        has_apex = trees["status"] != Status.unresolved
        for table, column, counted in (
            (trees, "dv", ~np.isnan(trees["dv"])),
            (trees, "agb", has_apex),
            (trees, "agb_chm", has_apex),
            (plain, "agb", slice(None)),
        ):
            rows, cols = self._holding(*np.divmod(table["tree_id"][counted] - 1, patch.site.columns))
            sums.append(np.zeros((2, *coarse.shape), np.int64))
            place = rows - coarse.top, cols - coarse.left
            np.add.at(sums[-1][0], place, np.rint(table[column][counted] * PER_UNIT).astype(np.int64))
            np.add.at(sums[-1][1], place, 1)
        return np.stack(sums)

    def bands(
        self, part: Window, chunks: Iterable[tuple[Window, np.ndarray]], tch_model: tuple[float, float] | None
    ) -> dict[str, np.ndarray]:
        """A part of the map, from the window and the sums of each chunk that touches it."""
        sums = np.zeros((len(_QUANTITIES), 2, *part.shape), np.int64)
        for window, chunk_sums in chunks:
            cells = self.cells_over(window)
            shared = cells.clipped_to(part)
            sums[..., *shared.relative_to(part).slices] += chunk_sums[..., *shared.relative_to(cells).slices]
        total = dict(zip(_QUANTITIES, sums[:, 0] / PER_UNIT, strict=True))
        count = dict(zip(_QUANTITIES, np.where(sums[:, 1] > 0, sums[:, 1], np.nan), strict=True))

        valid_fraction = count["tch"] / self._fine_cells_in(part)
        bands = {name: total[name] / 1000 / (valid_fraction * self._hectares) for name in _QUANTITIES[5:]}
        bands["agb_bias"] = bands["agb_chm"] - bands["agb"]
        bands |= {name: total[name] / count[name] for name in _QUANTITIES[:5]}
        bands |= {"tree_count": np.nan_to_num(count["agb"]), "valid_fraction": np.nan_to_num(valid_fraction)}
        if tch_model is not None:
            a, b = tch_model
            bands |= {f"agb_{name}": a * np.maximum(bands[name], 0) ** b for name in ("tch", "tch_corrected")}
        return {name: band.astype(np.float32) for name, band in bands.items()}

    def _holding(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coarse rows and columns, counted south and east from the origin of the CRS."""
        a = self._fine
        south, east = -(a.f + a.e * (rows + 0.5)), a.c + a.a * (cols + 0.5)
        # The nudge settles centres that lie on an edge, whichever way they were rounded.
        return np.floor(south / self._step + 1e-7).astype(int), np.floor(east / self._step + 1e-7).astype(int)

    def _covering(self, window: Window) -> Window:
        rows, cols = self._holding(np.subtract(window[:2], (0, 1)), np.subtract(window[2:], (0, 1)))
        return Window(int(rows[0]), int(rows[1]) + 1, int(cols[0]), int(cols[1]) + 1)

    def _fine_cells_in(self, part: Window) -> np.ndarray:
        """How many fine centres each coarse cell has room for, within the survey or beyond it."""
        a, step = self._fine, self._step
        south = (self._extent.top + np.array(part[:2])) * step
        east = (self._extent.left + np.array(part[2:])) * step
        spans = (south + a.f) / -a.e, (east - a.c) / a.a
        rows, cols = self._holding(*(np.arange(int(first) - 2, int(last) + 2) for first, last in spans))
        return np.outer(
            np.diff(np.searchsorted(rows, self._extent.top + np.arange(part.top, part.bottom + 1))),
            np.diff(np.searchsorted(cols, self._extent.left + np.arange(part.left, part.right + 1))),
        )
