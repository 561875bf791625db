"""Files in object storage or on the web, lent to GDAL through fsspec.

GDAL is shown a made-up path in place of the URL, so a signed query cannot reach its messages or logs.
"""

from __future__ import annotations

import io
import posixpath
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

import fsspec
import rasterio
from fsspec.caching import ReadAheadCache
from rasterio.abc import FileContainer

from canopyslope.errors import InputError, redact
from canopyslope.io.storage.folder import is_web, may_pass, retry

T = TypeVar("T")

_READ_AHEAD = 2**16  # bytes
_SIDE_FILES = (".aux.xml", ".hdr", ".msk", ".ige")
_VERSION_KEYS = ("size", "ETag", "etag", "generation", "LastModified", "Last-Modified", "mtime", "created")
# rasterio adds an entry to a table of GDAL's for each open file, and that table has no lock of its own.
_REGISTRY_LOCK = threading.Lock()


class AbsentError(InputError):
    """There is no such file, as against a server that fails to tell."""


def file_system(url: str) -> tuple[Any, str]:
    """The fsspec file system of a URL, and the path in it."""
    # A signature holds only for the very characters that were signed.
    options = {"encoded": True} if is_web(url) and "?" in url else {}
    try:
        return fsspec.core.url_to_fs(url, **options)
    except ImportError as error:
        remedy = "pip install s3fs" if url.startswith("s3") else error
        raise InputError(f"{redact(url)} needs a package that is not installed: {remedy}") from None
    except ValueError:
        raise InputError(
            f"{redact(url)} is no known kind of URL. Give a path, https://... or s3://bucket/name."
        ) from None


def reaching(url: str, call: Callable[[], T]) -> T:
    """The result of a request, which is tried again after errors that may pass."""
    try:
        return retry(call)
    except Exception as error:
        cause = error.__cause__ or error
        # A server that may not be listed, or whose signature is for another name, denies what it lacks.
        status = getattr(cause, "status", None)
        absent = status in (400, 401, 403, 404, 410) or isinstance(cause, FileNotFoundError | PermissionError)
        absent |= (
            isinstance(error, FileNotFoundError | PermissionError) and not status and not may_pass(error)
        )
        if status:
            reason = f"the server answers {status}"
        else:
            reason = "it does not exist" if isinstance(cause, FileNotFoundError) else redact(cause)
    # Raised out here, so that it does not carry the first error and the whole URL along.
    raise (AbsentError if absent else InputError)(
        f"Cannot read {redact(url)}: {reason.rstrip('.')}. Check the URL, the network and your credentials."
    )


def remote_version(url: str) -> tuple[int, str]:
    """The file's size, and a text that changes when the file does."""
    fs, path = file_system(url)
    info = reaching(url, lambda: fs.info(path))
    if info.get("size") is None:
        raise InputError(f"The server does not tell the size of {redact(url)}. Download the file first.")
    return info["size"], version_of(info)


def version_of(info: dict[str, Any]) -> str:
    """From fsspec's facts about a file, those that change with it. An ETag makes the others needless."""
    return " ".join([str(info[key]) for key in _VERSION_KEYS if key in info][:2])


def sibling(url: str, relative_path: str) -> str:
    """The URL of a file near this one. The query stays, since a token may hold for a whole folder."""
    address, mark, query = url.partition("?") if is_web(url) else (url, "", "")
    protocol, _, path = address.partition("://")
    path = posixpath.normpath(posixpath.join(posixpath.dirname(path), relative_path))
    return f"{protocol}://{path}{mark}{query}"


def side_text(url: str, *suffixes: str) -> str | None:
    """The text of the first file that has this one's name and one of these suffixes, in either case."""
    stem = posixpath.splitext(posixpath.basename(redact(url)))[0]
    for beside in (sibling(url, stem + case) for suffix in suffixes for case in (suffix, suffix.upper())):
        with suppress(AbsentError):
            remote_version(beside)
            return remote_bytes(beside).decode(errors="replace")
    return None


def remote_bytes(url: str) -> bytes:
    fs, path = file_system(url)
    return reaching(url, lambda: fs.cat_file(path))


class _Bytes(io.RawIOBase):
    """A remote file. An exception cannot pass through GDAL, so it is kept in `failures` for later."""

    def __init__(self, url: str, size: int, failures: list[InputError]) -> None:
        self._url, self._size, self._failures, self._position = url, size, failures, 0
        self._cache = ReadAheadCache(_READ_AHEAD, self._fetch, size)
        self._head = b""

    def _fetch(self, start: int, stop: int) -> bytes:
        fs, path = file_system(self._url)
        content = reaching(self._url, lambda: fs.cat_file(path, start=start, end=stop))
        if len(content) == self._size:  # a server that knows no ranges sends it all
            self._head = content
            return content[start:stop]
        return content

    def read(self, size: int = -1) -> bytes:
        start = self._position
        stop = self._size if size < 0 else min(start + size, self._size)
        if start >= stop or self._failures:
            return b""
        try:
            content = self._head[start:stop] if stop <= len(self._head) else self._cache._fetch(start, stop)
        except InputError as failure:
            self._failures.append(failure)
            return b""
        self._position += len(content)
        return content

    def fetch_head(self) -> None:
        head = self._fetch(0, min(self._size, _READ_AHEAD))
        self._head = self._head or head

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def another(self) -> _Bytes:
        """The same file with a position of its own, and with what has been fetched of its head."""
        twin = _Bytes(self._url, self._size, self._failures)
        twin._head = self._head
        return twin


class _Neighbourhood(FileContainer):  # type: ignore[misc]
    """One remote file and those that it may refer to, under the names that GDAL sees."""

    #: Deep enough for a VRT to name its tiles as ../../tile.tif.
    FOLDER = "remote/a/b/c/d"

    def __init__(self, url: str, size: int) -> None:
        self.failures: list[InputError] = []
        self.path = f"{self.FOLDER}/{posixpath.basename(redact(url))}"
        self._url = url
        main = _Bytes(url, size, self.failures)
        main.fetch_head()
        self._files: dict[str, _Bytes | None] = {self.path: main}

    def _file(self, path: str) -> _Bytes:
        if path not in self._files:
            self._files[path] = self._look_for(path)
        if (file := self._files[path]) is None:
            raise FileNotFoundError(path)
        return file.another()

    def _look_for(self, path: str) -> _Bytes | None:
        # GDAL tries dozens of names beside each file, and each would cost a request.
        if not path.startswith("remote/") or not (path.endswith(_SIDE_FILES) or self.path.endswith(".vrt")):
            return None
        url = sibling(self._url, posixpath.relpath(path, self.FOLDER))
        try:
            return _Bytes(url, remote_version(url)[0], self.failures)
        except InputError as failure:
            self.failures += [] if isinstance(failure, AbsentError) else [failure]
            return None

    def open(self, path: str, mode: str = "rb", **options: Any) -> _Bytes:
        return self._file(path)

    def size(self, path: str) -> int:
        return self._file(path).seek(0, io.SEEK_END)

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
def open_remote(url: str, size: int, **options: str | None) -> Iterator[rasterio.DatasetReader]:
    files = _Neighbourhood(url, size)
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
