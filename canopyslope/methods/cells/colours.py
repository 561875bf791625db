"""Three bands of 8 bits as one float32, which holds 24 exactly. So a photo travels as any other raster does."""

import numpy as np


def pack(bands: np.ndarray) -> np.ndarray:
    """From three bands of 0 to 255 along the first axis. A cell is missing if one of its bands is."""
    first, second, third = bands if bands.dtype == np.uint8 else np.rint(np.clip(bands, 0, 255))
    return (first * np.float32(65536) + second * np.float32(256) + third).astype(np.float32, copy=False)


def unpack(cells: np.ndarray) -> np.ndarray:
    missing = np.isnan(cells)
    whole = np.where(missing, np.float32(0), cells).astype("<u4")
    bands = np.moveaxis(whole[..., None].view(np.uint8)[..., 2::-1], -1, 0).astype(np.float32, order="C")
    np.copyto(bands, np.nan, where=missing)
    return bands
