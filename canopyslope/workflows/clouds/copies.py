"""A folder of copies of a cloud's files, as `classify` and `normalize` write it."""

import os
import posixpath
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from canopyslope import __version__
from canopyslope.engine.ledger import claim
from canopyslope.engine.progress import Progress
from canopyslope.engine.scheduler import Scheduler
from canopyslope.engine.stage import run_stage
from canopyslope.errors import InputError
from canopyslope.io.points.cloud import Cloud
from canopyslope.io.points.las import LasFile
from canopyslope.io.storage.folder import Folder

T = TypeVar("T")


def write_copies(
    command: str,
    cloud: Cloud,
    output: Folder,
    prepare: Callable[[Folder], Callable[[LasFile], Callable[[Path], T]]],
    scheduler: Scheduler,
    progress: Progress,
    overwrite: bool,
    **manifest: Any,
) -> tuple[list[str], list[T]]:
    """The paths of the copies, and what their writers gave. It carries on from an earlier attempt.

    `prepare` does the work that all files share, in the folder that it is given, and then gives each file's writer.
    """
    names, results = _output_names(cloud.files, output), []
    manifest = {"version": __version__, "points": cloud.fingerprint, **manifest}
    scheduler.check_visible(output)
    with claim(
        output, manifest, names, overwrite=overwrite, manifest_name=f"{command}.json", last=names[-1]
    ) as ledger:
        if todo := [pair for pair in zip(cloud.files, names, strict=True) if not output.exists(pair[1])]:
            writer_of = prepare(ledger.work)
            jobs = [partial(_write_copy, writer_of(file), output, name) for file, name in todo]
            results = run_stage("Writing", jobs, scheduler, progress, done=len(names) - len(todo))
        ledger.clean_up()
    return [output.locate(name) for name in names], results


def _write_copy(write: Callable[[Path], T], output: Folder, name: str) -> T:
    with output.publish(name) as path:
        return write(path)


def _output_names(files: Sequence[LasFile], output: Folder) -> list[str]:
    """The files' own names, below the folder that they share. A copy of a COPC is a plain LAZ."""
    paths = [PurePosixPath("/", str(file).replace(os.sep, "/")) for file in files]
    paths = [PurePosixPath(re.sub(r"(?i)\.zip(?=/)", "", str(path))) for path in paths]
    shared = posixpath.commonpath([path.parent for path in paths])
    names = [re.sub(r"(?i)\.copc(?=\.laz$)", "", str(path.relative_to(shared))) for path in paths]
    inputs, seen = {os.path.realpath(file.path): file for file in files}, set()
    for file, name in zip(files, names, strict=True):
        if clash := inputs.get(os.path.realpath(output.locate(name))):
            raise InputError(f"The output would replace its input {clash}. Choose another output folder.")
        if name in seen:
            raise InputError(
                f"{file} and another file would both become {name}. Rename one, or leave it out."
            )
        seen.add(name)
    return names
