"""Sends the plain `dask.compute` of a command to that command's scheduler.

Dask has one setting for the whole process, and commands in several threads would overwrite each other's. So the
setting names one function while any of them runs, and that function looks at who calls it.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import dask
import dask.threaded

Get = Callable[..., Any]

own_scheduler: ContextVar[Get | None] = ContextVar("own_scheduler", default=None)
_lock = threading.Lock()
#: The user's setting, once for each command that is running.
_replaced: list[Any] = []


@contextmanager
def computing_on(get: Get) -> Iterator[None]:
    """Within it, `dask.compute` in this thread goes to `get`."""
    with _lock:
        _replaced[:] = [_users_setting()] * (len(_replaced) + 1)
        dask.config.set(scheduler=_route)
    token = own_scheduler.set(get)
    try:
        yield
    finally:
        own_scheduler.reset(token)
        with _lock:
            setting = _users_setting()
            _replaced.pop()
            if not _replaced:
                dask.config.set(scheduler=setting)
                if setting is None:
                    del dask.config.config["scheduler"]


def users_scheduler() -> Get | None:
    """What Dask would compute on if no command were running; None for its default."""
    with _lock:
        setting = _users_setting()
    if setting is not None:
        return dask.base.get_scheduler(scheduler=setting)
    with suppress(KeyError, ValueError):  # without an import of `distributed`, which is slow
        return sys.modules["distributed"].get_client().get
    return None


def _users_setting() -> Any:
    setting = dask.config.get("scheduler", None)
    return next(iter(_replaced), None) if setting is _route else setting


def _route(graph: Any, keys: Any, **options: Any) -> Any:
    return (own_scheduler.get() or users_scheduler() or dask.threaded.get)(graph, keys, **options)
