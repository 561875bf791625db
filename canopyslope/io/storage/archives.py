"""Files inside a ZIP, named as if it were a folder: delivery.zip/tiles/a.tif."""

import lzma
import os
import posixpath
import re
import threading
import zipfile
import zlib
from collections.abc import Iterable
from functools import lru_cache
from typing import IO

from canopyslope.errors import InputError, redact
from canopyslope.io.storage.network import is_url

_ZIP = re.compile(r"(?i)\.zip(?=[/\\])")
_DEFLATE64 = 9
_OPENING = threading.Lock()


class _Archive:
    """An open ZIP. Its directory is read once, since with thousands of tiles that costs more than a tile does."""

    def __init__(self, name: str) -> None:
        self.name, self._lock, self._sound = name, threading.Lock(), set[str]()
        try:
            self._zip = zipfile.ZipFile(name)
        except zipfile.BadZipFile as error:
            raise InputError(f"{name} is truncated, or no ZIP ({error}). Fetch it again.") from error
        self.entries = {entry.filename: entry for entry in self._zip.infolist() if not entry.is_dir()}
        if any(entry.flag_bits & 1 for entry in self.entries.values()):
            raise InputError(f"{name} needs a password. Unzip it first.")
        self.by_stem: dict[str, list[str]] = {}
        for member in self.entries:
            self.by_stem.setdefault(_stem(member), []).append(member)

    def entry(self, member: str) -> zipfile.ZipInfo:
        if member not in self.entries:
            raise FileNotFoundError(2, "No such file in the ZIP", f"{self.name}/{member}")
        return self.entries[member]

    def open(self, member: str) -> IO[bytes]:
        try:
            with self._lock:
                return self._zip.open(self.entry(member))
        except NotImplementedError:
            raise InputError(
                f"{self.name} is compressed in a way that cannot be read in place. Unzip it first."
            ) from None
        except zipfile.BadZipFile as error:
            raise self._damaged(member, error) from None

    def check(self, members: Iterable[str]) -> None:
        for member in members:
            # GDAL also inflates Deflate64, which Python does not.
            if member not in self._sound and self.entries[member].compress_type != _DEFLATE64:
                with self.open(member) as file:
                    try:
                        while file.read(2**20):
                            pass
                    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError) as error:
                        raise self._damaged(member, error) from None
                self._sound.add(member)

    def _damaged(self, member: str, error: Exception) -> InputError:
        cause = "its CRC is wrong" if "CRC" in str(error) else str(error) or "it ends early"
        return InputError(f"{self.name}/{member} is damaged ({cause}). Fetch the ZIP again.")


def _stem(member: str) -> str:
    return posixpath.splitext(member.removesuffix(".aux.xml"))[0]


def _archive(file: str) -> _Archive:
    status = os.stat(file)
    # A forked process must not share the open file, and with it the position.
    with _OPENING:
        return _opened(file, status.st_size, status.st_mtime_ns, status.st_ctime_ns, os.getpid())


@lru_cache(16)
def _opened(file: str, *version: int) -> _Archive:
    return _Archive(file)


def members(archive: str) -> list[str]:
    if is_url(archive):
        raise InputError(f"{redact(archive)} is a ZIP, which is read only from a disk. Download it first.")
    try:
        entries = _archive(archive).entries
    except OSError as error:
        raise InputError(f"{archive} is truncated, or no ZIP ({error}). Fetch it again.") from error
    return [f"{archive}/{member}" for member in entries if not member.startswith("__MACOSX/")]


def check_crc(path: str) -> None:
    """Refuses a damaged member of a ZIP, or a side file of it; of a whole ZIP, any member.

    Readers that seek never reach the checksum, so it is inflated once for this. Other paths pass.
    """
    file, member = split_member(path)
    if member is not None:
        archive = _archive(file)
        archive.check(archive.by_stem.get(_stem(member), []))
    elif file.lower().endswith((".zip", ".kmz")) and os.path.isfile(file):
        archive = _archive(file)
        archive.check(archive.entries)


def split_member(path: str) -> tuple[str, str | None]:
    """The file on the disk and, if that is a ZIP, the name inside it."""
    for found in _ZIP.finditer(path):
        if os.path.isfile(path[: found.end()]):
            return path[: found.end()], path[found.end() + 1 :].replace(os.sep, "/")
    return path, None


def open_local(path: str) -> IO[bytes]:
    file, member = split_member(path)
    return open(file, "rb") if member is None else _archive(file).open(member)


def local_version(path: str) -> tuple[int, int]:
    """The size, and the time of the last change."""
    file, member = split_member(path)
    status = os.stat(file)
    return status.st_size if member is None else _archive(file).entry(member).file_size, status.st_mtime_ns


def for_gdal(path: str) -> str:
    file, member = split_member(path)
    return path if member is None else f"/vsizip/{{{file}}}/{member}"
