"""A loop over each cell and its eight neighbours, in the form that is quickest both to compile and to run."""

from collections.abc import Callable
from typing import Any

import numpy as np


def over_neighbours(
    loop: Callable[..., None], surface: np.ndarray, result: np.ndarray, *others: Any
) -> np.ndarray:
    """Calls `loop(north, here, south, result, *others)` with all rows laid end to end, as one.

    The loop has no branches, so that the compiler can take eight cells at a time. The outermost ring of `result`
    stays as it was.
    """
    cols, z, sides = surface.shape[1], surface.ravel(), result[:, [0, -1]]
    loop(z[: -2 * cols], z[cols:-cols], z[2 * cols :], result.ravel()[cols:-cols], *others)
    result[:, [0, -1]] = sides
    return result
