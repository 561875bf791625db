"""Whose folder this is, and how far the work in it has come.

Before a job writes anything, it records its manifest and the names of its products. Only recorded names are
ever removed, and only a job with the same manifest carries on from the work that is there.
"""

from __future__ import annotations

import errno
import json
import os
import sys
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from canopyslope.errors import InputError, log, redact
from canopyslope.io.storage.folder import PROBE, Folder, plain_json

RUN_RECORD = "run.json"
_SIGNATURE: dict[str, Any] = {"written_by": "canopyslope"}


@dataclass(frozen=True)
class Ledger:
    folder: Folder
    products: tuple[str, ...]
    manifest_name: str
    #: The same job has run to its end here.
    finished: bool

    @property
    def work(self) -> Folder:
        """For the parts of an unfinished job. A chunk is committed by a marker in its folder "done"."""
        return self.folder / _work_name(self.manifest_name)

    def done(self) -> set[str]:
        return {name for name in (self.work / "done").names() if not name.startswith(".")}

    def clean_up(self) -> None:
        """Removes the work folder, and the drafts that killed processes left."""
        self.work.remove("done")  # first, so that no marker outlives its parts
        self.folder.remove(_work_name(self.manifest_name))
        self.folder.sweep(PROBE)
        if self.folder.is_local:  # object storage needs no drafts
            for name in (*self.products, self.manifest_name):
                self.folder.sweep(name)
                for path, _, _ in os.walk(self.folder.locate(name)):
                    Folder(path).sweep()


@contextmanager
def claim(
    folder: Folder,
    manifest: dict[str, Any],
    products: Collection[str],
    *,
    overwrite: bool,
    manifest_name: str = RUN_RECORD,
    last: str = "summary.json",
) -> Iterator[Ledger]:
    """Takes the folder for a job: a new one, or the same one again.

    `products` are the paths that the job may write, and `last` is the one that marks it finished.
    """
    manifest, work = plain_json(manifest), _work_name(manifest_name)
    products = tuple(dict.fromkeys([last, *products]))
    with ExitStack() as stack:
        with folder.expecting_to_write():
            if folder.is_local:
                stack.enter_context(_lock(folder, f".{manifest_name}.lock"))
            record = _read_record(folder, manifest_name)
            previous, owned = record.get("manifest"), record.get("products", [])
            resuming = previous is not None and not overwrite
            if resuming and previous != manifest:
                raise InputError(
                    f"{folder} holds {'a' if folder.exists(last) else 'an unfinished'} run that differs: "
                    f"{redact(_difference(previous, manifest))}. "
                    "Add --overwrite to replace it, or choose another output folder."
                )
            for name in (*products, work):
                ours = record and name in (*owned, work) and (resuming or folder.contains(name))
                if not ours and folder.exists(name):
                    raise _taken(folder, name)
            if record and not resuming:
                _clear(folder, manifest_name, owned, last)
            if resuming:
                products = tuple(dict.fromkeys([*owned, *products]))
            if not resuming or list(products) != owned:
                folder.write_json(manifest_name, _SIGNATURE | {"manifest": manifest, "products": products})
        yield Ledger(folder, products, manifest_name, finished=folder.exists(last))


def add_products(folder: Folder, names: Collection[str]) -> None:
    """Records files that are about to be added to a finished run, so that they go when it is overwritten."""
    record = _read_record(folder, RUN_RECORD) or _SIGNATURE | {"manifest": None, "products": []}
    if new := [name for name in names if name not in record["products"]]:
        for name in filter(folder.exists, new):
            raise _taken(folder, name)
        folder.write_json(RUN_RECORD, record | {"products": record["products"] + new})


def _work_name(manifest_name: str) -> str:
    return f".{manifest_name.removesuffix('.json')}.work"


def _taken(folder: Folder, name: str) -> InputError:
    return InputError(
        f"{folder / name} is in the way, and no run is on record as having written it. "
        "Move it away, or choose another output folder."
    )


def _read_record(folder: Folder, name: str) -> dict[str, Any]:
    if not folder.exists(name):
        return {}
    with suppress(ValueError, IsADirectoryError):
        record = folder.read_json(name)
        signed = isinstance(record, dict) and _SIGNATURE.items() <= record.items()
        if signed and isinstance(record.get("products"), list):
            return record
    raise _taken(folder, name)


def _clear(folder: Folder, manifest_name: str, owned: list[str], last: str) -> None:
    """Removes a job's products. Killed halfway, it leaves a record that no job resumes and any job clears."""
    if last in owned:
        folder.remove(last)
    folder.write_json(manifest_name, _SIGNATURE | {"manifest": None, "products": owned})
    for name in filter(folder.contains, [_work_name(manifest_name), *owned]):
        folder.remove(name)
        if folder.is_local:
            folder.sweep(name)
            if "/" in name:
                with suppress(OSError):  # it stays if the user keeps files in it
                    os.rmdir(os.path.dirname(folder.locate(name)))


def _difference(old: Any, new: Any, key: str = "") -> str:
    """The first thing that differs between two manifests, in words."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in {**old, **new}:
            if old.get(name) == new.get(name):
                continue
            if name == "fingerprint":  # whose value tells a user nothing
                return f"{key} comes from other files, or from files that have changed"
            return _difference(old.get(name), new.get(name), f"{key}.{name}" if key else name)
    return f"{key} was {_shown(old)} and is now {_shown(new)}"


def _shown(value: Any) -> str:
    text = "not set" if value is None else redact(json.dumps(value, ensure_ascii=False))
    return text if len(text) <= 300 else f"{text[:150]}…{text[-150:]}"


@contextmanager
def _lock(folder: Folder, name: str) -> Iterator[None]:
    """A lock that the system lifts when the process dies, so the file alone blocks nobody."""
    os.makedirs(folder.url, exist_ok=True)
    path = folder.locate(name)
    while True:
        with open(path, "ab") as file:
            try:
                _lock_file(file.fileno())
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise InputError(
                        f"Another run is writing to {folder}. Wait for it, or choose another output folder."
                    ) from None
                log.warning(f"The disk of {folder} has no locks. Start no second run into that folder.")
            try:
                if not os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
                    continue
            except FileNotFoundError:  # its last holder removed it just after we opened it
                continue
            try:
                yield
            finally:
                if sys.platform == "win32":  # which removes no open file
                    file.close()
                with suppress(OSError):
                    os.unlink(path)
            return


def _lock_file(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
