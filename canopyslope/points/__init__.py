"""LAS and LAZ point clouds to a DTM and a DSM, and back to normalised clouds."""
