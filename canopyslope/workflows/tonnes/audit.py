"""What a result was made from, as an auditor needs it: inputs with checksums, options, and warnings."""

from __future__ import annotations

import hashlib
import json
import logging
import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import shapely

from canopyslope.errors import log, redact
from canopyslope.io.storage.folder import Folder, plain_json
from canopyslope.io.storage.network import is_url
from canopyslope.io.tables.vector_files import read_bytes, split_part

_LARGEST = 2**28  # bytes; a larger file gets no checksum
_SIDE_FILES = {".shp": (".dbf", ".prj"), ".tab": (".dat", ".map"), ".mif": (".mid",)}


def input_record(source: Any) -> dict[str, Any]:
    """The name of an input, and its SHA-256 as `sha256sum` gives it. That of a Python object is of its text."""
    if not isinstance(source, str | os.PathLike):
        if isinstance(source, pd.DataFrame | pd.Series):
            cells = pd.DataFrame(source).astype(object)
            text = cells.map(
                lambda cell: cell.wkb_hex if isinstance(cell, shapely.Geometry) else cell
            ).to_csv()
        else:
            text = json.dumps(plain_json(source), sort_keys=True)
        return {"source": f"the {type(source).__name__}", "is_file": False, "sha256": _sha256(text.encode())}
    path, part = split_part(source)
    url = Folder(path).url
    record = {"source": redact(url) + (f"#{part}" if part else ""), "is_file": True, "sha256": _of_file(url)}
    sides = [
        Path(url).with_suffix(form)
        for suffix in _SIDE_FILES.get(Path(url).suffix.lower(), ())
        for form in (suffix, suffix.upper())
    ]
    return record | (
        {"side_files": {side.name: _of_file(str(side)) for side in sides if side.is_file()}} if sides else {}
    )


def _of_file(url: str) -> str | None:
    is_small = is_url(url) or (os.path.isfile(url) and os.path.getsize(url) <= _LARGEST)
    return _sha256(read_bytes(url)) if is_small else None


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def as_option(value: Any) -> Any:
    """An argument as the command line takes it."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return ",".join(f"{role}={name}" for role, name in value.items())
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return f"{getattr(value, '__name__', type(value).__name__)} (function)" if callable(value) else str(value)


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """The warnings that this thread gives within the block. They are shown as well."""
    warnings: list[str] = []
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and record.thread == thread:
            warnings.append(redact(vars(record)["with_flags"]))
        return True

    log.addFilter(keep)
    try:
        yield warnings
    finally:
        log.removeFilter(keep)
