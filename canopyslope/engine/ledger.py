"""Whose folder this is, and how far the work in it has come.

Before a job writes anything, it records its manifest and the names of its products. Only recorded names are
ever removed, and only a job with the same manifest carries on from the work that is there.

A job is built in a hidden folder and then committed, so its files appear together, and the old results stay until
then. Only a first run writes in place, since object storage would have to copy every chunk: its summary commits it.
"""

from __future__ import annotations

import json
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from canopyslope.errors import InputError, redact
from canopyslope.io.storage.commit import Change, commit, finish_commit, is_side_file, side_files, withdraw
from canopyslope.io.storage.folder import PROBE, Folder, plain_json
from canopyslope.io.storage.lock import locked
from canopyslope.io.storage.output import spare_inputs

RUN_RECORD = "run.json"
_SIGNATURE: dict[str, Any] = {"written_by": "canopyslope"}


@dataclass(frozen=True)
class Ledger:
    #: Where the job writes its products: `home`, or a hidden folder in it until they are committed.
    folder: Folder
    home: Folder
    products: tuple[str, ...]
    manifest_name: str
    #: The same job has run to its end here.
    finished: bool

    @property
    def work(self) -> Folder:
        """For the parts of an unfinished job. A chunk is committed by a marker in its folder "done"."""
        return self.home / _work_name(self.manifest_name)

    def note(self, **facts: Any) -> None:
        """Keeps them in the job's record."""
        self.folder.write_json(self.manifest_name, self.folder.read_json(self.manifest_name) | facts)

    def done(self) -> set[str]:
        return {name for name in (self.work / "done").names() if not name.startswith(".")}

    def clean_up(self) -> None:
        """Removes the work folder and the drafts of killed processes, and leaves the products in `home`."""
        _remove_work(self.home, self.manifest_name)
        self.home.sweep(PROBE)
        if self.folder.is_local:  # object storage needs no drafts
            self.folder.sweep(*self.products, self.manifest_name)
            for name in self.products:
                for path, _, _ in os.walk(self.folder.locate(name)):
                    Folder(path).sweep()
        if self.folder is not self.home:
            commit(_Replacement(self))


class _Replacement(Change):
    def __init__(self, ledger: Ledger) -> None:
        super().__init__(ledger.home, ledger.manifest_name, _staging_name(ledger.manifest_name))
        self._products = ledger.products

    def plan(self) -> tuple[list[str], list[str]]:
        old, last = recorded(self.folder, self.key), self._products[0]
        names = self.drafts.products(set(self._products))
        for inner in {name.partition("/")[0] for name in names if name.endswith(".json") and "/" in name}:
            if own := recorded(
                self.folder / inner, f"{inner}.json"
            ):  # a job within this one, such as the grids
                old += [f"{inner}/{name}" for name in [*own, f"{inner}.json"]]
        _require_free(self.folder, {name for name in names if not is_side_file(name)} - {*old, self.key})
        return sorted(names, key=lambda name: (name != self.key, name == last)), old


@contextmanager
def claim(
    folder: Folder,
    manifest: dict[str, Any],
    products: Collection[str],
    *,
    overwrite: bool,
    manifest_name: str = RUN_RECORD,
    last: str = "summary.json",
    inputs: Any = (),
) -> Iterator[Ledger]:
    """Takes the folder for a job: a new one, or the same one again.

    `products` are the paths that the job may write, and `last` is the one that marks it finished. None of
    them may be among the `inputs`, which are as for `spare_inputs`.
    """
    manifest, products = plain_json(manifest), tuple(dict.fromkeys([last, *products]))
    work, staging = _work_name(manifest_name), folder / _staging_name(manifest_name)
    with locked(folder, manifest_name, wait=False):
        with folder.expecting_to_write():
            finish_commit(folder, manifest_name)
            record, pending = _read_record(folder, manifest_name), _read_record(staging, manifest_name)
            previous, owned = record.get("manifest"), record.get("products", [])
            is_whole = previous is not None and bool(owned) and folder.exists(owned[0])
            resuming = previous == manifest and not overwrite
            resuming_staged = pending.get("manifest") == manifest and not (overwrite or resuming)
            spare_inputs(folder, {*products, *([] if resuming else owned)}, inputs)
            previous = pending.get("manifest") if previous is None else previous
            if previous is not None and not (overwrite or resuming or resuming_staged):
                raise InputError(
                    f"{folder} holds {'a' if is_whole else 'an unfinished'} run that differs: "
                    f"{redact(_difference(previous, manifest))}. "
                    "Add --overwrite to replace it, or choose another output folder."
                )
            ours = {
                name for name in (*owned, work) if (record or pending) and (resuming or folder.contains(name))
            }
            _require_free(folder, {*products, work} - ours)

            in_place = resuming or (manifest_name == RUN_RECORD and not is_whole)
            target = folder if in_place and not resuming_staged else staging
            if not resuming_staged and (target is staging or staging.exists("")):
                _remove_work(folder, manifest_name)
                staging.remove(manifest_name)  # first, so that no job resumes what is half removed
                folder.remove(_staging_name(manifest_name))
            if record and not resuming and target is folder:
                _clear(folder, manifest_name, owned)
            if resuming:
                products = tuple(dict.fromkeys([*owned, *products]))
            if not resuming_staged and (not resuming or list(products) != owned):
                target.write_json(manifest_name, _SIGNATURE | {"manifest": manifest, "products": products})
        yield Ledger(target, folder, products, manifest_name, finished=target.exists(last))


def recorded(folder: Folder, manifest_name: str = RUN_RECORD) -> list[str]:
    """The names that the job in this folder, and later commands, have written."""
    return _read_record(folder, manifest_name).get("products", [])


def record_products(folder: Folder, drafts: Folder, names: Collection[str]) -> bool:
    """Drafts a record with these files too, so that they go when the run is overwritten; False if it has them."""
    record = _read_record(folder, RUN_RECORD) or _SIGNATURE | {"manifest": None, "products": []}
    if new := [name for name in names if name not in record["products"]]:
        _require_free(folder, new)
        drafts.write_json(RUN_RECORD, record | {"products": record["products"] + new})
    return bool(new)


def _work_name(manifest_name: str) -> str:
    return f".{manifest_name.removesuffix('.json')}.work"


def _staging_name(manifest_name: str) -> str:
    return f".{manifest_name.removesuffix('.json')}.new"


def _remove_work(folder: Folder, manifest_name: str) -> None:
    (folder / _work_name(manifest_name)).remove("done")  # first, so that no marker outlives its parts
    folder.remove(_work_name(manifest_name))


def _require_free(folder: Folder, names: Collection[str]) -> None:
    for name in filter(folder.exists, sorted(names)):
        raise _taken(folder, name)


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


def _clear(folder: Folder, manifest_name: str, owned: list[str]) -> None:
    """Removes a job's products. Killed halfway, it leaves a record that no job resumes and any job clears."""
    for last in owned[:1]:
        folder.remove(last)
    folder.write_json(manifest_name, _SIGNATURE | {"manifest": None, "products": owned})
    names = list(filter(folder.contains, [_work_name(manifest_name), *side_files(folder, owned), *owned]))
    if folder.is_local:
        folder.sweep(*names)
    for name in names:
        withdraw(folder, name)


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
