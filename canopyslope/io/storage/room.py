"""A write that finds no room, in whatever words a library reports it."""

from __future__ import annotations

import errno
import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# GDAL, SQLite and lazrs drop the system's error, and complain of what they then miss: "no such table".
_FORGETFUL = ("pyogrio", "rasterio", "sqlite3", "lazrs", "laspy")
_NEARLY_FULL = 2**25  # bytes; SQLite gives back the room of a failed transaction
_HIDDEN_FOLDER = re.compile(r"\.[^/\\]+\.(?:[0-9a-f]{12}\.unfinished|new)[/\\]")


class NoRoomError(OSError):
    def __str__(self) -> str:
        remedy = "Raise the limit on file size" if self.errno == errno.EFBIG else "Free some space"
        return f"There is no room to write {self.filename} ({self.strerror}). {remedy}, and try again."


@contextmanager
def needing_room(name: str, draft: str) -> Iterator[None]:
    """Around the writing of the local file `draft`, which users know as `name`."""
    try:
        yield
    except NoRoomError:
        raise
    except Exception as error:
        if not (code := _lack_of_room(error, draft)):
            raise
        raise NoRoomError(code, os.strerror(code), _HIDDEN_FOLDER.sub("", name)) from error


def _lack_of_room(error: Exception, path: str) -> int | None:
    """The system's code for it, if that is the cause."""
    if isinstance(error, OSError) and error.errno:
        return error.errno if error.errno in _NO_ROOM else None
    if type(error).__module__.partition(".")[0] not in _FORGETFUL and not isinstance(error, OSError):
        return None
    if named := [code for code in _NO_ROOM if os.strerror(code) in str(error)]:
        return named[0]
    while not os.path.exists(path):
        path = os.path.dirname(path)
    if "disk is full" in str(error) or shutil.disk_usage(path).free < _NEARLY_FULL:
        return errno.ENOSPC
    if sys.platform != "win32":
        import resource

        if resource.getrlimit(resource.RLIMIT_FSIZE)[0] != resource.RLIM_INFINITY:
            return errno.EFBIG
    return None
