"""Zarr, COG, GeoParquet and CSV."""
