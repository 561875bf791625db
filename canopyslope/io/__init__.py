"""Files to lazy mosaics, and results to files. Nothing here knows any forestry."""
