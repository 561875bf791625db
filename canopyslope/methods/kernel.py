"""How the methods' loops are compiled by Numba, and cached.

Surfaces are C-contiguous float32 with NaN where missing, and come with a halo, so the outermost ring of cells
needs no answer. `spacing` is the metres between rows and between columns. A cell is named by its flat index.
"""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from canopyslope.errors import compiler_log

_Function = TypeVar("_Function", bound=Callable[..., Any])
Spacing = tuple[float, float]
_IMPORT = re.compile(rb"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


class _CompileNotice(event.Listener):
    """Says once why nothing seems to happen. A kernel that comes from the cache raises no event."""

    has_spoken = False

    def on_start(self, event: Any) -> None:
        if not self.has_spoken and event.data["dispatcher"].py_func.__module__.startswith("canopyslope"):
            self.has_spoken = True
            compiler_log.info("Compiling for this machine, which takes up to a minute and is done only once.")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())  # type: ignore[no-untyped-call]


def inner(function: _Function) -> _Function:
    """A step of a kernel that makes no array. Numba would count the references to its arrays at every call."""
    # The option has no public name. A test fails when it goes.
    return kernel(function, _nrt=False)


def kernel(function: _Function, **options: bool) -> _Function:
    """Compile once for all runs, and leave the GIL to Dask's other threads."""
    # Numba names its cache after the function, and watches only the function's own file.
    function.__qualname__ += f"_{_digest(function.__module__)}"
    compiler = partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    with suppress(RuntimeError):
        return _saving_if_it_can(compiler(cache=True)(function))
    # Neither the install nor the home folder can be written, as in many containers.
    with suppress(RuntimeError, OSError, AttributeError):
        spare = os.path.join(tempfile.gettempdir(), f"canopyslope-{os.getuid()}")
        os.makedirs(spare, 0o700, exist_ok=True)
        if os.lstat(spare).st_uid == os.getuid():  # a cache is code, and so must be our own
            vars(numba.config)["CACHE_DIR"] = spare
            return _saving_if_it_can(compiler(cache=True)(function))
    return cast(_Function, compiler()(function))


def _saving_if_it_can(dispatcher: Any) -> Any:
    """Numba fails a call whose code finds no room in the cache. There is no public way to stop that; a test watches."""
    with suppress(AttributeError):
        save = dispatcher._cache.save_overload

        def try_to_save(*compiled: Any) -> None:
            with suppress(OSError):
                save(*compiled)

        dispatcher._cache.save_overload = try_to_save
    return dispatcher


@cache
def _digest(module: str) -> str:
    """Changes with any module of the package from which this one takes a kernel or a constant, however indirectly."""
    package, found = module.partition(".")[0], [module]
    for name in found:
        for source, names in _IMPORT.findall(_source(name)):
            imported = [source, *(source + b"." + name for name in re.findall(rb"\w+", names))]
            ours = (name for name in map(bytes.decode, imported) if name.startswith(f"{package}."))
            found += [name for name in ours if name in sys.modules and name not in found]
    return hashlib.sha256(b"".join(map(_source, found))).hexdigest()[:8]


@cache
def _source(module: str) -> bytes:
    with suppress(OSError, TypeError):  # not every install has its source
        return Path(getattr(sys.modules[module], "__file__", "")).read_bytes()
    return b""
