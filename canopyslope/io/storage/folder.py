"""A folder on a disk or in object storage, in which files appear whole or not at all."""

from __future__ import annotations

import glob
import json
import math
import os
import posixpath
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeVar

from canopyslope.errors import InputError, redact
from canopyslope.io.storage.network import (
    file_system,
    is_url,
    is_web,
    may_pass,
    open_ranges,
    retry,
    version_of,
)
from canopyslope.io.storage.room import NoRoomError, needing_room

T = TypeVar("T")

PROBE = "probe"  # drafts of this name only test whether a folder can be reached
_GAP = 2**14  # bytes between two ranges that are cheaper to fetch than to skip
_DRAFT = re.compile(r"\.(.+)\.[0-9a-f]{12}\.unfinished", re.DOTALL)


def without_file_scheme(path: str) -> str:
    """A file:// URL as the path that it spells, with %20 as a space; unless a file has the very name."""
    if not path.startswith("file://"):
        return path
    from urllib.request import url2pathname

    literal = path.removeprefix("file://").removeprefix("localhost")
    return literal if os.path.exists(literal) else url2pathname(literal)


def plain_json(value: Any) -> Any:
    """The value in JSON's own types, with None for NaN and infinity."""
    if isinstance(value, Mapping):
        return {str(key): plain_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(item) for item in value]
    if hasattr(value, "tolist"):
        return plain_json(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def _write_uncached(file: IO[bytes], content: bytes) -> int:
    """How many bytes Linux took. Filling its cache with fresh pages costs a tenth of a run on a virtual machine."""
    dont_cache = 0x80  # RWF_DONTCACHE, which Python does not name yet
    if sys.platform == "linux":
        with suppress(OSError, NotImplementedError):  # before Linux 6.14, and on many file systems
            return file.seek(os.pwritev(file.fileno(), [content], 0, dont_cache))
    return 0


def draft_name(name: str) -> str:
    """A hidden name beside `name` for work in progress, which `Folder.sweep` knows."""
    parent, slash, leaf = name.rpartition("/")
    return f"{parent}{slash}.{leaf}.{os.urandom(6).hex()}.unfinished"


class Folder:
    """A local path or an fsspec URL. It holds only that text, so it travels to workers at no cost."""

    def __init__(self, url: str | os.PathLike[str] | Folder) -> None:
        text = url.url if isinstance(url, Folder) else without_file_scheme(os.fspath(url))
        self.is_local: bool = not is_url(text)
        self.url: str = os.path.abspath(os.path.expanduser(text)) if self.is_local else text.rstrip("/")

    @staticmethod
    def holding(path: str | os.PathLike[str]) -> tuple[Folder, str]:
        """The folder that holds `path`, and the name that it has there. A link stands for its target."""
        whole = Folder(path)
        if whole.is_local and os.path.islink(whole.url):
            whole = Folder(os.path.realpath(whole.url))
        parent, name = os.path.split(whole.url) if whole.is_local else whole.url.rsplit("/", 1)
        if not name or parent.endswith(":/"):
            raise InputError(f"{whole} is a whole disk or bucket. Give a name inside it.")
        return Folder(parent), name

    def __truediv__(self, name: str) -> Folder:
        return Folder(self.locate(name))

    def __str__(self) -> str:
        return redact(self.url)

    def __repr__(self) -> str:
        return f"Folder({str(self)!r})"

    def locate(self, name: str) -> str:
        if not name:
            return self.url
        return os.path.join(self.url, *name.split("/")) if self.is_local else f"{self.url}/{name}"

    def exists(self, name: str) -> bool:
        if self.is_local:
            return os.path.lexists(self.locate(name))
        return bool(self._facts(name))

    def is_file(self, name: str) -> bool:
        if self.is_local:
            return os.path.isfile(self.locate(name))
        return self._facts(name).get("type") == "file"

    def version(self, name: str) -> str | None:
        """A text that changes when the file is written again; None if there is no such file."""
        if not self.is_local:
            facts = self._facts(name)
            return f"{version_of(facts)} {facts.get('LastModified')}" if facts else None
        with suppress(FileNotFoundError, NotADirectoryError):
            return str(os.stat(self.locate(name)).st_mtime_ns)
        return None

    def names(self) -> list[str]:
        """The entries at the top level; none if there is no such folder."""
        try:
            if self.is_local:
                return sorted(os.listdir(self.url))
            paths = self._remote(
                "", lambda fs, path: {entry.rstrip("/") for entry in fs.ls(path, detail=False)} - {path}
            )
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(path.rpartition("/")[2] for path in paths)

    def products(self, trees: Collection[str] = ()) -> list[str]:
        """All files at any depth but drafts, with each of the `trees` in place of the files in it."""
        if self.is_local:
            paths = [os.path.join(folder, file) for folder, _, files in os.walk(self.url) for file in files]
            names = [os.path.relpath(path, self.url).replace(os.sep, "/") for path in paths]
        else:
            names = self._remote("", lambda fs, path: [file[len(path) + 1 :] for file in fs.find(path)])
        tops = {name.partition("/")[0] if name.partition("/")[0] in trees else name for name in names}
        return sorted(name for name in tops if not any(map(_DRAFT.fullmatch, name.split("/"))))

    def read(self, name: str, start: int = 0, stop: int | None = None) -> bytes:
        """The file, or a range of its bytes, in one request."""
        if stop is not None and stop <= start:
            return b""
        if self.is_local:
            with self.open(name) as file:
                file.seek(start)
                return file.read(-1 if stop is None else stop - start)
        span = {"start": start, "end": stop} if start or stop else {}
        return self._remote(name, lambda fs, path: fs.cat_file(path, **span))

    def read_ranges(self, name: str, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        """The bytes from each start to each stop. Neighbours share a request."""
        if self.is_local:
            with self.open(name) as file:
                return [file.read(stop - file.seek(start)) for start, stop in ranges]
        runs: list[list[int]] = []
        for start, stop in sorted(span for span in ranges if span[0] < span[1]):
            if not runs or start > runs[-1][1] + _GAP:
                runs.append([start, stop])
            runs[-1][1] = max(runs[-1][1], stop)
        fetched = {start: self.read(name, start, stop) for start, stop in runs}
        firsts = (max((first for first in fetched if first <= start), default=0) for start, _ in ranges)
        return [
            fetched.get(first, b"")[start - first : stop - first]
            for first, (start, stop) in zip(firsts, ranges, strict=True)
        ]

    def read_json(self, name: str) -> Any:
        return json.loads(self.read(name))

    def open(self, name: str) -> IO[bytes]:
        if self.is_local:
            return open(self.locate(name), "rb")
        return open_ranges(self.locate(name), self._remote(name, lambda fs, path: fs.info(path))["size"])

    def write(self, name: str, content: bytes, *, make_parents: bool = True, bulk: bool = False) -> None:
        """`bulk` is for one of gigabytes of files, which are not worth keeping in the system's cache."""
        if not self.is_local:
            self._remote(name, lambda fs, path: fs.pipe_file(path, content))
            return
        target, draft = self.locate(name), self.locate(draft_name(name))
        try:
            with needing_room(target, draft):
                if make_parents:
                    os.makedirs(os.path.dirname(target), exist_ok=True)
                with open(draft, "wb") as file:
                    file.write(memoryview(content)[_write_uncached(file, content) if bulk else 0 :])
                os.replace(draft, target)
        except BaseException:
            with suppress(OSError):
                os.unlink(draft)
            raise

    def create(self, name: str, content: bytes) -> None:
        """Writes an object unless there is one. Where the store cannot do that in one step, it takes two."""
        try:
            self._remote(name, lambda fs, path: fs.pipe_file(path, content, mode="create"))
        except Exception:
            if not self.exists(name):
                self.write(name, content)

    def write_json(self, name: str, value: Any) -> None:
        self.write(name, json.dumps(plain_json(value), indent=2, allow_nan=False).encode() + b"\n")

    def remove(self, name: str) -> None:
        """Removes a file or a whole tree, if it is there. Of a link, only the link goes."""
        if not self.is_local:
            with suppress(FileNotFoundError):
                self._remote(name, _remove_objects)
        elif self.exists(name) and self.contains(name):
            path = self.locate(name)
            if os.path.isdir(path) and not os.path.islink(path):
                shutil.rmtree(path)
            else:
                with suppress(FileNotFoundError):
                    os.unlink(path)

    def discard(self, name: str) -> None:
        """As `remove`, but a tree is first renamed, out of reach of readers and of tasks that still write."""
        if self.is_local and self.contains(name) and os.path.isdir(self.locate(name)):
            original = draft[1] if (draft := _DRAFT.fullmatch(name)) else name
            with suppress(OSError):
                self.move(name, doomed := draft_name(original))
                name = doomed
        self.remove(name)

    def contains(self, name: str) -> bool:
        """False if the way to `name` leads out of this folder, through ".." or a link."""
        if {"", ".", ".."} & set(name.replace(os.sep, "/").split("/")):
            return False
        return not self.is_local or Path(self.locate(name)).parent.resolve().is_relative_to(
            Path(self.url).resolve()
        )

    def sweep(self, *names: str) -> None:
        """Removes the drafts that killed processes left: those of the `names`, or else all at the top level."""
        wanted = set(names)
        for parent in {name.rpartition("/")[0] for name in names or [""]}:
            for entry in (self / parent).names():
                if (draft := _DRAFT.fullmatch(entry)) and (
                    not names or posixpath.join(parent, draft[1]) in wanted
                ):
                    (self / parent).remove(entry)

    @contextmanager
    def scratch(self, name: str) -> Iterator[Folder]:
        """A folder beside `name` for the time that it takes to make it."""
        parent, _, leaf = name.rpartition("/")
        folder, draft = self / parent, draft_name(leaf)
        try:
            yield folder / draft
        finally:
            folder.discard(draft)

    @contextmanager
    def publish(self, name: str) -> Iterator[Path]:
        """A local path to write, which becomes `name` if all goes well. Files put beside it are removed."""
        leaf = name.rpartition("/")[2]
        if self.is_local:
            with self.scratch(name) as scratch, needing_room(self.locate(name), scratch.url):
                os.makedirs(scratch.url)
                yield Path(scratch.url, leaf)
                os.replace(scratch.locate(leaf), self.locate(name))
        else:
            with tempfile.TemporaryDirectory(prefix="canopyslope-") as local:
                with needing_room(os.path.join(local, leaf), local):
                    yield Path(local, leaf)
                self._remote(name, lambda fs, path: fs.put_file(os.path.join(local, leaf), path))

    def move(self, name: str, new_name: str) -> None:
        """Renames a file or a tree on a disk."""
        os.makedirs(os.path.dirname(self.locate(new_name)), exist_ok=True)
        os.replace(self.locate(name), self.locate(new_name))

    def copy(self, name: str, new_name: str) -> None:
        """Has object storage copy a file or a tree, whose top level comes last."""

        def copy(fs: Any, source: str) -> None:
            target, paths = source.removesuffix(name) + new_name, fs.find(source)
            for depth in sorted({path.count("/") for path in paths}, reverse=True):
                level = [path for path in paths if path.count("/") == depth]
                fs.copy(level, [target + path.removeprefix(source) for path in level])

        self._remote(name, copy)

    @contextmanager
    def expecting_to_write(self) -> Iterator[None]:
        """Around the first use of an output folder, where a failure means that the path is wrong."""
        if is_web(self.url):
            raise InputError(
                f"Cannot write to {self}. Give a path, or object storage as in s3://bucket/name."
            )
        try:
            yield
        except (InputError, NoRoomError):
            raise
        except Exception as error:
            if self.is_local and not getattr(error, "errno", None):
                raise
            in_the_way = isinstance(error, FileExistsError | NotADirectoryError)
            cause = "a file is in the way" if in_the_way else getattr(error, "strerror", None) or error
            remedy = "Choose another output path" if self.is_local else "Check the URL and your credentials"
            raise InputError(f"Cannot write to {self}: {redact(cause).rstrip('.')}. {remedy}.") from error

    def _facts(self, name: str) -> dict[str, Any]:
        """Empty if there is no such object. fsspec's `exists` would say the same of a server that is busy."""
        try:
            return self._remote(name, lambda fs, path: fs.info(path))
        except FileNotFoundError:
            return {}

    def _remote(self, name: str, action: Callable[[Any, str], T]) -> T:
        fs, path = file_system(self.locate(name))
        fs.invalidate_cache()  # other processes write here too
        try:
            return retry(lambda: action(fs, path))
        except Exception as error:
            if not may_pass(error):
                raise
            cause = redact(error.__cause__ or error).rstrip(".")
            raise ConnectionError(f"Cannot reach {self / name}: {cause}. Try again later.") from error


def _remove_objects(fs: Any, path: str) -> None:
    paths = fs.find(path)
    if any(glob.has_magic(path) for path in paths):  # `rm` is quicker, but takes such names for patterns
        for path in paths:
            fs.rm_file(path)
    elif paths:
        fs.rm(paths)
