"""`canopyslope predictors`."""

from typing import Annotated

from typer import Option

from canopyslope.cli import options
from canopyslope.cli.console import show
from canopyslope.errors import redact


def predictors(
    out: options.RunFolder,
    output: Annotated[
        str,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help=".tif or .zarr with --like; .parquet, .csv or .gpkg with --at.",
        ),
    ],
    like: Annotated[
        str | None, Option(metavar="RASTER", help="The grid to fill, in any CRS and cell size.")
    ] = None,
    at: Annotated[
        str | None,
        Option(metavar="FILE", help="Polygons, or points such as plots and GEDI shots, in any CRS."),
    ] = None,
    radius: options.Radius = None,
    side: options.Side = None,
    at_columns: Annotated[
        list[str] | None,
        Option(metavar="ROLE=NAME,...", help="The columns of --at for x, y, radius, side or area."),
    ] = None,
    at_crs: Annotated[
        str | None, Option(metavar="CRS", help="CRS of --at, if not its own or the survey's.")
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Address = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Sum a run up on your own grid or footprints, for your own biomass model."""
    given = dict(locals())
    from canopyslope.workflows.zonal import predictors as workflow
    from canopyslope.workflows.zonal.metrics import PREDICTORS

    result = workflow.predictors(given.pop("out"), **given)
    names = [name for name in PREDICTORS if name in result]
    if at is None:
        places = "{:,} × {:,} cells".format(*result[names[0]].shape)
    else:
        places = f"{(result['surveyed_fraction'] > 0).sum():,} of {len(result):,} rows"
    show(f"Wrote {len(names)} predictors for {places} to {redact(output)}: {', '.join(names)}.")
