"""The options that several commands share, and those that follow from the table of settings."""

from dataclasses import fields
from typing import Annotated, Any

from typer import Argument, Option

from canopyslope.settings import PRESETS, Settings

RunFolder = Annotated[str, Argument(metavar="OUT", help="The folder of a finished run.")]
Output = Annotated[str, Option("--output", "-o", metavar="DIR", help="The folder to write to.")]
Preset = Annotated[
    str | None, Option(metavar="|".join(PRESETS), help="A paper's settings; explicit options win.")
]
Crs = Annotated[str | None, Option("--crs", metavar="CRS", help="The CRS of inputs that have none.")]
ZUnit = Annotated[
    str | None,
    Option(
        metavar="m|ft|us-ft|dm|cm", help="The unit of heights, whatever the files say; chm=cm for one input."
    ),
]
Resolution = Annotated[
    float | None, Option(metavar="M", help="Cell size.  [default: the DSM's, or as suits the points]")
]
DtmMethod = Annotated[
    str | None, Option(metavar="tin|mean", help="How ground points become the DTM.  [default: tin]")
]
DsmMethod = Annotated[
    str | None, Option(metavar="max|p95|idw|pitfree", help="How points become the DSM.  [default: max]")
]
Ground = Annotated[
    str | None,
    Option(
        metavar="auto|classes|filter",
        help="Class 2, or the ground filter.  [default: auto, which filters files without class 2]",
    ),
]
GroundPoints = Annotated[
    list[str] | None, Option(metavar="SRC", help="Points that are all ground, whatever their classes.")
]
DropClasses = Annotated[
    str | None,
    Option(metavar="6,13-17|none", help="Classes to leave out.  [default: roofs and other structures]"),
]
Band = Annotated[str | None, Option(metavar="N|NAME", help="The band to read, if the raster has several.")]
Bounds = Annotated[str | None, Option(metavar="W,S,E,N", help="Work on this part only, in the grid's CRS.")]
ChunkSize = Annotated[
    int | None, Option(metavar="CELLS", help="Width of a chunk of work; changes no result.")
]
Workers = Annotated[int | None, Option(metavar="N", help="Local threads.  [default: all cores]")]
Address = Annotated[str | None, Option(metavar="ADDRESS", help="The scheduler of a Dask cluster.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what this command wrote there before.")]
Title = Annotated[str | None, Option(metavar="TEXT", help="The survey's name, at the head of the report.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]
FieldColumns = Annotated[
    list[str] | None,
    Option(
        metavar="ROLE=NAME,...",
        help="The field columns for x, y, height, dbh, wood_density, crown_width, crown_radius, species, plot or id.",
    ),
]
PlotsColumns = Annotated[
    list[str] | None,
    Option(
        metavar="ROLE=NAME,...",
        help="The plot table's columns for x, y, radius, side, area, cluster or plot.",
    ),
]
FieldCrs = Annotated[str | None, Option(metavar="CRS", help="CRS of the field trees, if not the survey's.")]
PlotsCrs = Annotated[str | None, Option(metavar="CRS", help="CRS of the plots, if not the survey's.")]
Radius = Annotated[float | None, Option(metavar="M", help="Radius of round plots around their centres.")]
Side = Annotated[float | None, Option(metavar="M", help="Side of square plots around their centres.")]


def setting(name: str) -> Any:
    """The option for a field of `Settings`. Left out, it is None, so that a preset can fill it."""
    field = next(field for field in fields(Settings) if field.name == name)
    default = f"{field.default:g}" if isinstance(field.default, float) else field.default
    text = field.metadata["help"] + (f"  [default: {default}]" if default else "")
    return Option(f"--{name.replace('_', '-')}", metavar=field.metadata["metavar"], help=text)
