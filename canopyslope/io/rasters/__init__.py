"""Deliveries of raster tiles as one lazy survey."""
