"""What is assumed of a raster, and whether its cells bear that out."""
