"""Zarr, COG and GeoParquet."""
