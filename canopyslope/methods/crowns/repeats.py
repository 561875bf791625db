"""Crowns that a detector found twice, in tiles that overlap. Left in, each would be cut in two trees.

Two outlines are one crown if most of the smaller lies in the larger, and their boxes either share half of their
union, or agree on three sides: the fourth is then where a tile ended. The larger is kept.
"""

import numpy as np
import shapely

SHARED = 0.5  # of the union of two boxes, and of the smaller outline
SAME_SIDE = 0.5  # m, at most; a few pixels
_AT_ONCE = 100_000


def are_repeats(outlines: np.ndarray, metres_per_unit: float) -> np.ndarray:
    """True for each outline that repeats a larger one, or an earlier one of the same area."""
    index, repeats = shapely.STRtree(outlines), np.zeros(len(outlines), bool)
    areas, boxes = shapely.area(outlines), shapely.bounds(outlines) * metres_per_unit
    ranks = np.argsort(np.argsort(-areas.round(3), kind="stable"))
    for first in range(0, len(outlines), _AT_ONCE):
        pairs = index.query(outlines[first : first + _AT_ONCE]) + np.array([[first], [0]])
        small, large = pairs[:, ranks[pairs[0]] > ranks[pairs[1]]]
        alike = _are_alike(boxes[small], boxes[large])
        small, large = small[alike], large[alike]
        inside = shapely.area(shapely.intersection(outlines[small], outlines[large]))
        repeats[small[inside >= SHARED * areas[small]]] = True
    return repeats


def _are_alike(small: np.ndarray, large: np.ndarray) -> np.ndarray:
    """For two rows of boxes as west, south, east and north."""
    common = np.c_[np.maximum(small, large)[:, :2], np.minimum(small, large)[:, 2:]]
    one, other, both = (np.prod(box[:, 2:] - box[:, :2], axis=1) for box in (small, large, common))
    return (both >= SHARED * (one + other - both)) | ((abs(small - large) <= SAME_SIDE).sum(axis=1) >= 3)
