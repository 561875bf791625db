"""The forestry: lazy xarray in, lazy xarray or tables out. Nothing here opens a file."""
