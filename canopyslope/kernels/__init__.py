"""Numba on plain arrays. Nothing here knows of Dask, xarray or files.

Surfaces are C-contiguous float32 with NaN where missing, and come with a halo, so the outermost ring of cells
needs no answer. `spacing` is the metres between rows and between columns. A cell is named by its flat index.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])
Spacing = tuple[float, float]


def kernel(function: _Function) -> _Function:
    """Compile once for all runs, and leave the GIL to Dask's other threads."""
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
