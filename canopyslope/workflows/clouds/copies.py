"""The names under which a cloud's files are copied."""

import os
import posixpath
import re
from collections.abc import Sequence
from pathlib import PurePosixPath

from canopyslope.errors import InputError
from canopyslope.io.points.las import LasFile
from canopyslope.io.storage.folder import Folder


def output_names(files: Sequence[LasFile], output: Folder) -> list[str]:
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
