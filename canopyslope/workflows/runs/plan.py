"""What a run will make, and in which pieces."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import numpy as np

from canopyslope import __version__
from canopyslope.engine.patches.layers import LAYERS, Needs, choose_layers
from canopyslope.engine.patches.study import Study
from canopyslope.errors import InputError
from canopyslope.grid import Window
from canopyslope.results.biomass_grid import BiomassGrid
from canopyslope.results.folder import RunFolder
from canopyslope.results.overview import Overview
from canopyslope.settings import check_choice

# A batch is one Dask graph. Its border is decoded twice, so it is large; and Dask holds a front of chunks
# across it in memory, so it is narrow.
BATCH_SHAPE = (16_384, 8192)  # cells
BATCH_CHUNKS = 32
_BYTES_PER_CELL = 150  # of a patch and its halo, at the height of the work on it


@dataclass(frozen=True)
class Plan:
    study: Study
    layers: list[str]
    formats: list[str]
    #: None for a run without trees.
    biomass_grid: BiomassGrid | None

    @classmethod
    def make(
        cls, study: Study, layers: str | Iterable[str], formats: str | Iterable[str], no_trees: bool
    ) -> Plan:
        formats = sorted(set(formats.split(",") if isinstance(formats, str) else formats))
        for name in formats or [""]:
            check_choice("--format", name, ["zarr", "cog"])
        available = min(study.available, Needs.DSM) if no_trees else study.available
        for name in "crowns", "ortho":
            if getattr(study.settings, name) is not None and available < Needs.CROWNS:
                raise InputError(
                    f"--{name} needs a DSM and trees. Give --dsm or --chm, and leave out --no-trees."
                )
        grid = BiomassGrid(study.coverage, study.settings.biomass_cell) if available == Needs.CROWNS else None
        plan = cls(study, choose_layers(layers, available), formats, grid)
        if not plan.chunks:
            raise InputError(
                "The survey has no tile within --bounds or --within. Give some that overlap its tiles."
            )
        return plan

    @property
    def with_trees(self) -> bool:
        return self.biomass_grid is not None

    @property
    def needs(self) -> Needs:
        return Needs.CROWNS if self.with_trees else max(LAYERS[name].needs for name in self.layers)

    @cached_property
    def chunk_size(self) -> int:
        return self.study.chunk_size(self.needs)

    @property
    def bytes_per_task(self) -> int:
        sides = np.minimum(self.chunk_size, self.study.coverage.window.shape) + 2 * np.array(
            self.study.halo(self.needs)
        )
        return _BYTES_PER_CELL * int(sides.prod())

    @cached_property
    def chunks(self) -> list[Window]:
        """Those that may hold data, from north to south and west to east."""
        return sorted(self.study.coverage.window.occupied(self.chunk_size, self.study.has_data))

    @cached_property
    def overview(self) -> Overview:
        return Overview.covering(self.study.coverage.window, self.study.has_data)

    def batches(self) -> Iterator[Window]:
        """Blocks of whole chunks, of about equal size."""
        window, size = self.study.coverage.window, self.chunk_size

        def spans(start: int, stop: int, longest: int) -> Iterable[tuple[int, int]]:
            chunks = -(-(stop - start) // size)
            count = -(-chunks // min(max(longest // size, 2), BATCH_CHUNKS))
            return pairwise(min(start + size * (chunks * index // count), stop) for index in range(count + 1))

        rows, cols = spans(*window[:2], BATCH_SHAPE[0]), spans(*window[2:], BATCH_SHAPE[1])
        batches = (Window(*row, *col) for row, col in product(rows, cols))
        return filter(self.study.has_data, batches)

    @cached_property
    def manifest(self) -> dict[str, Any]:
        """Two runs with the same manifest write the same files."""
        options = {"layers": self.layers, "format": self.formats, "no_trees": not self.with_trees}
        # An input is known by its fingerprint, however its path was typed.
        inputs = self.study.coverage.attrs["inputs"]
        inputs = {name: {k: v for k, v in entry.items() if k != "sources"} for name, entry in inputs.items()}
        return {
            "settings": vars(self.study.settings) | {"allometry": self.study.allometry.name} | options,
            "inputs": inputs,
            "chunk_size": self.chunk_size,
            "version": __version__,
        }

    @property
    def products(self) -> list[str]:
        names = [RunFolder.REPORT, RunFolder.OVERVIEW]
        names += [RunFolder.MAPS] if "zarr" in self.formats else []
        names += [RunFolder.cog(name) for name in self.layers] if "cog" in self.formats else []
        names += RunFolder.OF_TREES if self.with_trees else []
        return names
