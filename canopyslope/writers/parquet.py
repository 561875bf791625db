"""Tables of NumPy columns on disk: GeoParquet for users, and npz for what only this package reads."""

from __future__ import annotations

import io
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from canopyslope.storage.folder import Folder

if TYPE_CHECKING:
    import pandas as pd
    from pyproj import CRS

Columns = Mapping[str, np.ndarray]
_WKB_POINT = np.dtype([("little_endian", "u1"), ("kind", "<u4"), ("x", "<f8"), ("y", "<f8")])


def write_arrays(folder: Folder, name: str, arrays: Mapping[str, Any], *, compress: bool = False) -> None:
    buffer = io.BytesIO()
    (np.savez_compressed if compress else np.savez)(buffer, **arrays)
    folder.write(name, buffer.getvalue())


def read_arrays(folder: Folder, name: str) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(folder.read(name))) as arrays:
        return dict(arrays)


@contextmanager
def point_writer(
    folder: Folder, name: str, empty: Columns, crs: CRS | None, labels: Mapping[str, Sequence[str]]
) -> Iterator[Callable[[Columns], None]]:
    """Yields a function that appends one row group to a GeoParquet file of points at the columns x and y.

    The columns in `labels` hold indices, and are written as those words.
    """
    import pyarrow as pa
    import pyarrow.parquet as pq

    geometry = {"encoding": "WKB", "geometry_types": ["Point"], "crs": crs and crs.to_json_dict()}
    geo = json.dumps({"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": geometry}})

    def table(rows: Columns) -> pa.Table:
        points = np.empty(len(rows["x"]), _WKB_POINT)
        points["little_endian"], points["kind"], points["x"], points["y"] = 1, 1, rows["x"], rows["y"]
        offsets = np.arange(len(points) + 1, dtype=np.int32) * _WKB_POINT.itemsize
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(points.view(np.uint8))]
        columns = {
            key: pa.array(labels[key]).take(cells) if key in labels else cells for key, cells in rows.items()
        }
        wkb = pa.Array.from_buffers(pa.binary(), len(points), buffers)
        return pa.table(columns | {"geometry": wkb}, metadata={"geo": geo})

    options = {"use_dictionary": list(labels), "write_statistics": ["tree_id", "x", "y"]}
    with (
        folder.publish(name) as path,
        pq.ParquetWriter(path, table(empty).schema, **options) as writer,
        ThreadPoolExecutor(1) as scribe,
    ):
        writing = scribe.submit(lambda: None)

        def append(rows: Columns) -> None:
            """The caller makes its next group while this one is encoded."""
            nonlocal writing
            writing.result()
            writing = scribe.submit(writer.write_table, table(rows))

        yield append
        writing.result()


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
        names = columns or [column for column in pq.read_schema(file).names if column != "geometry"]
        return pq.read_table(file, columns=list(names), filters=within, use_threads=False).to_pandas()


def stream_points(folder: Folder, name: str) -> Iterator[pd.DataFrame]:
    """The rows without geometry, a row group at a time; one empty table if there are none."""
    import pyarrow.parquet as pq

    with folder.open(name) as file:
        parquet = pq.ParquetFile(file)
        names = [column for column in parquet.schema_arrow.names if column != "geometry"]
        for group in range(parquet.num_row_groups):
            yield parquet.read_row_group(group, names).to_pandas()
        if not parquet.num_row_groups:
            yield parquet.read(names).to_pandas()
