"""`canopyslope export`."""

from typing import Annotated

from typer import Option

from canopyslope.cli import options
from canopyslope.cli.console import show
from canopyslope.errors import InputError, redact


def export(
    out: options.RunFolder,
    trees: Annotated[str | None, Option(metavar="FILE", help="A .gpkg or .csv for the trees.")] = None,
    crowns: Annotated[
        str | None, Option(metavar="FILE", help="A .gpkg for the outlines of the crowns.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a run's trees or crowns as GeoPackage or CSV."""
    if trees == crowns:
        raise InputError("Give --trees FILE, --crowns FILE, or both with two different files.")
    from canopyslope.results.run import open_run

    finished = open_run(out)
    if trees is not None:
        finished.export_trees(trees, overwrite=overwrite)
        show(f"Trees: {redact(trees)}")
    if crowns is not None:
        finished.export_crowns(crowns, overwrite=overwrite)
        show(f"Crowns: {redact(crowns)}")
