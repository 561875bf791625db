"""`canopyslope run` and `demo`."""

from typing import Annotated, Any

from typer import Option

from canopyslope.cli import options
from canopyslope.cli.options import setting
from canopyslope.cli.results import show_results, show_truth
from canopyslope.engine.patches.layers import LAYERS
from canopyslope.errors import NO_DTM, InputError
from canopyslope.settings import Settings

_Sources = list[str] | None
_DEFAULT_LAYERS = ", ".join(name for name, layer in LAYERS.items() if layer.default)
_OTHER_LAYERS = ", ".join(name for name, layer in LAYERS.items() if not layer.default)


def run(
    *,
    dtm: Annotated[_Sources, Option(metavar="SRC", help="The ground: file, folder, glob, URL, STAC.")] = None,
    dsm: Annotated[_Sources, Option(metavar="SRC", help="The surface. Each SRC may be repeated.")] = None,
    chm: Annotated[_Sources, Option(metavar="SRC", help="Canopy heights, if there is no DSM.")] = None,
    points: Annotated[_Sources, Option(metavar="SRC", help="LAS, LAZ or VPC, in place of rasters.")] = None,
    output: options.Output,
    layers: Annotated[
        str, Option(metavar="A,B,C", help=f"Any of: default ({_DEFAULT_LAYERS}), {_OTHER_LAYERS}, all.")
    ] = "default",
    no_trees: Annotated[
        bool, Option("--no-trees", help="No tree table, and nothing that needs crowns.")
    ] = False,
    format: Annotated[
        list[str] | None, Option(metavar="zarr|cog", help="Of the layers; may be repeated.  [default: zarr]")
    ] = None,
    title: options.Title = None,
    preset: options.Preset = None,
    window_radius: Annotated[str | None, setting("window_radius")] = None,
    min_height: Annotated[str | None, setting("min_height")] = None,
    slope_radius: Annotated[str | None, setting("slope_radius")] = None,
    crown_radius: Annotated[str | None, setting("crown_radius")] = None,
    crown_angle: Annotated[str | None, setting("crown_angle")] = None,
    detector: Annotated[str | None, setting("detector")] = None,
    stem: Annotated[str | None, setting("stem")] = None,
    correction: Annotated[str | None, setting("correction")] = None,
    lean: Annotated[str | None, setting("lean")] = None,
    crowns: Annotated[str | None, setting("crowns")] = None,
    ortho: Annotated[list[str] | None, setting("ortho")] = None,
    ortho_method: Annotated[str | None, setting("ortho_method")] = None,
    within: Annotated[list[str] | None, setting("within")] = None,
    exclude: Annotated[list[str] | None, setting("exclude")] = None,
    allometry: Annotated[str | None, setting("allometry")] = None,
    biomass_cell: Annotated[str | None, setting("biomass_cell")] = None,
    tch_model: Annotated[str | None, setting("tch_model")] = None,
    crs: options.Crs = None,
    z_unit: options.ZUnit = None,
    nodata: Annotated[
        float | None, Option(metavar="VALUE", help="Another value that marks missing cells.")
    ] = None,
    resolution: options.Resolution = None,
    dtm_method: options.DtmMethod = None,
    dsm_method: options.DsmMethod = None,
    ground: options.Ground = None,
    ground_points: options.GroundPoints = None,
    drop_classes: options.DropClasses = None,
    bounds: options.Bounds = None,
    chunk_size: options.ChunkSize = None,
    workers: options.Workers = None,
    scheduler: options.Address = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Make a survey's error maps, trees, biomass and report."""
    given = locals()
    settings: dict[str, Any] = {name: given[name] for name in ("preset", *Settings.__dataclass_fields__)}
    Settings.from_options(**settings)  # a bad option is refused before any slow import
    if points and (dsm or chm or (nodata is not None and not dtm)):
        raise InputError("--points takes the place of --dsm, --chm and --nodata. Give points or rasters.")
    if not dtm and (dsm or chm):
        raise InputError(NO_DTM)
    if not points and not dtm:
        raise InputError("There is no input. Give --dtm, with --dsm or --chm if you have one, or --points.")
    gridding = {
        name: given[name] for name in ("dtm_method", "dsm_method", "ground", "ground_points", "drop_classes")
    }
    if unused := [name for name, value in gridding.items() if value is not None and not points]:
        raise InputError(f"--{unused[0].replace('_', '-')} is for points. Leave it out, or give --points.")

    from canopyslope.io.rasters.survey import open_survey
    from canopyslope.workflows.runs.run import run

    reading: dict[str, Any] = {
        "dtm": dtm or None,
        "nodata": nodata,
        "within": within or None,
        "crs": crs,
        "z_unit": z_unit,
        "resolution": resolution,
        "bounds": bounds,
        "chunk_size": chunk_size,
    }
    making: dict[str, Any] = {"layers": layers, "no_trees": no_trees, "format": ",".join(format or ["zarr"])}
    running: dict[str, Any] = {
        "workers": workers,
        "scheduler": scheduler,
        "overwrite": overwrite,
        "quiet": quiet,
    }
    if points:
        from canopyslope.io.points.survey import open_points

        survey = open_points(points, preset=preset, **gridding, **reading)
    else:
        survey = open_survey(dsm=dsm or None, chm=chm or None, **reading)
    finished = run(survey, output, title=title, **making, **running, **settings)
    show_results(finished.summary, output)


def demo(
    output: options.Output = "canopyslope-demo",
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Run the whole job on a synthetic forest of known truth."""
    from canopyslope.workflows.runs.demo import run_demo

    finished, scores = run_demo(output, overwrite=overwrite, quiet=quiet)
    show_truth(scores)
    show_results(finished.summary, output)
