"""A run's folder: its layout and versions, the sums and views that it holds, `Run`, and exports."""
