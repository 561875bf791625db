"""Numba on plain arrays. Nothing here knows of Dask, xarray or files.

Surfaces are C-contiguous float32 with NaN where missing, and come with a halo, so the outermost ring of cells
needs no answer. `spacing` is the metres between rows and between columns. A cell is named by its flat index.
"""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from canopyslope.errors import compiler_log

_Function = TypeVar("_Function", bound=Callable[..., Any])
Spacing = tuple[float, float]


class _Herald(event.Listener):
    """Says once why nothing seems to happen. A kernel that comes from the cache raises no event."""

    has_spoken = False

    def on_start(self, event: Any) -> None:
        if not self.has_spoken and event.data["dispatcher"].py_func.__module__.startswith("canopyslope"):
            self.has_spoken = True
            compiler_log.info("Compiling for this machine, which takes up to a minute and is done only once.")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Herald())  # type: ignore[no-untyped-call]


def inner(function: _Function) -> _Function:
    """A step of a kernel that makes no array. Numba would count the references to its arrays at every call."""
    return kernel(function, _nrt=False)


def kernel(function: _Function, **options: bool) -> _Function:
    """Compile once for all runs, and leave the GIL to Dask's other threads."""
    compiler = partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    with suppress(RuntimeError):
        return cast(_Function, compiler(cache=True)(function))
    # Neither the install nor the home folder can be written, as in many containers.
    with suppress(RuntimeError, OSError, AttributeError):
        spare = os.path.join(tempfile.gettempdir(), f"canopyslope-{os.getuid()}")
        os.makedirs(spare, 0o700, exist_ok=True)
        if os.lstat(spare).st_uid == os.getuid():  # a cache is code, and so must be our own
            vars(numba.config)["CACHE_DIR"] = spare
            return cast(_Function, compiler(cache=True)(function))
    return cast(_Function, compiler()(function))
