"""Loops over the cells of a grid that several methods share."""
