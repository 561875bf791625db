"""A remote file that is fetched range by range, as far as it is read."""

from __future__ import annotations

import io
from typing import IO, Any

from canopyslope.io.storage.remote import file_system, reaching, remote_version


def open_url(url: str, read_ahead: int = 2**18) -> tuple[IO[bytes], str]:
    """The file, and a text that changes when it does."""
    size, version = remote_version(url)
    return io.BufferedReader(_Ranges(url, size), read_ahead), version


class _Ranges(io.RawIOBase):
    def __init__(self, url: str, size: int) -> None:
        self._url, self._size, self._position, self._whole = url, size, 0, b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start, stop = self._position, min(self._position + len(buffer), self._size)
        if start >= stop:
            return 0
        fs, path = file_system(self._url)
        content = self._whole or reaching(self._url, lambda: fs.cat_file(path, start=start, end=stop))
        if len(content) == self._size:  # a server that knows no ranges sends it all
            self._whole, content = content, content[start:stop]
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)
