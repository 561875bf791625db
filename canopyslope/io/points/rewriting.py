"""A copy of a LAS file in which one field changes, and all else is kept."""

from __future__ import annotations

import os
import shutil
import struct
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np

from canopyslope import __version__
from canopyslope.io.points.las import LasFile, Returns, open_file
from canopyslope.io.points.layout import WAVEFORMS, extended_records, seek_record
from canopyslope.io.storage.archives import check_crc

_EXTRA_BYTES, _DESCRIPTOR = (b"LASF_Spec", 4), 192  # bytes for each dimension
_HAS_RANGE = 0b110  # among a descriptor's options
_PLACES = 227  # where a header points at the waveforms, and from LAS 1.4 on at the extended records
_PIECE = 2**23  # bytes


def write_classes(file: LasFile, path: Path, classes_of: Callable[[Returns], np.ndarray]) -> None:
    def classified() -> Iterable[Any]:
        for slab in file.slabs():
            records = slab.records()
            records.array = np.require(records.array, requirements="W")
            records.classification = classes_of(Returns.from_records(records, file))
            yield records

    _write(file, path, _header_of_copy(file), classified())


def write_heights(
    file: LasFile, path: Path, heights_of: Callable[[Returns], tuple[np.ndarray, np.ndarray]]
) -> None:
    """`heights_of` gives metres and tree ids for each slab. Z keeps the file's unit, which its CRS may name."""
    import laspy

    header = _header_of_copy(file)
    header.z_offset, header.generating_software = 0.0, f"canopyslope {__version__}"
    taken = {name.lower() for name in header.point_format.dimension_names}
    elevation, tree_id = (_free_name(name, taken) for name in ("elevation", "tree_id"))
    header.add_extra_dims(
        [
            laspy.ExtraBytesParams(elevation, "f8", "Z before normalisation"),
            laspy.ExtraBytesParams(tree_id, "i8", "The point's tree, 0 for none"),
        ]
    )

    def normalised() -> Iterable[Any]:
        for slab in file.slabs():
            old = slab.records()
            returns = Returns.from_records(old, file)
            heights, ids = heights_of(returns)
            new = laspy.ScaleAwarePointRecord.zeros(len(old), header=header)
            # The new dimensions follow the old ones, so the old bytes are copied as they are.
            _as_bytes(new)[:, : old.array.itemsize] = _as_bytes(old)
            new.array["Z"] = np.clip(np.rint(heights / returns.scales[2]), -(2**31), 2**31 - 1)
            new.array[elevation], new.array[tree_id] = old.z, ids
            yield new

    _write(file, path, header, normalised())


def _write(file: LasFile, path: Path, header: Any, slabs: Iterable[Any]) -> None:
    import laspy

    compress = header.are_points_compressed
    with laspy.open(path, "w", header=header, do_compress=compress, encoding_errors="ignore") as writer:
        for records in slabs:
            writer.write_points(records)
    original, size, _ = open_file(file.path)
    with original, open(path, "r+b") as copy:
        _copy_extended_records(original, size, copy)
        _restore_descriptors(original, copy)


def copy_file(source: str, path: Path) -> None:
    check_crc(source)
    with open_file(source)[0] as original, open(path, "wb") as copy:
        shutil.copyfileobj(original, copy, _PIECE)


def _copy_extended_records(original: IO[bytes], size: int, copy: IO[bytes]) -> None:
    """Appends them, and points the header at their new places. COPC's index would point at the wrong bytes."""
    import laspy

    header, first, waveforms = laspy.LasHeader.read_from(original), copy.seek(0, os.SEEK_END), 0
    records = [record for record in extended_records(original, header, size) if record.user != b"copc"]
    for record in records:
        if record.number == WAVEFORMS and record.user.startswith(b"LAS"):
            waveforms = copy.tell()
        for start in range(original.seek(record.start), record.stop, _PIECE):
            copy.write(original.read(min(_PIECE, record.stop - start)))
    places = struct.pack("<QQI", waveforms, first if records else 0, len(records))
    copy.seek(_PLACES)
    copy.write({3: places[:8], 4: places}.get(min(header.version.minor, 4), b""))


def _restore_descriptors(original: IO[bytes], copy: IO[bytes]) -> None:
    """laspy drops the no-data values of extra dimensions, and gives them a range that is not theirs."""
    own = next((original.read(size) for size in seek_record(original, *_EXTRA_BYTES)), b"")
    for size in seek_record(copy, *_EXTRA_BYTES):
        start = copy.tell()
        descriptors = bytearray(copy.read(size))
        for at in range(0, size, _DESCRIPTOR):
            if descriptors[at + 2]:  # without a type, the options are a length
                descriptors[at + 3] &= ~_HAS_RANGE
                descriptors[at + 64 : at + 112] = bytes(48)
        copy.seek(start)
        copy.write(own[:size] + descriptors[len(own) :])


def _as_bytes(records: Any) -> np.ndarray:
    return records.array.view(np.uint8).reshape(len(records), -1)


def _header_of_copy(file: LasFile) -> Any:
    import laspy

    with open_file(file.path)[0] as stream:
        header = laspy.LasHeader.read_from(stream)
    header.vlrs[:] = [record for record in header.vlrs if record.user_id != "copc"]
    if header.version.minor == 0:  # which laspy cannot write, and whose points are those of 1.1
        header.version = header.version._replace(minor=1)
    return header


def _free_name(name: str, taken: set[str]) -> str:
    return _free_name(f"{name}_new", taken) if name in taken else name
