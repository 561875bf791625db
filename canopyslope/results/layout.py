"""The files of a run's folder. A change to any of them needs a new FORMAT_VERSION, and a reader of the old."""

FORMAT_VERSION = 1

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

OF_TREES = (TREES, BIOMASS, CLOSE_UP, TREE_SAMPLE, DUPLICATE_TOPS)


def cog(layer: str) -> str:
    return f"cog/{layer}.tif"
