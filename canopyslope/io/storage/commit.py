"""The one way to write: a command's files appear together or not at all.

Under a lock, the files are written as drafts in a hidden folder. Then a journal that lists them is written in one
step, and that step is the commit: before it the old files are untouched, and after it whoever comes next moves the
drafts into place, if the command did not live to. The old files go first, so old and new never lie side by side.
"""

from __future__ import annotations

import json
import os
import posixpath
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from canopyslope.errors import InputError, redact
from canopyslope.io.storage.folder import Folder, draft_name
from canopyslope.io.storage.lock import confirm, locked
from canopyslope.io.storage.network import is_web

#: The first line of a style of ours. Any other style is the user's, and stays.
STYLE_MARK = b"<!-- Written by canopyslope. Remove this line to keep your changes. -->\n"
# What GDAL and SQLite keep beside a file, and would take to hold for its successor.
_CACHES = {".tif": (".aux.xml", ".ovr"), ".tiff": (".aux.xml", ".ovr"), ".gpkg": ("-wal", "-shm", "-journal")}


class Change:
    """Drafts for one folder. Changes with the same `key` share a lock."""

    def __init__(self, folder: Folder, key: str, drafts: str | None = None) -> None:
        self.folder, self.key, self._drafts = folder, key, drafts or draft_name(key)
        self.drafts = folder / self._drafts
        self.is_open = False

    def check(self) -> None:
        """Called under the lock before anything is written, to refuse."""

    def plan(self) -> tuple[Sequence[str], Collection[str]]:
        """The drafts in the order in which they appear, and the other files that go. It may still refuse."""
        raise NotImplementedError

    def journal(self) -> dict[str, Any]:
        names, dropped = self.plan()
        folder = self.folder
        names = [name for name in names if not (name.endswith(".qml") and is_users_style(folder, name))]
        dropped = [*dropped, *side_files(folder, [*names, *dropped])]
        for name in names:
            if not folder.contains(name):
                raise InputError(f"{folder / name} lies behind a link out of {folder}. Remove the link.")
        confirm(folder, self.key)
        return {"drafts": self._drafts, "names": names, "dropped": sorted(set(dropped) - set(names))}

    def discard(self) -> None:
        with suppress(OSError):  # the next command sweeps what is left
            if not self.folder.exists(_journal_name(self.key)):
                self.folder.discard(self._drafts)


@contextmanager
def writing(*changes: Change) -> Iterator[None]:
    """Locks, lets the block write drafts, and commits them. Changes that are open already just carry on."""
    changes = tuple(change for change in changes if not change.is_open)
    with ExitStack() as stack:
        for change in sorted(changes, key=lambda change: change.folder.locate(change.key)):
            stack.enter_context(locked(change.folder, change.key, wait=True))
            with change.folder.expecting_to_write():
                finish_commit(change.folder, change.key)
                change.folder.sweep(change.key)
                change.check()
            stack.callback(change.discard)
            stack.callback(setattr, change, "is_open", False)
            change.is_open = True
        yield
        commit(*changes)


def commit(*changes: Change) -> None:
    """Under their locks. The first one's journal commits them all, and then not even Ctrl-C stops it."""
    if not changes:
        return
    (leader, journal), *followers = [(change, change.journal()) for change in changes]
    committed = False
    try:
        for change, own in followers:
            own["leader"] = [str(leader.folder), leader.key, journal["drafts"]]
            change.folder.write_json(_journal_name(change.key), own)
        journal["followers"] = [[str(change.folder), change.key] for change, _ in followers]
        leader.folder.write_json(_journal_name(leader.key), journal)
        committed = True
        finish_commit(leader.folder, leader.key)
    except BaseException as error:
        for change in changes:
            finish_commit(change.folder, change.key)
        if not (committed and isinstance(error, OSError)):  # which has passed, since all is in place
            raise


def finish_commit(folder: Folder, key: str) -> bool:
    """Moves the drafts of a commit into place, if any are waiting. It can be cut short and repeated at any point."""
    if not _journal(folder, key):
        return False
    if is_web(folder.url):
        raise InputError(f"A command has not finished writing to {folder}. Open it where it can be written.")
    with locked(folder, key, wait=True):
        if not (journal := _journal(folder, key)):  # its own command was still at it
            return True
        for url, other in journal.get("followers", []):
            finish_commit(Folder(url), other)
        leader = journal.get("leader")
        if not leader or _journal(Folder(leader[0]), leader[1]).get("drafts") == leader[2]:
            names, dropped = (list(filter(folder.contains, journal[kind])) for kind in ("names", "dropped"))
            try:
                _swap(folder, journal["drafts"], names, dropped)
            except OSError as error:
                raise OSError(
                    f"The new files in {folder} are whole, but not all in place ({redact(error)}). "
                    "Close any program that holds the old ones, and give the command again."
                ) from error
        folder.remove(_journal_name(key))
        folder.discard(journal["drafts"])
    return True


def _journal(folder: Folder, key: str) -> dict[str, Any]:
    """Empty if there is none."""
    try:
        if not folder.exists(_journal_name(key)):
            return {}
        content = folder.read(_journal_name(key))
    except (FileNotFoundError, PermissionError):  # a public bucket denies what it lacks
        return {}
    with suppress(ValueError, TypeError):
        journal = dict(json.loads(content))
        if {"drafts", "names", "dropped"} <= set(journal) and folder.contains(f"{journal['drafts']}/{key}"):
            return journal
    raise InputError(f"{folder / _journal_name(key)} is damaged. Remove it, and write the files again.")


def _swap(folder: Folder, drafts: str, names: list[str], dropped: list[str]) -> None:
    # A disk moves each draft, and object storage copies it, so there a second attempt repeats them all.
    sources = {name: f"{drafts}/{name}" for name in names}
    if folder.is_local:
        names = [name for name in names if folder.contains(sources[name]) and folder.exists(sources[name])]
    elif not (folder / drafts).names():
        names = []
    # The first file takes the place of its forerunner in one step, so a single file is never absent.
    kept = 1 if names and folder.is_file(sources[names[0]]) else 0
    for name in [*reversed(names[kept:]), *dropped]:
        if folder.is_local and os.path.isdir(folder.locate(name)):  # a large store takes long to remove
            folder.move(name, f"{drafts}/{draft_name('old')}")
        withdraw(folder, name)
    for name in names:
        (folder.move if folder.is_local else folder.copy)(sources[name], name)


def withdraw(folder: Folder, name: str) -> None:
    """Removes a file or a Zarr store, and the folder that it leaves empty."""
    if folder.is_local:
        folder.remove(name)
        if "/" in name:
            with suppress(OSError):  # it stays if anything is in it
                os.rmdir(os.path.dirname(folder.locate(name)))
    elif folder.exists(name):
        if not folder.is_file(name):
            folder.remove(f"{name}/.zmetadata")  # first, so that no part passes for the whole
        folder.remove(name)


def side_files(folder: Folder, names: Collection[str]) -> list[str]:
    """The styles of ours and the caches that describe these files, and so must go when they do."""
    styles = (style_name(name) for name in names if name.lower().endswith((".tif", ".tiff")))
    ours = [name for name in styles if folder.is_file(name) and not is_users_style(folder, name)]
    caches = [
        name + ending for name in names for ending in _CACHES.get(posixpath.splitext(name)[1].lower(), ())
    ]
    return ours + list(filter(folder.is_file, caches))


def is_side_file(name: str) -> bool:
    return name.endswith((".qml", ".aux.xml"))


def style_name(raster: str) -> str:
    return f"{posixpath.splitext(raster)[0]}.qml"


def is_users_style(folder: Folder, name: str) -> bool:
    return folder.exists(name) and not (folder.is_file(name) and folder.read(name).startswith(STYLE_MARK))


def _journal_name(key: str) -> str:
    return f".{key}.commit"
