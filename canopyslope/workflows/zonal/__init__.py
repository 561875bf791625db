"""A run's cells and trees, summed over other cells, polygons and footprints."""
