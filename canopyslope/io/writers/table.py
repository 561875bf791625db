"""A table with shapes, in the format that the file's name asks for."""

from __future__ import annotations

import warnings
from pathlib import Path

import pandas as pd

from canopyslope.io.writers.csv_text import for_excel


def write_table(path: Path, table: pd.DataFrame, layer: str) -> None:
    """A plain table as CSV, or a GeoDataFrame as GeoParquet or as a GeoPackage with that `layer`."""
    if path.suffix.lower() == ".csv":
        path.write_bytes(for_excel(table))
    elif path.suffix.lower() == ".parquet":
        table.to_parquet(path, index=False)
    else:
        taken, own = {name.lower() for name in table}, {"FID": "fid", "GEOMETRY_NAME": "geom"}
        for option in own:
            while own[option] in taken:
                own[option] += "_"
        # SQLite's integers have a sign.
        too_long = [
            name for name, cells in table.items() if cells.dtype.kind == "u" and cells.ge(2**63).any()
        ]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")  # the run has said so already
            # Version 1.2 is the newest that older GDAL and QGIS open without a complaint.
            table.astype(dict.fromkeys(too_long, "string")).to_file(
                path, "GPKG", layer=layer, index=False, dataset_options={"VERSION": "1.2"}, layer_options=own
            )
