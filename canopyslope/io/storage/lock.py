"""One writer at a time. A lock never outlives its process for long, so a killed command blocks nobody."""

from __future__ import annotations

import errno
import json
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count

from canopyslope.errors import InputError, log
from canopyslope.io.storage.folder import Folder
from canopyslope.io.storage.room import needing_room

LEASE = 120.0  # s; how long a lock in object storage lasts unless its holder renews it
_held: dict[str, tuple[int, _FileLock | _Lease]] = {}  # by this process, with the thread


@contextmanager
def locked(folder: Folder, key: str, *, wait: bool) -> Iterator[None]:
    """Holds the folder's lock of that name. If it is taken, waits for it or refuses."""
    path, thread = folder.locate(name := f".{key}.lock"), threading.get_ident()
    if wait and _held.get(path, [None])[0] == thread:  # it would wait for itself
        yield
        return
    lock = _FileLock(path) if folder.is_local else _Lease(folder, name)
    for attempt in count():
        with folder.expecting_to_write():
            if lock.acquire():
                break
        if not wait:
            lapse = "" if folder.is_local else f" If it was killed, its lock lapses within {LEASE:.0f} s."
            raise InputError(
                f"Another run is writing to {folder}, or a command that adds to one. "
                f"Wait for it, or choose another output folder.{lapse}"
            )
        if attempt == 10:
            log.info(f"Waiting for another command that is writing to {folder}.")
        time.sleep(min(0.02 * (attempt + 1), 1))
    try:
        _held[path] = thread, lock
        yield
    finally:
        _held.pop(path, None)
        lock.release()


def confirm(folder: Folder, key: str) -> None:
    """Refuses if a lease has lapsed, as on a laptop that slept, and another command has taken it."""
    lock = _held[folder.locate(f".{key}.lock")][1]
    if isinstance(lock, _Lease) and not lock.is_mine():
        raise InputError(f"Another command has written to {folder} meanwhile. Give this one again.")


class _FileLock:
    """The system lifts it when the process dies."""

    def __init__(self, path: str) -> None:
        self._path = path

    def acquire(self) -> bool:
        with needing_room(folder := os.path.dirname(self._path), self._path), ExitStack() as stack:
            os.makedirs(folder, exist_ok=True)
            file = stack.enter_context(open(self._path, "ab"))
            try:
                _lock_file(file.fileno())
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    return False
                log.warning(f"The disk of {folder} has no locks. Let one command at a time write there.")
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(file.fileno()), os.stat(self._path)):
                    self._open = stack.pop_all()
                    return True
        return self.acquire()  # its last holder removed the file just after we opened it

    def release(self) -> None:
        with self._open:
            if sys.platform == "win32":  # which removes no open file
                self._open.close()
            with suppress(OSError):
                os.unlink(self._path)


def _lock_file(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


class _Lease:
    """Object storage has no locks, but it can refuse to create an object twice."""

    def __init__(self, folder: Folder, name: str) -> None:
        self._folder, self._name, self._token = folder, name, os.urandom(8).hex()
        self._released, self._renewer = threading.Event(), threading.Thread(target=self._renew, daemon=True)

    def acquire(self) -> bool:
        if holder := self._holder():
            if _is_alive(holder):
                return False
            self._folder.remove(self._name)
        self._folder.create(self._name, self._content())
        if mine := self.is_mine():
            self._renewer.start()
        return mine

    def release(self) -> None:
        self._released.set()
        self._renewer.join()
        with suppress(OSError):  # it lapses by itself
            if self.is_mine():
                self._folder.remove(self._name)

    def is_mine(self) -> bool:
        return self._holder().get("token") == self._token

    def _renew(self) -> None:
        while not self._released.wait(LEASE / 6):
            with suppress(OSError):
                if self.is_mine():
                    self._folder.write(self._name, self._content())

    def _content(self) -> bytes:
        holder = {"host": socket.gethostname(), "process": os.getpid(), "until": time.time() + LEASE}
        return json.dumps(holder | {"token": self._token}).encode()

    def _holder(self) -> dict[str, str | float]:
        try:
            return dict(self._folder.read_json(self._name))
        except FileNotFoundError:
            return {}
        except (ValueError, TypeError):  # a disk's empty lock file, copied here with its folder
            return {"until": 0}


def _is_alive(holder: dict[str, str | float]) -> bool:
    import psutil

    if float(holder.get("until", 0)) < time.time():
        return False
    if holder["host"] != socket.gethostname():
        return True
    try:
        return bool(psutil.Process(int(holder["process"])).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
