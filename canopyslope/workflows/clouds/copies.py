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
from canopyslope.errors import InputError, redact
from canopyslope.io.points.cloud import Cloud
from canopyslope.io.points.las import LasFile
from canopyslope.io.points.rewriting import copy_file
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
    inputs: Any = None,
    **manifest: Any,
) -> tuple[list[str], list[T]]:
    """The paths of the copies, and what their writers gave. It carries on from an earlier attempt.

    `prepare` does the work that all files share, in the folder that it is given, and then gives each file's writer.
    `inputs` are those besides the cloud, which no copy may replace either.
    """
    manifest = {"version": __version__, "points": cloud.fingerprint, **manifest}
    files, results = dict(zip(_output_names(cloud.files), cloud.files, strict=True)), []
    waveforms = {
        posixpath.splitext(name)[0] + posixpath.splitext(redact(path))[1]: path
        for name, file in files.items()
        if (path := file.waveform_file())
    }
    *others, last = *waveforms, *files
    inputs = [*(file.path for file in cloud.files), *waveforms.values(), inputs]
    scheduler.check_visible(output)
    with claim(
        output,
        manifest,
        others,
        overwrite=overwrite,
        manifest_name=f"{command}.json",
        last=last,
        inputs=inputs,
    ) as ledger:
        folder = ledger.folder
        for name in waveforms.keys() - set(filter(folder.exists, waveforms)):
            _write_copy(partial(copy_file, waveforms[name]), folder, name)
        if todo := [name for name in files if not folder.exists(name)]:
            writer_of = prepare(ledger.work)
            jobs = [partial(_write_copy, writer_of(files[name]), folder, name) for name in todo]
            results = run_stage("Writing", jobs, scheduler, progress, done=len(files) - len(todo))
        ledger.clean_up()
    return [output.locate(name) for name in files], results


def _write_copy(write: Callable[[Path], T], output: Folder, name: str) -> T:
    with output.publish(name) as path:
        return write(path)


def _output_names(files: Sequence[LasFile]) -> list[str]:
    """The files' own names, below the folder that they share. A copy of a COPC is a plain LAZ."""
    paths = [PurePosixPath("/", str(file).replace(os.sep, "/")) for file in files]
    paths = [PurePosixPath(re.sub(r"(?i)\.zip(?=/)", "", str(path))) for path in paths]
    shared = posixpath.commonpath([path.parent for path in paths])
    names = [re.sub(r"(?i)\.copc(?=\.laz$)", "", str(path.relative_to(shared))) for path in paths]
    seen = set()
    for file, name in zip(files, names, strict=True):
        if name in seen:
            raise InputError(
                f"{file} and another file would both become {name}. Rename one, or leave it out."
            )
        seen.add(name)
    return names
