"""`import canopyslope.accessor` gives every Dataset `.canopyslope`, with the functions that take a survey."""

from __future__ import annotations

import os
from typing import Any

import xarray as xr

import canopyslope as cs


@xr.register_dataset_accessor("canopyslope")
class Accessor:
    """Of a Dataset from `open_survey` or `open_points`, or of any that has `dtm`, and `dsm` or `chm`."""

    def __init__(self, survey: xr.Dataset) -> None:
        self._survey = survey

    def error_maps(self, **options: Any) -> xr.Dataset:
        """The maps of the slope error, lazily. The options are those of `canopyslope.error_maps`."""
        return cs.error_maps(self._survey, **options)

    def find_trees(self, **options: Any) -> Any:
        """Every tree with its error. The options are those of `canopyslope.find_trees`."""
        return cs.find_trees(self._survey, **options)

    def run(self, output: str | os.PathLike[str], **options: Any) -> cs.Run:
        """Write a whole run into `output`. The options are those of `canopyslope.run`."""
        return cs.run(self._survey, output, **options)
