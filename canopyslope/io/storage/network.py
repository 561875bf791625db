"""Requests to object storage and the web: tried again where that may help, and for no more bytes than are read."""

from __future__ import annotations

import io
import posixpath
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, TypeVar, cast

from canopyslope.errors import InputError, redact

T = TypeVar("T")

READ_AHEAD = 2**16  # bytes; the least that a request asks for
RETRY_PAUSES = (0.2, 1.0, 3.0, 8.0)  # s
_PASSING_STATUS = {408, 429, 500, 502, 503, 504}
# By name, so that no network library is imported only to name its errors.
_PASSING_ERRORS = {
    "ConnectionError",
    "TimeoutError",
    "ClientConnectionError",
    "ClientPayloadError",
    "HTTPClientError",
    "IncompleteReadError",
    "IncompleteRead",
}
_VERSION_KEYS = ("size", "ETag", "etag", "generation", "LastModified", "Last-Modified", "mtime", "created")


class AbsentError(InputError):
    """There is no such file, as against a server that fails to tell."""


def is_url(path: str) -> bool:
    return "://" in path


def is_web(path: str) -> bool:
    return path.lower().startswith(("http://", "https://"))


def retry(call: Callable[[], T]) -> T:
    """The result of `call`, which is tried again after network errors that may pass."""
    for pause in RETRY_PAUSES:
        try:
            return call()
        except Exception as error:
            if not may_pass(error):
                raise
        time.sleep(pause)
    return call()


def may_pass(error: BaseException | None) -> bool:
    if error is None:
        return False
    response = getattr(error, "response", None)  # botocore's; aiohttp has `status`
    answer = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
    return (
        answer.get("HTTPStatusCode", getattr(error, "status", None)) in _PASSING_STATUS
        or any(kind.__name__ in _PASSING_ERRORS for kind in type(error).__mro__)
        or may_pass(error.__cause__)
    )


def file_system(url: str) -> tuple[Any, str]:
    """The fsspec file system of a URL, and the path in it."""
    import fsspec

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


def version_of(info: dict[str, Any]) -> str:
    """From fsspec's facts about a file, those that change with it. An ETag makes the others needless."""
    return " ".join([str(info[key]) for key in _VERSION_KEYS if key in info][:2])


def remote_version(url: str) -> tuple[int, str]:
    """The file's size, and a text that changes when the file does."""
    fs, path = file_system(url)
    info = reaching(url, lambda: fs.info(path))
    if info.get("size") is None:
        raise InputError(f"The server does not tell the size of {redact(url)}. Download the file first.")
    return info["size"], version_of(info)


def open_url(url: str, read_ahead: int = 2**18) -> tuple[IO[bytes], str]:
    """The file, and a text that changes when it does."""
    size, version = remote_version(url)
    return open_ranges(url, size, read_ahead), version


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


def open_ranges(url: str, size: int, read_ahead: int = READ_AHEAD) -> IO[bytes]:
    return cast(IO[bytes], RemoteFile(url, size, read_ahead))


class RemoteFile(io.RawIOBase):
    """A file that is fetched range by range. fsspec's own would read 50 MiB ahead, and not try again."""

    def __init__(self, url: str, size: int, read_ahead: int = READ_AHEAD, head: bytes = b"") -> None:
        self.url, self.size, self._read_ahead, self._position = url, size, read_ahead, 0
        #: The file's first bytes, to which readers come back.
        self.head = head
        self._start, self._block = 0, b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        start = self._position
        stop = self.size if size is None or size < 0 else min(start + size, self.size)
        content = self.head[start:stop]
        if self._start <= (at := start + len(content)) < stop:
            content += self._block[at - self._start : stop - self._start]
        if (at := start + len(content)) < stop:
            self._fetch(at, min(max(stop, at + self._read_ahead), self.size))
            content += self._block[at - self._start : stop - self._start]
        self._position += len(content)
        return content

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        content = self.read(len(view))
        view[: len(content)] = content
        return len(content)

    def _fetch(self, start: int, stop: int) -> None:
        fs, path = file_system(self.url)
        self._block = reaching(self.url, lambda: fs.cat_file(path, start=start, end=stop))
        is_whole = len(self._block) == self.size  # a server that knows no ranges sends it all
        self._start = 0 if is_whole else start
        if self._start == 0 and (is_whole or not self.head):
            self.head = self._block if is_whole else self._block[: self._read_ahead]
