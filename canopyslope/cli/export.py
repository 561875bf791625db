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
    from canopyslope.results.export import export
    from canopyslope.results.folder import RunFolder

    run, paths = RunFolder.open(out), filter(None, wanted.values())
    files = {path: [layer for layer in wanted if wanted[layer] == path] for path in paths}
    export(run, [*files.items(), *([] if output is None else [(output, run.vector_layers)])], overwrite)
    for path, layers in files.items():
        show(f"{' and '.join(layers).capitalize()}: {redact(path)}")
    if output is not None:
        show(f"All layers: {redact(output)}")
