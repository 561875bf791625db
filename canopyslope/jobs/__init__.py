"""Whole jobs that write a folder: a run (plan, chunks, join), grids, copies of point clouds, and the demo."""
