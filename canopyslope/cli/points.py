"""The commands on point clouds."""

from typing import Annotated

from typer import Argument, Option

from canopyslope.cli.console import show
from canopyslope.settings import PRESETS

Sources = Annotated[
    list[str], Argument(metavar="SRC...", help="Classified LAS, LAZ or COPC: files, folders, globs or URLs.")
]
Output = Annotated[str, Option("--output", "-o", metavar="DIR", help="The folder to write to.")]
DtmMethod = Annotated[
    str | None, Option(metavar="tin|mean", help="How ground points become the DTM.  [default: tin]")
]
DsmMethod = Annotated[
    str | None, Option(metavar="max|p95|idw|pitfree", help="How points become the DSM.  [default: max]")
]
Crs = Annotated[str | None, Option("--crs", metavar="CRS", help="The CRS, in place of the files' own.")]
ZUnit = Annotated[
    str | None, Option(metavar="m|ft|us-ft", help="The unit of heights, in place of the files' own.")
]
Workers = Annotated[int | None, Option(metavar="N", help="Local threads.  [default: all cores]")]
Address = Annotated[str | None, Option(metavar="ADDRESS", help="The scheduler of a Dask cluster.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what this command wrote to DIR before.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]


def grid(
    sources: Sources,
    output: Output,
    resolution: Annotated[
        float | None, Option(metavar="M", help="Cell size.  [default: from the density of the points]")
    ] = None,
    dtm_method: DtmMethod = None,
    dsm_method: DsmMethod = None,
    preset: Annotated[
        str | None, Option(metavar="|".join(PRESETS), help="Grid as a paper did; explicit options win.")
    ] = None,
    crs: Crs = None,
    z_unit: ZUnit = None,
    bounds: Annotated[str | None, Option(metavar="W,S,E,N", help="Grid only this part, in the CRS.")] = None,
    chunk_size: Annotated[int | None, Option(metavar="CELLS", help="Width of a chunk of work.")] = None,
    workers: Workers = None,
    scheduler: Address = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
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
