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
    stands: Annotated[str | None, Option(metavar="FILE", help="A .gpkg or .csv for the stands.")] = None,
    output: Annotated[
        str | None,
        Option("--output", "-o", metavar="FILE", help="One .gpkg for the trees, crowns and stands."),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a run's trees, crowns or stands as GeoPackage or CSV. Those that name one file share it."""
    wanted = {"trees": trees, "crowns": crowns, "stands": stands}
    if output is None and not any(wanted.values()):
        raise InputError(
            "Give --trees FILE, --crowns FILE or --stands FILE, or -o FILE.gpkg for all of them."
        )
    from canopyslope.results.run import open_run

    finished = open_run(out)
    for path in dict.fromkeys(filter(None, wanted.values())):
        layers = [layer for layer in wanted if wanted[layer] == path]
        finished._export(path, layers, overwrite)
        show(f"{' and '.join(layers).capitalize()}: {redact(path)}")
    if output is not None:
        finished.export(output, overwrite=overwrite)
        show(f"All layers: {redact(output)}")
