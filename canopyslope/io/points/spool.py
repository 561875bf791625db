"""Decoded points, sorted by place and put on disk, from where any chunk can fetch just its own.

This is what lets a file be decoded once whatever its size and the order of its points, while memory follows
the chunk. A spool holds one slab: an index of 64 × 64 blocks for each kind of return (a layer), and then the points.
"""

from __future__ import annotations

import os
import tempfile
import weakref
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from canopyslope.io.points.las import Role, Slab
from canopyslope.io.storage.folder import Folder
from canopyslope.methods.kernel import kernel
from canopyslope.methods.points.gridding import CANDIDATES, Gridder
from canopyslope.methods.points.ground import find_ground, thinned, with_margin
from canopyslope.methods.points.lattice import Box, Lattice

_BLOCKS, _POINT_BYTES = 64, 12
_INDEX = np.dtype([("box", "<i4", 4), ("block", "<i4"), ("starts", "<i4", _BLOCKS**2 + 1)])
_INDEX_BYTES = 3 * _INDEX.itemsize
NO_POINTS = np.empty((0, 3), np.int32)


def spool_slab(gridder: Gridder, slab: Slab, with_surface: bool = True) -> tuple[bytes, dict[str, int]]:
    """A spool of the slab's points that the methods need, and the counts of those that are left out."""
    returns, file, lattice = slab.returns(), slab.file, gridder.lattice
    points, strays = returns.on_lattice(lattice, file)
    counts = {f"class {c}": n for c in file.dropped if (n := int(np.count_nonzero(returns.classes == c)))}
    counts["strays"], kept = int(np.count_nonzero(strays & ~returns.is_void)), ~(returns.is_void | strays)
    ground, surface, candidates = points.compress(kept & returns.is_ground, axis=0), NO_POINTS, NO_POINTS
    if file.role is Role.unclassified:
        candidates = thinned(lattice, points.compress(kept & returns.is_last, axis=0))
    if with_surface:
        kept &= returns.is_first if gridder.dsm_method in ("idw", "pitfree") else True
        surface = points if kept.all() else points.compress(kept, axis=0)
    return pack(ground, surface, candidates), counts


def spool_ground(lattice: Lattice, block: Box, spools: Iterable[Spool]) -> bytes:
    """A spool of the ground that the filter finds in one of its blocks."""
    ground = find_ground(lattice, block, gather(spools, CANDIDATES, with_margin(lattice, block)))
    return pack(ground.compress(block.has(ground), axis=0))


def pack(ground: np.ndarray, surface: np.ndarray = NO_POINTS, candidates: np.ndarray = NO_POINTS) -> bytes:
    """The bytes of a spool that holds these layers."""
    index, parts, start = np.zeros(3, _INDEX), [], 0
    for layer, points in enumerate((ground, surface, candidates)):
        if len(points):
            box = Box.around(points)
            block = -(-max(box.south - box.north, box.east - box.west) // _BLOCKS)
            ordered, starts = _sort_by_block(points, box.north, box.west, block)
            index[layer] = box, block, starts + start
            parts.append(ordered.data)
            start += len(points)
    return b"".join([index.tobytes(), *parts])


class Spool:
    def __init__(self, folder: Folder, name: str) -> None:
        self.folder, self.name = folder, name

    def boxes(self) -> list[Box | None]:
        """The box around each layer's points; None for an empty layer."""
        with self.folder.open(self.name) as file:
            index = np.frombuffer(file.read(_INDEX_BYTES), _INDEX)
        return [Box(*entry["box"].tolist()) if entry["block"] else None for entry in index]

    def read(self, layer: int, box: Box) -> Iterable[np.ndarray]:
        with self.folder.open(self.name) as file:
            entry = np.frombuffer(file.read(_INDEX_BYTES), _INDEX)[layer]
            own, block, starts = Box(*entry["box"].tolist()), int(entry["block"]), entry["starts"]
            if not block or not own.meets(box):
                return
            rows, cols = _blocks(box[:2], own.north, block), _blocks(box[2:], own.west, block)
            for row in rows:
                first, last = int(starts[row * _BLOCKS + cols.start]), int(starts[row * _BLOCKS + cols.stop])
                file.seek(_INDEX_BYTES + first * _POINT_BYTES)
                content = file.read((last - first) * _POINT_BYTES)
                yield _inside(np.frombuffer(content, np.int32).reshape(-1, 3), *box)


class TemporarySpool(Spool):
    """A spool in a temporary file, which is deleted with this object, and copied when it is pickled."""

    def __init__(self, content: bytes) -> None:
        descriptor, path = tempfile.mkstemp(prefix="canopyslope-", suffix=".points")
        weakref.finalize(self, _remove, path, os.getpid())
        with open(descriptor, "wb") as file:
            file.write(content)
        super().__init__(*Folder.holding(path))

    def __reduce__(self) -> tuple[Any, ...]:
        return TemporarySpool, (self.folder.read(self.name),)


def gather(spools: Iterable[Spool], layer: int, box: Box) -> np.ndarray:
    """The layer's points in the box."""
    return np.concatenate([NO_POINTS, *(part for spool in spools for part in spool.read(layer, box))])


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked child only borrows the file
        with suppress(OSError):
            os.unlink(path)


def _blocks(span: tuple[int, ...], origin: int, block: int) -> range:
    return range(max((span[0] - origin) // block, 0), min(-((origin - span[1]) // block), _BLOCKS))


@kernel
def _sort_by_block(points: np.ndarray, north: int, west: int, block: int) -> tuple[np.ndarray, np.ndarray]:
    keys, starts = np.empty(len(points), np.int32), np.zeros(_BLOCKS**2 + 1, np.int32)
    for i in range(len(points)):
        keys[i] = (points[i, 1] - north) // block * _BLOCKS + (points[i, 0] - west) // block
        starts[keys[i] + 1] += 1
    for key in range(_BLOCKS**2):
        starts[key + 1] += starts[key]
    ordered, free = np.empty_like(points), starts.copy()
    for i in range(len(points)):
        for axis in range(3):
            ordered[free[keys[i]], axis] = points[i, axis]
        free[keys[i]] += 1
    return ordered, starts


@kernel
def _inside(points: np.ndarray, north: int, south: int, west: int, east: int) -> np.ndarray:
    kept, count = np.empty((len(points), 3), np.int32), 0
    for i in range(len(points)):
        for axis in range(3):
            kept[count, axis] = points[i, axis]
        count += west <= points[i, 0] < east and north <= points[i, 1] < south
    return kept[:count]
