"""Deliveries of raster tiles to one lazy survey. Nothing here knows any forestry."""
