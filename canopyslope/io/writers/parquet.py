"""Tables of NumPy columns on disk: GeoParquet for users, and npz for what only this package reads."""

from __future__ import annotations

import io
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from canopyslope.io.storage.folder import Folder

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    from pyproj import CRS

Columns = Mapping[str, np.ndarray]
_SHAPES = ("geometry", "bbox")
_WKB_POINT = np.dtype([("little_endian", "u1"), ("kind", "<u4"), ("x", "<f8"), ("y", "<f8")])


def write_arrays(folder: Folder, name: str, arrays: Mapping[str, Any], *, compress: bool = False) -> None:
    buffer = io.BytesIO()
    (np.savez_compressed if compress else np.savez)(buffer, **arrays)
    folder.write(name, buffer.getvalue())


def read_arrays(folder: Folder, name: str) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(folder.read(name))) as arrays:
        return dict(arrays)


def write_records(folder: Folder, name: str, rows: Columns) -> None:
    """Row by row, so that `read_records` can fetch any run of them."""
    folder.write(name, np.rec.fromarrays(list(rows.values())).tobytes())


def read_records(folder: Folder, name: str, dtypes: Mapping[str, str], start: int, count: int) -> np.ndarray:
    dtype = np.dtype(list(dtypes.items()))
    return np.frombuffer(folder.read(name, start * dtype.itemsize, (start + count) * dtype.itemsize), dtype)


def write_points(
    folder: Folder, name: str, parts: Iterable[Columns], crs: CRS | None, labels: Mapping[str, Sequence[str]]
) -> None:
    """A GeoParquet file of points at the columns x and y, with a row group for each part that has rows.

    NaN becomes null. The columns in `labels` hold indices, and are written as those words.
    """
    import pyarrow.parquet as pq

    tables = (_point_table(rows, crs, labels) for rows in parts)
    first, filtered = next(tables), ["tree_id", "x", "y", "bbox.xmin", "bbox.ymin", "bbox.xmax", "bbox.ymax"]
    options = {"use_dictionary": list(labels), "write_statistics": filtered, "write_page_index": False}
    with folder.publish(name) as path, pq.ParquetWriter(path, first.schema, **options) as writer:
        for table in filter(len, chain([first], tables)):
            writer.write_table(table, len(table))


def _point_table(rows: Columns, crs: CRS | None, labels: Mapping[str, Sequence[str]]) -> pa.Table:
    import pyarrow as pa

    corners = {"xmin": rows["x"], "ymin": rows["y"], "xmax": rows["x"], "ymax": rows["y"]}
    geometry = {"encoding": "WKB", "geometry_types": ["Point"], "crs": crs and crs.to_json_dict()}
    geometry["covering"] = {"bbox": {corner: ["bbox", corner] for corner in corners}}
    geo = json.dumps({"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": geometry}})

    points = np.empty(len(rows["x"]), _WKB_POINT)
    points["little_endian"], points["kind"], points["x"], points["y"] = 1, 1, rows["x"], rows["y"]
    offsets = np.arange(len(points) + 1, dtype=np.int32) * _WKB_POINT.itemsize
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(points.view(np.uint8))]
    columns = {
        key: pa.array(labels[key]).take(cells) if key in labels else pa.array(cells, from_pandas=True)
        for key, cells in rows.items()
    }
    columns["geometry"] = pa.Array.from_buffers(pa.binary(), len(points), buffers)
    columns["bbox"] = pa.StructArray.from_arrays(list(corners.values()), list(corners))
    return pa.table(columns, metadata={"geo": geo})


def read_points(
    folder: Folder, name: str, bounds: Sequence[float] | None = None, columns: Sequence[str] | None = None
) -> pd.DataFrame:
    """The rows within xmin, ymin, xmax, ymax, without geometry. Only row groups that reach there are read."""
    import pyarrow.parquet as pq

    within = None
    if bounds is not None:
        west, south, east, north = map(float, bounds)
        within = [("x", ">=", west), ("x", "<=", east), ("y", ">=", south), ("y", "<=", north)]
    with folder.open(name) as file:
        names = columns or [column for column in pq.read_schema(file).names if column not in _SHAPES]
        return pq.read_table(file, columns=list(names), filters=within, use_threads=False).to_pandas()


def stream_points(folder: Folder, name: str, columns: Sequence[str] | None = None) -> Iterator[pd.DataFrame]:
    """The rows without geometry, a row group at a time; one empty table if there are none."""
    import pyarrow.parquet as pq

    with folder.open(name) as file:
        parquet = pq.ParquetFile(file, pre_buffer=True)  # so a row group is one request
        names = columns or [column for column in parquet.schema_arrow.names if column not in _SHAPES]
        for group in range(parquet.num_row_groups):
            yield parquet.read_row_group(group, names).to_pandas()
        if not parquet.num_row_groups:
            yield parquet.read(names).to_pandas()
