"""The doors: one reader for each kind of input, and one way to write."""
