"""A whole run: check the inputs, claim the folder, do the chunks that are not done, and join them."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from canopyslope import __version__
from canopyslope.engine.ledger import Ledger, claim
from canopyslope.engine.patches.layers import LAYERS
from canopyslope.engine.progress import Progress
from canopyslope.engine.scheduler import Scheduler
from canopyslope.engine.scheduler import scheduler as open_scheduler
from canopyslope.engine.stage import run_stage
from canopyslope.errors import log
from canopyslope.grid import Window, proj_crs
from canopyslope.io.rasters.checks.gaps import void_notices
from canopyslope.io.rasters.checks.plausibility import check_survey, diagnose
from canopyslope.io.rasters.photo import Photo
from canopyslope.io.storage.folder import Folder, plain_json
from canopyslope.io.writers.cog import Cog, write_cogs
from canopyslope.io.writers.parquet import read_arrays, write_arrays
from canopyslope.io.writers.zarr_store import MapStore
from canopyslope.report.page import refresh_report, retitle
from canopyslope.results.folder import RunFolder
from canopyslope.results.run import Run, open_run
from canopyslope.results.styles import style_run
from canopyslope.settings import Options, Settings
from canopyslope.workflows.runs.chunk import ChunkWriter, chunk_name
from canopyslope.workflows.runs.join import TreeJoiner, biomass_jobs
from canopyslope.workflows.runs.plan import Plan
from canopyslope.workflows.runs.summary import summarize
from canopyslope.workflows.runs.totals import Totals
from canopyslope.workflows.study.docstrings import lists_settings
from canopyslope.workflows.study.inputs import fitted, open_study

_COARSE, _TOO_COARSE = 1.5, 2.0  # m; from the first, small crowns merge. Over the second, most do
_TOTALS_CHUNKS = 32  # to a task


@lists_settings()
def run(
    survey: xr.Dataset,
    output: str | os.PathLike[str],
    *,
    layers: str | Iterable[str] = "default",
    no_trees: bool = False,
    format: str | Iterable[str] = "zarr",
    title: str | None = None,
    chunk_size: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    **settings: Unpack[Options],
) -> Run:
    """Write the maps, trees, biomass, summary and report of a survey, as `canopyslope run` does.

    A run that was cut short resumes when it is called again, and a finished one is only opened.

    Parameters
    ----------
    survey
        From `open_survey` or `open_points`.
    output
        A folder, or a URL of object storage.
    layers
        Names of layers, among which "default" and "all" stand for several.
    no_trees
        Make no tree table, and nothing else that needs crowns.
    format
        "zarr", "cog", or both.
    title
        The survey's name, at the head of the report.
    chunk_size, workers, scheduler
        The cells along a chunk's side; and a number of local threads, or the address of a Dask cluster. By
        default the active `distributed.Client` does the work, or else all cores. None of them changes a result.
    overwrite
        Replace the run that is in the folder, once the new one is whole.
    quiet
        Show no progress.
    settings
        Any of those below. `allometry` may also be a function, as for `find_trees`.
    """
    study = open_study(survey, Settings.from_options(**settings), chunk_size)
    plan, folder = Plan.make(study, layers, format, no_trees), Folder(output)
    with open_scheduler(workers, scheduler, plan.bytes_per_task) as opened:
        from_points = "points" in study.coverage.attrs["inputs"]  # those were checked when they were opened
        if not from_points:
            check_survey(study.coverage)
        opened.check_visible(folder)
        inputs = [study.coverage.attrs["inputs"], *map(settings.get, ["crowns", "within", "exclude"])]
        with claim(folder, plan.manifest, plan.products, overwrite=overwrite, inputs=inputs) as ledger:
            if not ledger.finished:
                if from_points:
                    from canopyslope.workflows.clouds.grid import with_grids

                    plan = with_grids(plan, ledger, opened, Progress(quiet), overwrite)
                _execute(plan, ledger, opened, Progress(quiet), title)
            ledger.clean_up()
            if ledger.finished and title is not None:
                retitle(RunFolder.open(folder.url), title)
    return open_run(folder.url)


def _execute(plan: Plan, ledger: Ledger, scheduler: Scheduler, progress: Progress, title: str | None) -> None:
    plan = replace(plan, study=fitted(plan.study))
    coverage, folder, work = plan.study.coverage, ledger.folder, ledger.work
    store = _work_on_chunks(plan, ledger, scheduler, progress, title)

    def stage(name: str, jobs: list[partial[Any]]) -> list[Any]:
        return run_stage(name, jobs, scheduler, progress) if jobs else []

    groups = (
        plan.chunks[first : first + _TOTALS_CHUNKS] for first in range(0, len(plan.chunks), _TOTALS_CHUNKS)
    )
    totals = Totals.total(
        run_stage("", [partial(Totals.read, work, group) for group in groups], scheduler, Progress(True))
    )
    read = {name: coverage.rasters[name] for name in plan.study.rasters_for(plan.needs)}
    warnings = diagnose(totals.counts, replace(coverage, rasters=read))
    notices, cell = list(void_notices(totals.counts)), round(max(coverage.cell_size), 2)
    if plan.with_trees and cell > _TOO_COARSE:
        warnings.append(
            f"Cells of {cell:.3g} m hide the shape of most crowns, so much of the error goes unmeasured, and the count "
            "and biomass of the trees are unreliable."
        )
    elif plan.with_trees and cell >= _COARSE:
        notices.append(
            f"In cells of {cell:.3g} m small crowns merge, so the trees' biomass can differ by a third from that in "
            "cells of 1 m, and its bias comes out too high. Use finer cells if you have them."
        )
    if (unseen := totals.counts.get("unseen", 0) / totals.counts.get("pairs", 1)) >= 0.005:
        notices.append(f"The orthophoto misses {unseen:.0%} of the survey, where the crowns are the LiDAR's.")
    for notice in notices:
        log.info(notice)
    for warning in warnings:
        log.warning(warning)
    write_arrays(folder, RunFolder.OVERVIEW, plan.overview.joined(totals.views, coverage.window))

    wanted = [
        name for name in plan.layers if "cog" in plan.formats and not folder.exists(RunFolder.cog(name))
    ]
    cogs = [Cog(store, [name], work / f"tiles/{name}", folder, RunFolder.cog(name)) for name in wanted]
    of_trees = {}
    if plan.biomass_grid is not None:
        joiner = TreeJoiner.plan(work, totals.of_trees, proj_crs(coverage.geobox), coverage.cell_size)
        bands, filling = biomass_jobs(work, plan.chunks, plan.biomass_grid, plan.study.settings.tch_model)
        # One core writes the table of trees, so the others need work in the same stage.
        writing = [*joiner.writing_jobs(folder), *filling]
        sums = stage("Joining", [*writing, *joiner.summing_jobs()])[len(writing) :]
        of_trees = joiner.summary(folder, sums, totals.of_trees)
        if isinstance(photo := coverage.rasters.get("ortho"), Photo) and (
            view := read_arrays(folder, RunFolder.CLOSE_UP)
        ):
            view["ortho"] = photo.in_detail(Window(*view["window"].tolist()))
            write_arrays(folder, RunFolder.CLOSE_UP, view, compress=True)
        cogs.append(Cog(bands, list(bands.dtypes), work / "tiles/biomass", folder, RunFolder.BIOMASS))
    write_cogs(cogs, stage)
    summary = summarize(plan, coverage.noting(notices=notices, warnings=warnings), totals, of_trees, title)
    style_run(folder, summary)

    with progress.stage("Report", 1) as advance:
        refresh_report(RunFolder(folder, summary))
        advance()
    folder.write_json(RunFolder.SUMMARY, summary)


def _work_on_chunks(
    plan: Plan, ledger: Ledger, scheduler: Scheduler, progress: Progress, title: str | None
) -> MapStore:
    coverage = plan.study.coverage
    layers = {
        name: (LAYERS[name].dtype_on(coverage.geobox.shape.yx), LAYERS[name].attrs) for name in plan.layers
    }
    maps = (ledger.folder if "zarr" in plan.formats else ledger.work) / RunFolder.MAPS
    attrs = {
        "Conventions": "CF-1.8",
        "title": title or "Slope error of the canopy height model",
        "source": f"canopyslope {__version__}",
        "settings": json.dumps(plain_json(plan.manifest["settings"])),  # as text, which NetCDF can hold
    }
    sparse = len(plan.chunks) < np.prod([-(-side // plan.chunk_size) for side in coverage.window.shape])
    store = MapStore.create(maps, coverage.cropped_geobox, layers, plan.chunk_size, attrs, bool(sparse))

    done = ledger.done()
    waiting = {chunk for chunk in plan.chunks if chunk_name(chunk) not in done}
    writer = ChunkWriter(store, ledger.work, coverage.window, plan.overview, plan.biomass_grid)
    stage = "Maps and trees" if plan.with_trees else "Maps"
    with progress.stage(stage, len(plan.chunks), len(plan.chunks) - len(waiting)) as advance:
        scheduler.run(_batches(plan, writer, waiting), lambda _: advance())
    return store


def _batches(plan: Plan, writer: ChunkWriter, waiting: set[Window]) -> Iterator[list[Delayed]]:
    for batch in plan.batches():
        if chunks := [chunk for chunk in batch.tiles(plan.chunk_size) if chunk in waiting]:
            yield plan.study.tasks(writer, plan.needs, batch, chunks)
