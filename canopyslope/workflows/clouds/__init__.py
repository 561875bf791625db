"""The commands on point clouds: grid, classify and normalize."""
