"""A copy of a LAS file in which one field changes, and all else is kept."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from canopyslope import __version__
from canopyslope.io.points.las import LasFile, Returns, seek_record

_EXTRA_BYTES, _DESCRIPTOR = (b"LASF_Spec", 4), 192  # bytes for each dimension
_HAS_RANGE = 0b110  # among a descriptor's options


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
        if header.evlrs:
            writer.write_evlrs(header.evlrs)
    # laspy drops the no-data values of extra dimensions, and gives them a range that is not theirs.
    with open(path, "r+b") as copy:
        for size in seek_record(copy, *_EXTRA_BYTES):
            start = copy.tell()
            descriptors = bytearray(copy.read(size))
            original = file.record(*_EXTRA_BYTES)[:size]
            for at in range(0, size, _DESCRIPTOR):
                if descriptors[at + 2]:  # without a type, the options are a length
                    descriptors[at + 3] &= ~_HAS_RANGE
                    descriptors[at + 64 : at + 112] = bytes(48)
            copy.seek(start)
            copy.write(original + descriptors[len(original) :])


def _as_bytes(records: Any) -> np.ndarray:
    return records.array.view(np.uint8).reshape(len(records), -1)


def _header_of_copy(file: LasFile) -> Any:
    header = file.header()
    for records in (header.vlrs, header.evlrs or []):  # COPC's index would point at the wrong bytes
        records[:] = [record for record in records if record.user_id != "copc"]
    if header.version.minor == 0:  # which laspy cannot write, and whose points are those of 1.1
        header.version = header.version._replace(minor=1)
    header.start_of_first_evlr = header.number_of_evlrs = 0
    return header


def _free_name(name: str, taken: set[str]) -> str:
    return _free_name(f"{name}_new", taken) if name in taken else name
