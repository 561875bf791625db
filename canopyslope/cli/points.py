"""The commands on point clouds."""

from typing import Annotated

from typer import Argument, Option

from canopyslope.cli import options
from canopyslope.cli.console import show

Sources = Annotated[
    list[str], Argument(metavar="SRC", help="Classified LAS, LAZ or COPC: files, folders, globs or URLs.")
]
DtmMethod = Annotated[
    str | None, Option(metavar="tin|mean", help="How ground points become the DTM.  [default: tin]")
]
DsmMethod = Annotated[
    str | None, Option(metavar="max|p95|idw|pitfree", help="How points become the DSM.  [default: max]")
]


def grid(
    sources: Sources,
    output: options.Output,
    resolution: Annotated[
        float | None, Option(metavar="M", help="Cell size.  [default: from the density of the points]")
    ] = None,
    dtm_method: DtmMethod = None,
    dsm_method: DsmMethod = None,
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
    """Make dtm.tif and dsm.tif from classified points."""
    from canopyslope.io.folder import Folder
    from canopyslope.pipeline.gridding import grid_points

    plan = grid_points(
        sources,
        output,
        resolution=resolution,
        dtm_method=dtm_method,
        dsm_method=dsm_method,
        preset=preset,
        crs=crs,
        z_unit=z_unit,
        bounds=bounds,
        chunk_size=chunk_size,
        workers=workers,
        scheduler=scheduler,
        overwrite=overwrite,
        quiet=quiet,
    )
    (rows, cols), gridder = plan.window.shape, plan.gridder
    show(f"{cols:,} × {rows:,} cells of {gridder.lattice.resolution:g} m")
    show(f"DTM ({gridder.dtm_method}): {Folder(output) / 'dtm.tif'}")
    show(f"DSM ({gridder.dsm_method}): {Folder(output) / 'dsm.tif'}")


def normalize(
    sources: Sources,
    run: Annotated[str, Option(metavar="OUT", help="The finished run whose crowns are used.")],
    output: options.Output,
    crs: options.Crs = None,
    z_unit: options.ZUnit = None,
    workers: options.Workers = None,
    scheduler: options.Address = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Turn the elevations of points into heights, crown by crown."""
    from canopyslope.io.folder import Folder
    from canopyslope.pipeline import normalizing

    paths = normalizing.normalize(
        sources,
        run,
        output,
        crs=crs,
        z_unit=z_unit,
        workers=workers,
        scheduler=scheduler,
        overwrite=overwrite,
        quiet=quiet,
    )
    show(f"{len(paths):,} normalised {'file' if len(paths) == 1 else 'files'} in {Folder(output)}")
