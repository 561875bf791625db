"""One LAS or LAZ file: its header, checked against the file, and its returns."""

from __future__ import annotations

import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from importlib.util import find_spec
from pathlib import PurePath
from typing import IO, Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
from pyproj import CRS

from canopyslope.errors import InputError, redact
from canopyslope.io.points.georeference import georeference
from canopyslope.io.points.layout import REFETCH, checked_header, chunks, compression, projection_records
from canopyslope.io.rasters.grids import reproject
from canopyslope.io.storage.archives import check_crc, local_version, open_local
from canopyslope.io.storage.network import AbsentError, is_url, open_url, sibling
from canopyslope.methods.points.lattice import Bounds, Box, Lattice

GROUND, NOISE = 2, (7, 18)
#: Points to a task. LAZ is compressed in chunks, nearly always of 50,000, so this many end with a chunk.
SLAB_SIZE = 2_000_000
_WITH_WAVEFORMS = (4, 5, 9, 10)  # point formats
#: So many records of one byte over and over, or so many zeros among compressed points, are no data.
_BLANK_RECORDS, _BLANK_BYTES = 4, bytes(2048)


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
        stream, size, version = open_file(path)
        with stream, _naming_damage(path):
            header = checked_header(stream, size, redact(path))
            place = georeference(projection_records(stream, header, size), header.global_encoding.wkt)
        (west, south, lowest), (east, north, _) = header.mins.tolist(), header.maxs.tolist()
        count, pulses = header.point_count, int(header.number_of_points_by_return[0])
        pulses = pulses if 0 < pulses <= count else count
        bounds, stamp = (west, south, east, north), f"{size} {version}"
        return cls(path, count, pulses, bounds, lowest, *place, stamp, header.point_format.id)

    def slabs(self) -> list[Slab]:
        starts = range(0, self.count, SLAB_SIZE)
        return [Slab(self, start, min(SLAB_SIZE, self.count - start)) for start in starts]

    def waveform_file(self) -> str | None:
        """The file beside this one that holds its waveforms: a .wdp, or a .wdz if they are compressed."""
        for suffix in (".wdp", ".WDP", ".wdz") if self.point_format in _WITH_WAVEFORMS else ():
            name = PurePath(str(self)).stem + suffix
            path = sibling(self.path, name) if is_url(self.path) else os.path.splitext(self.path)[0] + suffix
            with suppress(AbsentError), open_file(path)[0]:
                return path
        return None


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

        check_crc(self.file.path)
        with open_file(self.file.path)[0] as stream, _naming_damage(self.file.path):
            header = laspy.LasHeader.read_from(stream)
            if header.are_points_compressed:
                content = self._decompressed(stream, header, fields)
            else:
                stream.seek(header.offset_to_point_data + self.start * header.point_format.size)
                content = stream.read(self.count * header.point_format.size)
            array = np.frombuffer(content, header.point_format.dtype(), self.count)
            # A download or a disk that fails leaves blank bytes, which would pass for points at the file's offsets.
            blank = array[array["X"].view("u4") + 1 < 2].view(np.uint8).reshape(-1, array.itemsize)
            if np.count_nonzero((blank == blank[:, :1]).all(axis=1)) >= _BLANK_RECORDS:
                raise _blank(self.file)
        return laspy.ScaleAwarePointRecord(array, header.point_format, header.scales, header.offsets)

    def _decompressed(self, stream: IO[bytes], header: Any, fields: Any) -> Any:
        """The records' bytes, from whole chunks: lazrs's `seek` goes astray among COPC's, of unequal size."""
        import lazrs

        totals = np.cumsum([(0, 0), *chunks(stream, header)], axis=0)
        totals[:, 0] = np.minimum(totals[:, 0], header.point_count)
        first = np.searchsorted(totals[:, 0], self.start, side="right") - 1
        totals = totals[first : np.searchsorted(totals[:, 0], self.start + self.count) + 1]
        (skipped, position), (points, length) = totals[0].tolist(), (totals[-1] - totals[0]).tolist()
        table = [(count, size) for count, size in np.diff(totals, axis=0).tolist()]
        stream.seek(header.offset_to_point_data + 8 + position)
        if _BLANK_BYTES in (packed := stream.read(length)):
            raise _blank(self.file)
        content = np.zeros(points * header.point_format.size, np.uint8)
        lazrs.decompress_points_with_chunk_table(packed, compression(header), content, table, fields)
        return content[(self.start - skipped) * header.point_format.size :]


def require_laspy() -> None:
    if not (find_spec("laspy") and find_spec("lazrs")):
        raise InputError(
            'Point clouds need the extra "points", which is not installed. '
            'In your clone of canopyslope, run: pip install ".[points]"'
        )


def open_file(path: str) -> tuple[IO[bytes], int, object]:
    """The file, its size, and something that changes when it is written again."""
    if is_url(path):
        stream, version = open_url(path)
        size = stream.seek(0, os.SEEK_END)
        stream.seek(0)
        return stream, size, version
    try:
        return open_local(path), *local_version(path)
    except OSError as error:
        kind = AbsentError if isinstance(error, FileNotFoundError) else InputError
        raise kind(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from error


def _blank(file: LasFile) -> InputError:
    return InputError(f"{file} is damaged: part of it is blank, as a broken download leaves it. {REFETCH}")


@contextmanager
def _naming_damage(path: str) -> Iterator[None]:
    from laspy import LaspyException
    from lazrs import LazrsError

    try:
        yield
    except InputError:
        check_crc(path)  # the truer cause
        raise
    except BaseException as error:
        # A panic in lazrs is no Exception, and its class cannot be imported.
        damage = LaspyException, LazrsError, ValueError, struct.error, BadZipFile, zlib.error
        if not isinstance(error, damage) and type(error).__name__ != "PanicException":
            raise
        check_crc(path)
        raise InputError(
            f"{redact(path)} is truncated or damaged, or its header claims more points than it holds "
            f"({error}). {REFETCH}"
        ) from error
