"""The files of a run's folder. A change to any of them needs a new FORMAT_VERSION, and a reader of the old."""

FORMAT_VERSION = 2

SUMMARY = "summary.json"
REPORT = "report.html"
MAPS = "maps.zarr"
GRID = "grid"  # from points; it has a record of its own, and so outlives the run
TREES = "trees.parquet"
BIOMASS = "biomass.tif"
OVERVIEW = "extras/overview.npz"
CLOSE_UP = "extras/close_up.npz"
TREE_SAMPLE = "extras/tree_sample.parquet"
DUPLICATE_TOPS = "extras/duplicate_tops.parquet"
PLAIN_TREES = "extras/plain_trees.parquet"  # since format 2
# What later commands add.
CALIBRATION, CALIBRATED = "calibration.json", "calibrated.tif"
CALIBRATION_CELLS = "extras/calibration_cells.npz"
STANDS_CSV, STANDS_GPKG, STANDS_VIEW = "stands.csv", "stands.gpkg", "extras/stands.json"

OF_TREES = (TREES, BIOMASS, CLOSE_UP, TREE_SAMPLE, DUPLICATE_TOPS, PLAIN_TREES)


def cog(layer: str) -> str:
    return f"cog/{layer}.tif"
