"""The small files that a run, and the field checks after it, leave for the report."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from canopyslope.errors import InputError
from canopyslope.io.writers.parquet import read_arrays, read_points
from canopyslope.results import layout

if TYPE_CHECKING:
    import pandas as pd

    from canopyslope.results.run import Run


def arrays(run: Run, name: str) -> dict[str, np.ndarray]:
    return read_arrays(run._folder, _present(run, name))


def tree_sample(run: Run, columns: list[str]) -> pd.DataFrame:
    return read_points(run._folder, _present(run, layout.TREE_SAMPLE), columns=columns)


def field_check(run: Run, name: str) -> dict[str, Any] | None:
    """What a later command, such as `validate`, wrote, if it was called."""
    try:
        return run._folder.read_json(name) if run._folder.exists(name) else None
    except ValueError as error:
        raise InputError(f"{run._folder / name} is damaged. Remove it, or write it again.") from error


def _present(run: Run, name: str) -> str:
    if not run._folder.exists(name):
        raise InputError(
            f"{run._folder / name} is missing, and the report is drawn from it. "
            "Copy the run's whole folder, or run it again with --overwrite."
        )
    return name
