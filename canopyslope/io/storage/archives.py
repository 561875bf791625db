"""Files inside a ZIP, named as if it were a folder: delivery.zip/tiles/a.tif."""

import os
import re
import zipfile
from typing import IO

from canopyslope.errors import InputError, redact
from canopyslope.io.storage.folder import is_url

_ZIP = re.compile(r"(?i)\.zip(?=[/\\])")


def members(archive: str) -> list[str]:
    if is_url(archive):
        raise InputError(f"{redact(archive)} is a ZIP, which is read only from a disk. Download it first.")
    try:
        with zipfile.ZipFile(archive) as opened:
            entries = [entry for entry in opened.infolist() if not entry.is_dir()]
    except (zipfile.BadZipFile, OSError) as error:
        raise InputError(f"{archive} is truncated, or no ZIP ({error}). Fetch it again.") from error
    if any(entry.flag_bits & 1 for entry in entries):
        raise InputError(f"{archive} needs a password. Unzip it first.")
    return [f"{archive}/{entry.filename}" for entry in entries if not entry.filename.startswith("__MACOSX/")]


def split_member(path: str) -> tuple[str, str | None]:
    """The file on the disk and, if that is a ZIP, the name inside it."""
    for found in _ZIP.finditer(path):
        if os.path.isfile(path[: found.end()]):
            return path[: found.end()], path[found.end() + 1 :].replace(os.sep, "/")
    return path, None


def open_local(path: str) -> IO[bytes]:
    file, member = split_member(path)
    if member is None:
        return open(file, "rb")
    with zipfile.ZipFile(file) as archive:  # the member keeps the file open
        try:
            return archive.open(member)
        except KeyError:
            raise FileNotFoundError(2, "No such file in the ZIP", path) from None
        except NotImplementedError:
            raise InputError(
                f"{file} is compressed in a way that cannot be read in place. Unzip it first."
            ) from None


def local_version(path: str) -> tuple[int, int]:
    """The size, and the time of the last change."""
    file, member = split_member(path)
    status = os.stat(file)
    if member is None:
        return status.st_size, status.st_mtime_ns
    with zipfile.ZipFile(file) as archive:
        if member not in archive.NameToInfo:
            raise FileNotFoundError(2, "No such file in the ZIP", path)
        return archive.getinfo(member).file_size, status.st_mtime_ns


def for_gdal(path: str) -> str:
    file, member = split_member(path)
    return path if member is None else f"/vsizip/{{{file}}}/{member}"
