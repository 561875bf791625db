"""`open_url` is in network.py."""

from canopyslope.io.storage.network import open_url

__all__ = ["open_url"]
