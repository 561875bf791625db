"""From what a user typed (files, folders, globs, URLs, catalogs) to the files that are meant."""

from __future__ import annotations

import glob
import os
from collections.abc import Collection, Iterable
from fnmatch import fnmatch
from functools import partial
from typing import Any

from canopyslope.errors import InputError, redact
from canopyslope.io.storage.archives import members, split_member
from canopyslope.io.storage.catalogs import Footprint, listed_tiles, split_catalog
from canopyslope.io.storage.folder import without_file_scheme
from canopyslope.io.storage.network import file_system, is_url, is_web, reaching

RASTER_SUFFIXES = (".tif", ".tiff", ".vrt", ".asc", ".img", ".bil", ".flt", ".zarr")
_SIDE_SUFFIXES = (".xml", ".aux", ".ovr", ".rrd", ".msk", ".prj", ".tfw", ".wld", ".hdr", ".lax", ".txt")
_ZARR_MARKS = (".zgroup", ".zarray", "zarr.json")


def is_zarr(path: str) -> bool:
    """Whether this is a Zarr store, or an array in one."""
    if is_url(path):
        return any(part.lower().endswith(".zarr") for part in redact(path).rstrip("/").split("/")[-2:])
    return os.path.isdir(path) and any(os.path.exists(os.path.join(path, mark)) for mark in _ZARR_MARKS)


def listed(sources: Any) -> list[Any]:
    """One source or several, as a list."""
    single = isinstance(sources, str | bytes | os.PathLike) or hasattr(sources, "shape")
    return [sources] if single or not isinstance(sources, Iterable) else list(sources)


def expand_sources(sources: Any, suffixes: Collection[str], option: str) -> list[str]:
    """Absolute paths and URLs, sorted and each once.

    Folders, globs and catalogs give their files with one of the `suffixes` (such as ".tif", in any case). A file that
    is named outright is taken whatever its suffix. `option` (such as "--dtm") is for the messages.
    """
    return list(find_tiles(sources, suffixes, option))


def find_tiles(sources: Any, suffixes: Collection[str], option: str) -> dict[str, Footprint | None]:
    """As `expand_sources`, each with its footprint if a catalog gives one."""
    endings = tuple(suffix.lower() for suffix in suffixes)
    found: dict[str, Footprint | None] = {}
    for source in listed(sources):
        if not isinstance(source, str | os.PathLike) or not os.fspath(source):
            shown = "an empty name" if isinstance(source, str) else f"a {type(source).__name__}"
            raise InputError(f"{option} cannot be {shown}. Give a file, a folder, a glob or a URL.")
        text = os.path.expanduser(without_file_scheme(os.fspath(source)))
        if _is_ept(text) or os.path.isdir(text) or not (catalog := split_catalog(text)):
            found |= dict.fromkeys(_files(text, endings, option))
            continue
        path, asset = catalog
        for each in _files(path, endings, option) if not is_web(path) else [path]:
            for tile, footprint in listed_tiles(each, asset, endings, option).items():
                holds_tiles = _is_ept(tile) or tile.lower().endswith(".zip")
                found |= dict.fromkeys(
                    _files(tile, endings, option) if holds_tiles else [_real(tile)], footprint
                )
    if not found:
        raise InputError(f"{option} is an empty list. Give a file, a folder, a glob or a URL.")
    # A shell that expands tiles/* names the side files too.
    paths = [path for path in found if not path.lower().endswith(_SIDE_SUFFIXES)] or found
    return {path: found[path] for path in sorted(paths)}


def _files(source: str, endings: tuple[str, ...], option: str) -> list[str]:
    if _is_ept(source):
        if is_web(source):
            raise InputError(
                f"{redact(source)} is an Entwine index on a web server, whose files cannot be listed. "
                "Fetch the region first (pdal translate), or give its s3:// address."
            )
        source = source[: -len("ept.json")] + "ept-data"
    files = (_remote_files if is_url(source) else _local_files)(source, (*endings, ".zip"), option)
    archives = [file for file in files if redact(file).lower().endswith(".zip")]
    # A ZIP beside other files is most often what they were unpacked from.
    if not (files := [file for file in files if file not in archives]):
        files = [member for archive in archives for member in _with_ending(members(archive), endings)]
        if not files:
            raise _nothing_in(source, endings, option)
    return files


def _is_ept(source: str) -> bool:
    return os.path.basename(redact(source)) == "ept.json"


def _real(file: str) -> str:
    """Links to files stay as they are, because side files lie beside the link."""
    folder, name = os.path.split(os.path.abspath(file))
    return file if is_url(file) else os.path.join(os.path.realpath(folder), name)


def _local_files(path: str, endings: tuple[str, ...], option: str) -> list[str]:
    if os.path.isdir(path) and not is_zarr(path):
        files = _in_folder(path, endings)
        if not files:
            raise _nothing_in(path, endings, option)
    elif os.path.exists(path):
        files = [path]
    elif (inside := split_member(path))[1]:
        below = [
            file
            for file in members(inside[0])
            if file == path or fnmatch(file, path) or file.startswith(f"{path.rstrip('/')}/")
        ]
        if not (files := _with_ending(below, endings)):
            raise _no_match(path, endings, option)
    elif glob.has_magic(path):
        folder, pattern = os.path.split(path)
        # The name of a folder that exists may hold brackets of its own.
        pattern = os.path.join(glob.escape(folder), pattern) if os.path.isdir(folder) else path
        matches = glob.glob(pattern, recursive=True)
        files = _matching(matches, path, endings) or [
            file for match in matches if os.path.isdir(match) for file in _in_folder(match, endings)
        ]
        if not files:
            raise _no_match(path, endings, option)
    else:
        raise InputError(f"{option} {path} does not exist. Check the path.")
    return [_real(file) for file in files]


def _in_folder(folder: str, endings: tuple[str, ...]) -> list[str]:
    """The folder's own files or, if it has none, those of the folders in it."""
    entries = glob.glob(os.path.join(glob.escape(folder), "*"))
    own = _with_ending(entries, endings)
    if any(not file.lower().endswith(".zip") for file in own):
        return own
    return own + [file for entry in entries if os.path.isdir(entry) for file in _in_folder(entry, endings)]


def _remote_files(url: str, endings: tuple[str, ...], option: str) -> list[str]:
    if is_web(url) or (is_zarr(url) and not glob.has_magic(url)):
        return [url]
    fs, path = file_system(url)
    fs.invalidate_cache()
    if glob.has_magic(path):
        files = _matching(reaching(url, lambda: fs.glob(path)), url, endings)
        if not files:
            raise _no_match(url, endings, option)
    elif reaching(url, lambda: fs.info(path))["type"] == "directory":
        below = _with_ending(reaching(url, lambda: fs.find(path)), endings)
        files = [file for file in below if file.rpartition("/")[0] == path.rstrip("/")] or below
        if not files:
            raise _nothing_in(url, endings, option)
    else:
        return [url]
    # fsspec remembers a folder's listing, and then needs no request for each file's size or side files.
    for folder in {file.rpartition("/")[0] for file in files}:
        reaching(url, partial(fs.ls, folder))
    return [fs.unstrip_protocol(file) for file in files]


def _with_ending(paths: Iterable[str], endings: tuple[str, ...]) -> list[str]:
    return [p for p in paths if p.lower().endswith(endings) and not os.path.basename(p).startswith(".")]


def _matching(paths: Iterable[str], pattern: str, endings: tuple[str, ...]) -> list[str]:
    """A pattern that spells out a suffix means that suffix, known or not."""
    suffix = os.path.splitext(pattern)[1].lower()
    return _with_ending(paths, (suffix,) if suffix and not glob.has_magic(suffix) else endings)


def _nothing_in(folder: str, endings: tuple[str, ...], option: str) -> InputError:
    return InputError(
        f"{redact(folder)} of {option} holds no {', '.join(endings)} file. "
        "Check the path, or name the files with a glob."
    )


def _no_match(pattern: str, endings: tuple[str, ...], option: str) -> InputError:
    return InputError(
        f"{option} {redact(pattern)} matches no file of a known kind ({', '.join(endings)}). "
        "Check the folder and the pattern."
    )
