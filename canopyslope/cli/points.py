"""The commands on point clouds."""

from typing import Annotated

from typer import Argument, Option

from canopyslope.cli import options
from canopyslope.cli.console import show
from canopyslope.io.storage.folder import Folder

Sources = Annotated[
    list[str], Argument(metavar="SRC", help="LAS, LAZ or COPC: files, folders, ZIPs, globs or URLs.")
]


def grid(
    sources: Sources,
    output: options.Output,
    resolution: options.Resolution = None,
    dtm_method: options.DtmMethod = None,
    dsm_method: options.DsmMethod = None,
    ground: options.Ground = None,
    ground_points: options.GroundPoints = None,
    drop_classes: options.DropClasses = None,
    preset: options.Preset = None,
    crs: options.Crs = None,
    z_unit: options.ZUnit = None,
    bounds: options.Bounds = None,
    chunk_size: options.ChunkSize = None,
    workers: options.Workers = None,
    scheduler: options.Address = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Make dtm.tif and dsm.tif from points."""
    given = dict(locals())
    from canopyslope.workflows.clouds.grid import grid_points

    plan = grid_points(given.pop("sources"), given.pop("output"), **given)
    (rows, cols), gridder = plan.window.shape, plan.gridder
    show(f"{cols:,} × {rows:,} cells of {gridder.lattice.resolution:g} m")
    show(f"DTM ({gridder.dtm_method}): {Folder(output) / 'dtm.tif'}")
    show(f"DSM ({gridder.dsm_method}): {Folder(output) / 'dsm.tif'}")


def normalize(
    sources: Sources,
    run: Annotated[str, Option(metavar="OUT", help="The finished run whose correction is used.")],
    output: options.Output,
    crs: options.Crs = None,
    z_unit: options.ZUnit = None,
    workers: options.Workers = None,
    scheduler: options.Address = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Turn the elevations of points into heights, corrected as the run's are."""
    given = dict(locals())
    from canopyslope.workflows.clouds.normalize import normalize

    paths = normalize(given.pop("sources"), folder=given.pop("output"), **given)
    show(f"{len(paths):,} normalised {'file' if len(paths) == 1 else 'files'} in {Folder(output)}")


def classify(
    sources: Sources,
    output: options.Output,
    crs: options.Crs = None,
    z_unit: options.ZUnit = None,
    workers: options.Workers = None,
    scheduler: options.Address = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Find the ground and the noise in points, and write copies with those classes."""
    given = dict(locals())
    from canopyslope.workflows.clouds.classify import classify

    paths = classify(given.pop("sources"), given.pop("output"), **given)
    show(f"{len(paths):,} classified {'file' if len(paths) == 1 else 'files'} in {Folder(output)}")
