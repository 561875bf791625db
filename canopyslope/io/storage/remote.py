"""Files in object storage or on the web, lent to GDAL and to zarr.

GDAL is shown a made-up path in place of the URL, so a signed query cannot reach its messages or logs.
"""

from __future__ import annotations

import asyncio
import posixpath
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import rasterio
from rasterio.abc import FileContainer
from zarr.storage import FsspecStore

from canopyslope.errors import InputError, redact
from canopyslope.io.storage import network
from canopyslope.io.storage.network import (
    AbsentError,
    RemoteFile,
    remote_version,
    sibling,
)

_SIDE_FILES = (".aux.xml", ".hdr", ".msk", ".ige")
# rasterio adds an entry to a table of GDAL's for each open file, and that table has no lock of its own.
_REGISTRY_LOCK = threading.Lock()


class RetryingStore(FsspecStore):
    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        for pause in network.RETRY_PAUSES:
            try:
                return await super().get(key, prototype, byte_range)
            except Exception as error:
                if not network.may_pass(error):
                    raise
            await asyncio.sleep(pause)
        return await super().get(key, prototype, byte_range)


class _Lent(RemoteFile):
    """An exception cannot pass through GDAL, so it is kept in `failures` for later."""

    def __init__(self, file: RemoteFile, failures: list[InputError], read_ahead: int) -> None:
        super().__init__(file.url, file.size, max(read_ahead, network.READ_AHEAD), file.head)
        self._failures = failures

    def read(self, size: int | None = -1) -> bytes:
        try:
            return b"" if self._failures else super().read(size)
        except InputError as failure:
            self._failures.append(failure)
            return b""


class _Neighbourhood(FileContainer):  # type: ignore[misc]
    """One remote file and those that it may refer to, under the names that GDAL sees."""

    #: Deep enough for a VRT to name its tiles as ../../tile.tif.
    FOLDER = "remote/a/b/c/d"

    def __init__(self, url: str, size: int, read_ahead: int) -> None:
        self.failures: list[InputError] = []
        self.path = f"{self.FOLDER}/{posixpath.basename(redact(url))}"
        self._url, self._read_ahead = url, read_ahead
        main = RemoteFile(url, size)
        main.read(1)  # the head, while a failure can still be raised
        self._files: dict[str, RemoteFile | None] = {self.path: main}

    def _file(self, path: str) -> _Lent:
        if path not in self._files:
            self._files[path] = self._look_for(path)
        if (file := self._files[path]) is None:
            raise FileNotFoundError(path)
        return _Lent(file, self.failures, self._read_ahead)

    def _look_for(self, path: str) -> RemoteFile | None:
        # GDAL tries dozens of names beside each file, and each would cost a request.
        if not path.startswith("remote/") or not (path.endswith(_SIDE_FILES) or self.path.endswith(".vrt")):
            return None
        url = sibling(self._url, posixpath.relpath(path, self.FOLDER))
        try:
            return RemoteFile(url, remote_version(url)[0])
        except InputError as failure:
            self.failures += [] if isinstance(failure, AbsentError) else [failure]
            return None

    def open(self, path: str, mode: str = "rb", **options: Any) -> _Lent:
        return self._file(path)

    def size(self, path: str) -> int:
        return self._file(path).size

    def isfile(self, path: str) -> bool:
        try:
            return self.size(path) >= 0
        except FileNotFoundError:
            return False

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        return []

    def mtime(self, path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)


@contextmanager
def open_remote(
    url: str, size: int, read_ahead: int = 0, **options: str | None
) -> Iterator[rasterio.DatasetReader]:
    files = _Neighbourhood(url, size, read_ahead)
    stack = ExitStack()
    try:
        with _REGISTRY_LOCK:
            dataset = stack.enter_context(rasterio.open(files.path, opener=files, **options))
        yield dataset
    finally:
        with _REGISTRY_LOCK:
            stack.close()
        if files.failures:  # the cause of whatever GDAL has made of it
            raise files.failures[0] from None
