"""One LAS or LAZ file: its header, checked against the file, and its returns."""

from __future__ import annotations

import math
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto
from importlib.util import find_spec
from typing import IO, Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
from pyproj import CRS

from canopyslope.errors import InputError, redact
from canopyslope.io.points.georeference import georeference
from canopyslope.io.rasters.grids import reproject
from canopyslope.io.storage.archives import local_version, open_local
from canopyslope.io.storage.folder import is_url
from canopyslope.methods.points.lattice import Bounds, Box, Lattice

GROUND, NOISE = 2, (7, 18)
#: Points to a task. LAZ is compressed in chunks, nearly always of 50,000, so this many end with a chunk.
SLAB_SIZE = 2_000_000
_REFETCH = "Copy or export it again."


class Role(Enum):
    """Where the ground under a file's points comes from."""

    classified = auto()  # its class 2, if it has any
    unclassified = auto()  # the ground filter
    ground = auto()  # all of the file
    canopy = auto()  # other files


class Returns(NamedTuple):
    #: Rows of X, Y and Z as they are stored; the scales and offsets lead to map units and metres.
    raw: np.ndarray
    scales: np.ndarray
    offsets: np.ndarray
    classes: np.ndarray
    is_ground: np.ndarray
    is_first: np.ndarray
    is_last: np.ndarray
    #: Noise, withheld, or of a class that is dropped.
    is_void: np.ndarray

    @classmethod
    def from_records(cls, records: Any, file: LasFile) -> Returns:
        # Every point format begins with X, Y and Z, and one copy of all three is the fastest way to them.
        leading = np.dtype({"names": ["xyz"], "formats": ["V12"], "itemsize": records.array.itemsize})
        raw = records.array.view(leading)["xyz"].copy().view("<i4").reshape(-1, 3)
        classes, units = np.ascontiguousarray(records.classification), np.array([1, 1, file.height_unit])
        scales, offsets = records.scales * units, records.offsets * units
        if file.reprojection and len(raw):
            x, y = (raw[:, :2] * scales[:2] + offsets[:2]).T
            places = np.column_stack(reproject(x, y, *file.reprojection))
            scales[:2], offsets[:2] = 0.001, file.bounds[:2]
            raw[:, :2] = np.clip(np.nan_to_num(np.rint((places - offsets[:2]) / 0.001)), -(2**31), 2**31 - 1)
        is_void = np.isin(np.arange(256), [*NOISE, *file.dropped]).take(classes)
        is_void |= np.asarray(records.withheld) != 0
        is_ground = (classes == GROUND) & (file.role is Role.classified) | (file.role is Role.ground)
        number = np.asarray(records.return_number)  # 0 in files that do not number their returns
        is_last = (number >= np.asarray(records.number_of_returns)) | (number == 0)
        return cls(raw, scales, offsets, classes, is_ground, number <= 1, is_last, is_void)

    def only(self, kept: np.ndarray) -> Returns:
        flags = (flags[kept] for flags in self[3:])
        return Returns(self.raw.compress(kept, axis=0), self.scales, self.offsets, *flags)

    def on_lattice(self, lattice: Lattice, file: LasFile) -> tuple[np.ndarray, np.ndarray]:
        """The points in steps, and whether each is a stray, which lies outside the file's bounds."""
        points, strays = lattice.place(self.raw, self.scales, self.offsets), np.zeros(len(self.raw), bool)
        if len(points):
            box, claimed = Box.around(points), lattice.box(lattice.window(file.bounds)).grown(lattice.steps)
            if not claimed.holds(box):
                strays = ~claimed.has(points)
                if not file.parts and (strays & ~self.is_void).any():
                    raise InputError(
                        f"{file} has points outside the bounds in its header, by which the work is planned. "
                        "Repair the header (lasinfo -repair, or pdal translate), or copy the file again."
                    )
            if not lattice.box(lattice.whole).holds(box):
                lattice.move_inside(points)
        return points, strays

    @property
    def xyz(self) -> np.ndarray:
        return self.raw * self.scales + self.offsets


@dataclass(frozen=True)
class LasFile:
    path: str
    count: int
    pulses: int
    bounds: Bounds
    lowest: float  # in the file's unit
    crs: CRS | None = field(compare=False)
    #: Metres in a unit of height; None until the cloud has settled it, if the file does not say.
    height_unit: float | None
    #: Changes when the file does.
    stamp: str
    point_format: int
    role: Role = Role.classified
    dropped: tuple[int, ...] = ()
    #: From the file's CRS to one whose metres are those of the ground, in which `bounds` then are.
    reprojection: tuple[str, str] | None = None
    #: Where the header's bounds mislead: the boxes that hold the points, and the share of them that is covered.
    parts: tuple[Bounds, ...] = ()
    covered: float = 1.0

    def __str__(self) -> str:
        return redact(self.path)

    @classmethod
    def from_header(cls, path: str) -> LasFile:
        stream, version = _open(path)
        with stream, _naming_damage(path):
            size = stream.seek(0, os.SEEK_END)
            header = _checked_header(stream, size, redact(path))
        (west, south, lowest), (east, north, _) = header.mins.tolist(), header.maxs.tolist()
        count, pulses = header.point_count, int(header.number_of_points_by_return[0])
        pulses = pulses if 0 < pulses <= count else count
        bounds, stamp = (west, south, east, north), f"{size} {version}"
        return cls(path, count, pulses, bounds, lowest, *georeference(header), stamp, header.point_format.id)

    def slabs(self) -> list[Slab]:
        starts = range(0, self.count, SLAB_SIZE)
        return [Slab(self, start, min(SLAB_SIZE, self.count - start)) for start in starts]

    def record(self, user: bytes, number: int) -> bytes:
        """The content of a variable-length record as it is stored, which laspy does not keep."""
        with _open(self.path)[0] as stream:
            return next((stream.read(size) for size in seek_record(stream, user, number)), b"")

    def header(self) -> Any:
        """laspy's header, with the extended records."""
        import laspy

        with _open(self.path)[0] as stream:
            return laspy.LasHeader.read_from(stream, read_evlrs=True)


@dataclass(frozen=True)
class Slab:
    """A run of consecutive points of one file."""

    file: LasFile
    start: int
    count: int

    def returns(self) -> Returns:
        """The slab's returns, noise and dropped classes included."""
        from laspy import DecompressionSelection as Fields

        needed = Fields.base() | Fields.Z | Fields.CLASSIFICATION | Fields.FLAGS
        return Returns.from_records(self.records(needed.to_lazrs()), self.file)

    def records(self, fields: Any = None) -> Any:
        """laspy's point records. In LAZ of formats 6 to 10, only the `fields` need be decoded."""
        import laspy

        with _open(self.file.path)[0] as stream, _naming_damage(self.file.path):
            header = laspy.LasHeader.read_from(stream)
            if header.are_points_compressed:
                content = self._decompressed(stream, header, fields)
            else:
                stream.seek(header.offset_to_point_data + self.start * header.point_format.size)
                content = stream.read(self.count * header.point_format.size)
            array = np.frombuffer(content, header.point_format.dtype(), self.count)
        return laspy.ScaleAwarePointRecord(array, header.point_format, header.scales, header.offsets)

    def _decompressed(self, stream: IO[bytes], header: Any, fields: Any) -> Any:
        """The records' bytes, from whole chunks: lazrs's `seek` goes astray among COPC's, of unequal size."""
        import lazrs

        totals = np.cumsum([(0, 0), *_chunks(stream, header)], axis=0)
        totals[:, 0] = np.minimum(totals[:, 0], header.point_count)
        first = np.searchsorted(totals[:, 0], self.start, side="right") - 1
        totals = totals[first : np.searchsorted(totals[:, 0], self.start + self.count) + 1]
        (skipped, position), (points, length) = totals[0].tolist(), (totals[-1] - totals[0]).tolist()
        table = [(count, size) for count, size in np.diff(totals, axis=0).tolist()]
        stream.seek(header.offset_to_point_data + 8 + position)
        content = np.zeros(points * header.point_format.size, np.uint8)
        lazrs.decompress_points_with_chunk_table(
            stream.read(length), _compression(header), content, table, fields
        )
        return content[(self.start - skipped) * header.point_format.size :]


def seek_record(stream: IO[bytes], user: bytes, number: int) -> Iterator[int]:
    """Moves to the content of each such variable-length record, and gives its size."""
    position = _number_at(stream, 94, "<H")
    for _ in range(_number_at(stream, 100, "<I")):
        stream.seek(position)
        owner, kind, size = struct.unpack("<2x16sHH32x", stream.read(54))
        if (owner.rstrip(b"\0"), kind) == (user, number):
            yield size
        position += 54 + size


def require_laspy() -> None:
    if not (find_spec("laspy") and find_spec("lazrs")):
        raise InputError(
            'Point clouds need the extra "points", which is not installed. '
            'In your clone of canopyslope, run: pip install ".[points]"'
        )


def _open(path: str) -> tuple[IO[bytes], object]:
    """The file, and something that changes when it is written again."""
    if is_url(path):
        from canopyslope.io.storage.download import open_url

        return open_url(path)
    try:
        return open_local(path), local_version(path)[1]
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from error


@contextmanager
def _naming_damage(path: str) -> Iterator[None]:
    from laspy import LaspyException
    from lazrs import LazrsError

    try:
        yield
    except InputError:
        raise
    except BaseException as error:
        # A panic in lazrs is no Exception, and its class cannot be imported.
        damage = LaspyException, LazrsError, ValueError, struct.error, BadZipFile, zlib.error
        if not isinstance(error, damage) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{redact(path)} is truncated or damaged, or its header claims more points than it holds "
            f"({error}). {_REFETCH}"
        ) from error


def _checked_header(stream: IO[bytes], size: int, name: str) -> Any:
    """laspy's header, its counts checked against the file's size, since readers allocate what it claims."""
    import laspy

    truncated = InputError(f"{name} is truncated: it ends before all that its header announces. {_REFETCH}")
    stream.seek(0)
    start = stream.read(104)
    if not start.startswith(b"LASF"):
        kind = "is not a LAS or LAZ file" if size else "is an empty file, without even a header"
        raise InputError(f"{name} {kind}. Leave it out, or export it as LAS or LAZ.")
    points_start, records = struct.unpack_from("<II", start, 96)
    if not 54 * records <= points_start <= size:
        raise truncated
    stream.seek(0)
    header = laspy.LasHeader.read_from(stream)
    end = header.start_of_first_evlr if header.number_of_evlrs else size
    position = end
    for _ in range(header.number_of_evlrs):
        if position + 60 > size:
            raise truncated
        position += 60 + _number_at(stream, position + 20, "<Q")
    if position > size:
        raise truncated
    header.read_evlrs(stream)

    count = header.point_count
    if not count:
        if end - points_start > 1024:
            raise InputError(f"{name} holds points, but its header counts none. {_REFETCH}")
        return header
    if not header.are_points_compressed:
        room = (end - points_start) // header.point_format.size
    elif (room := _compressed_room(stream, header, size)) < 0:
        raise truncated
    if count > room:
        raise InputError(
            f"The header of {name} claims {count:,} points, but the file can hold only {room:,}, "
            f"so it is truncated or damaged. {_REFETCH}"
        )
    numbers = [*header.mins, *header.maxs, *header.scales, *header.offsets]
    if not (all(map(math.isfinite, numbers)) and header.scales.all() and all(header.mins <= header.maxs)):
        raise InputError(f"The header of {name} has impossible bounds or scales. {_REFETCH}")
    return header


def _number_at(stream: IO[bytes], position: int, layout: str) -> int:
    stream.seek(position)
    return struct.unpack(layout, stream.read(struct.calcsize(layout)))[0]


def _compressed_room(stream: IO[bytes], header: Any, size: int) -> int:
    """The most points that the chunks of a LAZ can hold; -1 if the table at their end is gone."""
    start = header.offset_to_point_data
    table = _number_at(stream, start, "<q")
    if table == -1:  # written to a pipe, which cannot go back to fill it in
        table = _number_at(stream, size - 8, "<q")
    if not start < table <= size - 8 or _number_at(stream, table + 4, "<I") > table - start:
        return -1
    return sum(points for points, _ in _chunks(stream, header))


def _chunks(stream: IO[bytes], header: Any) -> list[tuple[int, int]]:
    """The points and the bytes of each chunk. If all are of one size, the last is said to be full too."""
    import lazrs

    stream.seek(header.offset_to_point_data)
    return lazrs.read_chunk_table(stream, lazrs.LazVlr(_compression(header)))


def _compression(header: Any) -> bytes:
    return header.vlrs[header.vlrs.index("LasZipVlr")].record_data
