"""One LAS or LAZ file: what its header says, whether the file bears that out, and its returns."""

from __future__ import annotations

import math
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import IO, Any, NamedTuple

import numpy as np
from pyproj import CRS

from canopyslope.errors import InputError, redact
from canopyslope.points.georeference import georeference
from canopyslope.points.lattice import Bounds
from canopyslope.storage.folder import is_url

GROUND, NOISE = 2, (7, 18)
#: Points to a task. LAZ is compressed in chunks, nearly always of 50,000, so this many end with a chunk.
SLAB_SIZE = 2_000_000
_REFETCH = "Copy or export it again."


class Returns(NamedTuple):
    #: Rows of X, Y and Z as they are stored; the scales and offsets lead to map units and metres.
    raw: np.ndarray
    scales: np.ndarray
    offsets: np.ndarray
    is_ground: np.ndarray
    is_first: np.ndarray
    #: Noise, or withheld.
    is_void: np.ndarray

    @classmethod
    def from_records(cls, records: Any, file: LasFile) -> Returns:
        # Every point format begins with X, Y and Z, and one copy of all three is the fastest way to them.
        leading = np.dtype({"names": ["xyz"], "formats": ["V12"], "itemsize": records.array.itemsize})
        raw = records.array.view(leading)["xyz"].copy().view("<i4").reshape(-1, 3)
        classes, units = np.ascontiguousarray(records.classification), np.array([1, 1, file.height_unit])
        is_void = (classes == NOISE[0]) | (classes == NOISE[1]) | (np.asarray(records.withheld) != 0)
        is_first = np.asarray(records.return_number) <= 1  # 0 in files that do not number their returns
        return cls(raw, records.scales * units, records.offsets * units, classes == GROUND, is_first, is_void)

    def without_void(self) -> Returns:
        if not self.is_void.any():
            return self
        kept = ~self.is_void
        flags = (flag[kept] for flag in (self.is_ground, self.is_first, self.is_void))
        return Returns(self.raw.compress(kept, axis=0), self.scales, self.offsets, *flags)


@dataclass(frozen=True)
class LasFile:
    path: str
    count: int
    pulses: int
    bounds: Bounds
    lowest: float  # in the file's unit
    crs: CRS | None
    #: Metres in a unit of height; None until the cloud has settled it, if the file does not say.
    height_unit: float | None
    #: Changes when the file does.
    stamp: str

    def __str__(self) -> str:
        return redact(self.path)

    @classmethod
    def from_header(cls, path: str) -> LasFile:
        stream, version = _open(path)
        with stream, _blaming(path):
            size = stream.seek(0, os.SEEK_END)
            header = _checked_header(stream, size, redact(path))
        (west, south, lowest), (east, north, _) = header.mins.tolist(), header.maxs.tolist()
        count, pulses = header.point_count, int(header.number_of_points_by_return[0])
        pulses = pulses if 0 < pulses <= count else count
        bounds, stamp = (west, south, east, north), f"{size} {version}"
        return cls(path, count, pulses, bounds, lowest, *georeference(header), stamp)

    def slabs(self) -> list[Slab]:
        starts = range(0, self.count, SLAB_SIZE)
        return [Slab(self, start, min(SLAB_SIZE, self.count - start)) for start in starts]

    def header(self) -> Any:
        """laspy's, with the extended records."""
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
        """Those that are neither noise nor withheld."""
        from laspy import DecompressionSelection as Fields

        needed = Fields.base() | Fields.Z | Fields.CLASSIFICATION | Fields.FLAGS
        return Returns.from_records(self.records(needed.to_lazrs()), self.file).without_void()

    def records(self, fields: Any = None) -> Any:
        """laspy's point records. In LAZ of formats 6 to 10, only the `fields` need be decoded."""
        import laspy

        with _open(self.file.path)[0] as stream, _blaming(self.file.path):
            header = laspy.LasHeader.read_from(stream)
            if header.are_points_compressed:
                content = self._decompressed(stream, header, fields)
            else:
                stream.seek(header.offset_to_point_data + self.start * header.point_format.size)
                content = stream.read(self.count * header.point_format.size)
            array = np.frombuffer(content, header.point_format.dtype(), self.count)
        return laspy.ScaleAwarePointRecord(array, header.point_format, header.scales, header.offsets)

    def _decompressed(self, stream: IO[bytes], header: Any, fields: Any) -> Any:
        """Whole chunks, on lazrs's own threads. Its `seek` goes astray among COPC's chunks of unequal size."""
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


def require_laspy() -> None:
    if not (find_spec("laspy") and find_spec("lazrs")):
        raise InputError(
            'Point clouds need the extra "points", which is not installed. '
            'In your clone of canopyslope, run: pip install ".[points]"'
        )


def _open(path: str) -> tuple[IO[bytes], object]:
    """The file, and something that changes when it is written again."""
    if is_url(path):
        from canopyslope.points.download import open_url

        return open_url(path)
    try:
        return open(path, "rb"), os.stat(path).st_mtime_ns
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from error


@contextmanager
def _blaming(path: str) -> Iterator[None]:
    from laspy import LaspyException
    from lazrs import LazrsError

    try:
        yield
    except InputError:
        raise
    except BaseException as error:
        # A panic in lazrs is no Exception, and its class cannot be imported.
        panic = type(error).__name__ == "PanicException"
        if not (panic or isinstance(error, LaspyException | LazrsError | ValueError | struct.error)):
            raise
        raise InputError(
            f"{redact(path)} is truncated or damaged, or its header claims more points than it holds "
            f"({error}). {_REFETCH}"
        ) from error


def _checked_header(stream: IO[bytes], size: int, name: str) -> Any:
    """Counts are checked before anything trusts them, because readers allocate what a header claims."""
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
