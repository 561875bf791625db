"""Decoded points, sorted by place and put on disk, from where any chunk can fetch just its own.

This is what lets a file be decoded once whatever its size and the order of its points, while memory follows
the chunk. A spool holds one slab: for each kind of return (a layer), an index of up to 64 × 64 blocks and the points.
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

_MOST_BLOCKS, _BLOCK_POINTS, _POINT_BYTES = 64, 256, 12  # along a side; to a block, at least; and of a point
#: In int32, for each layer: its box, the size of its blocks, their count along a side, and where its index starts.
_HEAD = len(LAYERS), 7
_HEAD_BYTES = 4 * math.prod(_HEAD)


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
    head, parts, place = np.zeros(_HEAD, np.int32), [], _HEAD_BYTES
    for layer, points in layers.items():
        if len(points):
            box, side = Box.around(points), min(math.isqrt(len(points) // _BLOCK_POINTS) + 1, _MOST_BLOCKS)
            block = -(-max(box.south - box.north, box.east - box.west) // side)
            ordered, starts = _sort_by_block(points, box.north, box.west, block, side)
            head[layer] = *box, block, side, place
            parts += [starts.data, ordered.data]
            place += starts.nbytes + ordered.nbytes
    return b"".join([head.data, *parts])


class Spool:
    def __init__(self, folder: Folder, name: str) -> None:
        self.folder, self.name = folder, name

    @cached_property
    def _head(self) -> list[list[int]]:
        """Read once, and then sent along to the workers."""
        return np.frombuffer(self.folder.read(self.name, 0, _HEAD_BYTES), np.int32).reshape(_HEAD).tolist()

    def boxes(self) -> list[Box | None]:
        """The box around each layer's points; None for an empty layer."""
        return [Box(*edges) if block else None for *edges, block, _, _ in self._head]

    def read(self, layer: int, box: Box) -> list[bytes]:
        """The layer's points in the blocks that the box touches."""
        own, (block, side, index) = self.boxes()[layer], self._head[layer][4:]
        if not own or not own.meets(box):
            return []
        rows, cols = _blocks(box[:2], own.north, block, side), _blocks(box[2:], own.west, block, side)
        entries = self.folder.read(
            self.name, index + 4 * rows.start * side, index + 4 * (rows.stop * side + 1)
        )
        places = (index + 4 * (side**2 + 1) + np.frombuffer(entries, np.int32) * _POINT_BYTES).tolist()
        ranges = [
            (places[row + cols.start], places[row + cols.stop]) for row in range(0, len(rows) * side, side)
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


def _blocks(span: tuple[int, ...], origin: int, block: int, side: int) -> range:
    return range(max((span[0] - origin) // block, 0), min(-((origin - span[1]) // block), side))


@kernel
def _sort_by_block(
    points: np.ndarray, north: int, west: int, block: int, side: int
) -> tuple[np.ndarray, np.ndarray]:
    keys, starts = np.empty(len(points), np.int32), np.zeros(side**2 + 1, np.int32)
    for i in range(len(points)):
        keys[i] = (points[i, 1] - north) // block * side + (points[i, 0] - west) // block
        starts[keys[i] + 1] += 1
    for key in range(side**2):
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
