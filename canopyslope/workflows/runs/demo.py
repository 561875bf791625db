"""The whole job on a synthetic forest, scored against its known trees."""

import os
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from canopyslope.io.rasters.survey import open_survey
from canopyslope.results.run import Run, folder_of
from canopyslope.synthetic import forest
from canopyslope.workflows.runs.run import run


def run_demo(output: str | os.PathLike[str], **options: Any) -> tuple[Run, dict[str, dict[str, float]]]:
    truth = forest(400, roughness=0.12, glades=0.08)
    finished = run(
        open_survey(truth.dtm, truth.dsm), output, biomass_cell=25, title="A synthetic forest", **options
    )
    trees = finished.read_trees()
    tops = {
        "canopyslope's apexes": trees[trees["status"] != "unresolved"],
        "plain CHM": folder_of(finished).read_chm_tops(),
    }
    return finished, {name: _score(found, truth.trees) for name, found in tops.items()}


def _score(tops: pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    distance, nearest = KDTree(tops[["x", "y"]]).query(truth[["x", "y"]])
    error = (tops["height"].to_numpy()[nearest] - truth["height"])[distance <= truth["crown_radius"]]
    return {"found": np.mean(distance <= 1), "bias": error.mean(), "rmse": np.sqrt(np.mean(error**2))}
