"""A file that a user names as an output, and the check that no output is an input."""

from __future__ import annotations

import os
import posixpath
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from canopyslope.errors import InputError, redact
from canopyslope.io.storage.archives import split_member
from canopyslope.io.storage.commit import Change, finish_commit, is_side_file, writing
from canopyslope.io.storage.folder import Folder
from canopyslope.io.storage.network import is_url, is_web
from canopyslope.io.storage.sources import expand_sources

_ZARR_MARKS = {".zgroup", ".zarray", "zarr.json"}
_TILES = (".tif", ".tiff", ".vrt", ".asc", ".img", ".las", ".laz")  # what a folder or a glob stands for
_ONE_FILE = re.compile(r"(?i)[^*?[]*\.(tiff?|vrt|la[sz]|gpkg|csv|parquet|npz|html)")
# What belongs to a file of the same stem, or of the same whole name.
_SIDE_FILES = (".shx", ".dbf", ".prj", ".cpg", ".tfw", ".wld", ".hdr", ".dat", ".mid", ".lax", ".ovr", ".msk")


class Output(Change):
    """One file or Zarr store, with any side files. It is checked at once, and again under its lock.

    The name must end in one of the `suffixes`, if any are given. The `inputs` are as for `spare_inputs`.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        suffixes: Sequence[str] | None,
        overwrite: bool,
        inputs: Any = (),
        *,
        is_store: bool = False,
    ) -> None:
        folder, self.name = Folder.holding(path)
        super().__init__(folder, self.name)
        self.suffix, self._overwrite = posixpath.splitext(self.name)[1].lower(), overwrite
        self._inputs = inputs
        self._is_store = is_store or (self.suffix == ".zarr" and suffixes is not None)
        if suffixes is not None and self.suffix not in suffixes:
            raise InputError(f"Cannot tell a format from the name {self}. End it in {' or '.join(suffixes)}.")
        with folder.expecting_to_write():
            spare_inputs(folder, [self.name], inputs)  # first, so that nobody is advised to overwrite one
            finish_commit(folder, self.key)
            self.check()

    def __str__(self) -> str:
        return str(self.folder / self.name)

    def check(self) -> None:
        if not self.folder.exists(self.name):
            return
        if self._is_store:
            entries = (self.folder / self.name).names()
            if not _ZARR_MARKS & set(entries) and (entries or self.folder.is_file(self.name)):
                raise InputError(f"{self} exists and is no Zarr store. Choose another name.")
            if not entries:
                return
        elif not self.folder.is_file(self.name):
            raise InputError(f"{self} exists, and is a folder. Give the name of a file.")
        if not self._overwrite:
            raise _exists(self.folder / self.name)

    def plan(self) -> tuple[list[str], list[str]]:
        names = self.drafts.products([self.name])
        others = [name for name in names if name != self.name and not is_side_file(name)]
        spare_inputs(self.folder, others, self._inputs)
        for name in () if self._overwrite else filter(self.folder.exists, others):
            raise _exists(self.folder / name)
        return sorted(names, key=lambda name: name != self.name), []

    @contextmanager
    def writing(self) -> Iterator[Folder]:
        """The folder in which to write `name` and its side files."""
        with writing(self):
            yield self.drafts

    @contextmanager
    def file(self) -> Iterator[Path]:
        """A local path to write."""
        with self.writing() as drafts, drafts.publish(self.name) as path:
            yield path


def _exists(path: Folder) -> InputError:
    return InputError(f"{path} exists. Add --overwrite to replace it, or choose another name.")


def spare_inputs(folder: Folder, names: Collection[str], inputs: Any) -> None:
    """Refuses if writing or removing these files or trees would harm an input, under whatever name.

    The `inputs` are as users give them: paths, URLs, `file#layer`, folders, globs, VRTs, ZIP members, xarray objects
    that know their files, or lists of those. Anything else is no file, and is passed over.
    """
    identity, paths = cache(_identity), {name: folder.locate(name) for name in names}
    targets = {identity(path): name for name, path in paths.items()}
    above = {identity(parent): name for name, path in paths.items() for parent in _parents(path)}
    sides = {re.sub(r"(\.aux)?\.\w+$", "", path): name for name, path in paths.items() if _is_side(name)}
    beside = {identity(stem): name for stem, name in sides.items()}
    # Only a file that exists can be one of a folder's tiles, and there may be thousands of them.
    may_be_tile = cache(lambda: any(map(folder.exists, names)))
    for source in _paths(inputs):
        if is_web(source) or is_url(source) == folder.is_local:
            continue
        for path in _files(source, may_be_tile()):
            harmed = [targets.get(identity(place)) for place in [path, *_parents(path)]]
            harmed += [beside.get(identity(stem)) for stem in (path, os.path.splitext(path)[0]) if beside]
            harmed += [above.get(identity(path))] if path.lower().endswith((".zarr", ".gdb")) else []
            for name in filter(None, harmed):
                harm = "would replace its input" if folder.exists(name) else "takes the place of its input"
                raise InputError(f"The output {harm} {redact(path)}. Choose another output.")


def _is_side(name: str) -> bool:
    return name.lower().endswith((*_SIDE_FILES, ".aux.xml"))


def _paths(inputs: Any) -> Iterator[str]:
    if isinstance(inputs, str | os.PathLike):
        yield from [Folder(inputs).url] if os.fspath(inputs) else []
    elif isinstance(inputs, list | tuple | set):
        for each in inputs:
            yield from _paths(each)
    elif isinstance(inputs, dict):  # what a survey says of its inputs
        yield from _paths(inputs.get("sources", [item for item in inputs.values() if isinstance(item, dict)]))
    elif hasattr(type(inputs), "encoding") and hasattr(inputs, "attrs"):
        known = [inputs.encoding.get("source"), inputs.encoding.get("paths"), inputs.attrs.get("inputs")]
        yield from _paths([*known, *getattr(inputs, "data_vars", {}).values()])


def _files(source: str, with_tiles: bool) -> set[str]:
    """All that may be read for it. A folder of tiles is not read itself, so new files may go in it."""
    files = {source, source.rpartition("#")[0] or source}
    if with_tiles and (not _ONE_FILE.fullmatch(source)):
        with suppress(InputError):  # its own reader will say so
            files.update(expand_sources(source, _TILES, ""))
    for vrt in [
        file for file in files if with_tiles and file.lower().endswith(".vrt") and os.path.isfile(file)
    ]:
        import rasterio

        with suppress(rasterio.errors.RasterioError), rasterio.open(vrt) as dataset:
            files.update(*(_files(file, file != vrt) for file in dataset.files[1:]))
    return {split_member(file)[0] for file in files}


def _identity(path: str) -> object:
    """The same for all names of one file: through links, and in either case where the disk ignores it."""
    if is_url(path):
        return redact(path).partition("://")[2].rstrip("/")
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def _parents(path: str) -> Iterable[str]:
    if is_url(path):
        return (path[: slash.start()] for slash in re.finditer("(?<![:/])/", path))
    return map(str, Path(os.path.realpath(path)).parents)
