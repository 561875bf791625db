"""What each kind of raster says of itself, and its cells."""
