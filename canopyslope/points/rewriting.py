"""A copy of a LAS file with heights in place of elevations, and all else kept."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from canopyslope import __version__
from canopyslope.points.las import LasFile, Returns


def write_heights(
    file: LasFile, path: Path, heights_of: Callable[[Returns], tuple[np.ndarray, np.ndarray]]
) -> None:
    """`heights_of` gives metres and tree ids for each slab. Z keeps the file's unit, which its CRS may name."""
    import laspy

    header, (elevation, tree_id) = _extended(file.header())
    compress = header.are_points_compressed
    with laspy.open(path, "w", header=header, do_compress=compress, encoding_errors="ignore") as writer:
        for slab in file.slabs():
            old = slab.records()
            returns = Returns.from_records(old, file)
            heights, ids = heights_of(returns)
            new = laspy.ScaleAwarePointRecord.zeros(len(old), header=header)
            # The new dimensions follow the old ones, so the old bytes are copied as they are.
            _as_bytes(new)[:, : old.array.itemsize] = _as_bytes(old)
            new.array["Z"] = np.clip(np.rint(heights / returns.scales[2]), -(2**31), 2**31 - 1)
            new.array[elevation], new.array[tree_id] = old.z, ids
            writer.write_points(new)
        if header.evlrs:
            writer.write_evlrs(header.evlrs)


def _as_bytes(records: Any) -> np.ndarray:
    return records.array.view(np.uint8).reshape(len(records), -1)


def _extended(header: Any) -> tuple[Any, list[str]]:
    """The header of the copy, and the names of its two new dimensions."""
    from laspy import ExtraBytesParams

    for records in (header.vlrs, header.evlrs or []):  # COPC's index would point at the wrong bytes
        records[:] = [record for record in records if record.user_id != "copc"]
    if header.version.minor == 0:  # which laspy cannot write, and whose points are those of 1.1
        header.version = header.version._replace(minor=1)
    header.start_of_first_evlr = header.number_of_evlrs = 0
    header.z_offset, header.generating_software = 0.0, f"canopyslope {__version__}"
    taken = {name.lower() for name in header.point_format.dimension_names}
    names = [_free_name(name, taken) for name in ("elevation", "tree_id")]
    header.add_extra_dims(
        [
            ExtraBytesParams(names[0], "f8", "Z before normalisation"),
            ExtraBytesParams(names[1], "i8", "The point's tree, 0 for none"),
        ]
    )
    return header, names


def _free_name(name: str, taken: set[str]) -> str:
    return _free_name(f"{name}_new", taken) if name in taken else name
