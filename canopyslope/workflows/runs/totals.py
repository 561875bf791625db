"""What the chunks of a run counted, added up."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from canopyslope.engine.patches.trees import Table
from canopyslope.grid import Window
from canopyslope.io.storage.folder import Folder
from canopyslope.io.writers.parquet import read_arrays
from canopyslope.methods.cells.sums import PER_UNIT
from canopyslope.workflows.runs.chunk import chunk_name


@dataclass
class Totals:
    """Nothing in it depends on the order in which its parts are added."""

    counts: Counter[str] = field(default_factory=Counter)
    sums: dict[str, np.ndarray] = field(default_factory=dict)
    maxima: dict[str, float] = field(default_factory=dict)
    #: Each chunk's part of the overview and, in a run with trees, what it says of them.
    views: list[Table] = field(default_factory=list)
    of_trees: dict[Window, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def read(cls, work: Folder, chunks: Sequence[Window]) -> Totals:
        def one(chunk: Window) -> Totals:
            record = work.read_json(f"done/{chunk_name(chunk)}")
            view = read_arrays(work, f"overview/{chunk_name(chunk)}")
            counts, sums, maxima = (record.pop(key) for key in ("counts", "sums", "maxima"))
            return cls(counts, sums, maxima, [view], {chunk: record} if record else {})

        return cls.total(map(one, chunks))

    @classmethod
    def total(cls, parts: Iterable[Totals]) -> Totals:
        whole = cls()
        for part in parts:
            whole.counts.update(part.counts)
            for name, terms in part.sums.items():
                whole.sums[name] = whole.sums.get(name, 0) + np.array(terms)
            for name, largest in part.maxima.items():
                whole.maxima[name] = np.fmax(whole.maxima.get(name, np.nan), np.float64(largest))
            whole.views += part.views
            whole.of_trees |= part.of_trees
        return whole

    @property
    def layers(self) -> dict[str, dict[str, Any]]:
        def describe(name: str, total: int, count: int | None = None) -> dict[str, Any]:
            if count is None:
                return {"cells": total}
            return {
                "cells": count,
                "mean": total / PER_UNIT / count if count else None,
                "max": self.maxima[name],
            }

        return {name: describe(name, *terms.tolist()) for name, terms in self.sums.items()}
