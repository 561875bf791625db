"""Decoded points, sorted by place and put on disk, from where any chunk can fetch just its own.

This is what lets a file be decoded once whatever its size and the order of its points, while memory follows
the chunk. A spool holds one slab: an index of 64 × 64 blocks for each kind of return (a layer), and then the points.
"""

from __future__ import annotations

import math
import os
import tempfile
import weakref
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from canopyslope.io.points.las import Role, Slab
from canopyslope.io.storage.folder import Folder
from canopyslope.methods.kernel import kernel
from canopyslope.methods.points import floor
from canopyslope.methods.points.gridding import CANDIDATES, GROUND, LAYERS, SURFACE, TOPS, Gridder
from canopyslope.methods.points.ground import FINEST, thinned
from canopyslope.methods.points.lattice import Box

_BLOCKS, _POINT_BYTES = 64, 12
#: In int32: each layer's box and the size of its blocks; and the number of each block's first point.
_HEAD, _INDEX = (len(LAYERS), 5), (len(LAYERS), _BLOCKS**2 + 1)
_HEAD_BYTES, _INDEX_BYTES = 4 * math.prod(_HEAD), 4 * math.prod(_INDEX)


def spool_slab(gridder: Gridder, slab: Slab, with_surface: bool = True) -> tuple[bytes, dict[str, int]]:
    """A spool of the slab's points that the methods need, and the counts of those that are left out."""
    returns, file, lattice = slab.returns(), slab.file, gridder.lattice
    points, strays = returns.on_lattice(lattice, file)
    void = np.bincount(returns.classes[returns.is_void], minlength=256)
    counts = {f"class {number}": int(void[number]) for number in file.dropped if void[number]}
    counts["strays"], kept = int(np.count_nonzero(strays & ~returns.is_void)), ~(returns.is_void | strays)
    layers = {GROUND: points.compress(kept & returns.is_ground, axis=0)}
    if file.role is Role.unclassified:
        layers[CANDIDATES] = thinned(lattice, points.compress(kept & returns.is_last, axis=0), FINEST, -1)
        layers[TOPS] = thinned(lattice, points.compress(kept, axis=0), floor.CELL, 1)
    if with_surface:
        kept &= returns.is_first if gridder.dsm_method in ("idw", "pitfree") else True
        layers[SURFACE] = points if kept.all() else points.compress(kept, axis=0)
    return pack(layers), counts


def spool_ground(gridder: Gridder, block: Box, spools: Iterable[Spool]) -> bytes:
    """A spool of the ground that the filter finds in one of its blocks."""
    ground = gridder.filtered(partial(gather, spools), block)
    return pack({GROUND: ground.compress(block.has(ground), axis=0)})


def pack(layers: dict[int, np.ndarray]) -> bytes:
    """The bytes of a spool that holds these layers."""
    head, index, parts, start = np.zeros(_HEAD, np.int32), np.zeros(_INDEX, np.int32), [], 0
    for layer, points in layers.items():
        if len(points):
            box = Box.around(points)
            block = -(-max(box.south - box.north, box.east - box.west) // _BLOCKS)
            ordered, starts = _sort_by_block(points, box.north, box.west, block)
            head[layer], index[layer] = (*box, block), starts + start
            parts.append(ordered.data)
            start += len(points)
    return b"".join([head.data, index.data, *parts])


class Spool:
    def __init__(self, folder: Folder, name: str) -> None:
        self.folder, self.name = folder, name

    @cached_property
    def _head(self) -> list[list[int]]:
        """Read once, and then sent along to the workers."""
        return np.frombuffer(self.folder.read(self.name, 0, _HEAD_BYTES), np.int32).reshape(_HEAD).tolist()

    def boxes(self) -> list[Box | None]:
        """The box around each layer's points; None for an empty layer."""
        return [Box(*edges) if block else None for *edges, block in self._head]

    def read(self, layer: int, box: Box) -> list[bytes]:
        """The layer's points in the blocks that the box touches."""
        own, block = self.boxes()[layer], self._head[layer][4]
        if not own or not own.meets(box):
            return []
        rows, cols = _blocks(box[:2], own.north, block), _blocks(box[2:], own.west, block)
        first, last = (
            _HEAD_BYTES + 4 * (layer * _INDEX[1] + row * _BLOCKS) for row in (rows.start, rows.stop)
        )
        starts = np.frombuffer(self.folder.read(self.name, first, last + 4), np.int32).astype(np.int64)
        places = (_HEAD_BYTES + _INDEX_BYTES + starts * _POINT_BYTES).tolist()
        ranges = [
            (places[at + cols.start], places[at + cols.stop]) for at in range(0, len(starts) - 1, _BLOCKS)
        ]
        return self.folder.read_ranges(self.name, ranges)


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
    content = bytearray().join(part for spool in spools for part in spool.read(layer, box))
    return _inside(np.frombuffer(content, np.int32).reshape(-1, 3), *box)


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
    """The points in the box, moved to the front of their array."""
    count = 0
    for i in range(len(points)):
        for axis in range(3):
            points[count, axis] = points[i, axis]
        count += west <= points[i, 0] < east and north <= points[i, 1] < south
    return points[:count]
