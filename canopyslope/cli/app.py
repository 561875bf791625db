"""The `canopyslope` command, and how its failures become messages and exit codes."""

import gc
import io
import logging
import sys
from contextlib import suppress
from typing import NoReturn

import typer

from canopyslope import __version__
from canopyslope.cli import biomass, export, field, points, predictors, report, run
from canopyslope.errors import InputError, compiler_log, log, redact

app = typer.Typer(
    help="Map and correct the slope error of LiDAR canopy height models, tree heights and biomass.",
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(run.demo)
app.command()(run.run)
app.command()(export.export)
app.command()(points.grid)
app.command()(points.classify)
app.command()(points.normalize)
app.command()(field.validate)
app.command()(field.plots)
app.command()(biomass.calibrate)
app.command()(biomass.stands)
app.command()(biomass.correct)
app.command()(predictors.predictors)
app.command()(report.report)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"canopyslope {__version__}")
        raise typer.Exit


@app.callback()
def _common_options(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version and exit."
    ),
    debug: bool = typer.Option(False, "--debug", help="Show the traceback of an error."),
) -> None:
    pass


class _Notices(logging.Handler):
    """Looks stderr up for each notice, because a progress bar replaces it while it runs."""

    def emit(self, record: logging.LogRecord) -> None:
        kind = "Warning" if record.levelno >= logging.WARNING else "Note"
        print(f"{kind}: {redact(vars(record).get('with_flags', record.getMessage()))}", file=sys.stderr)


def _tidy(arguments: list[str]) -> list[str]:
    """Lets --debug stand anywhere on the line, and --bounds take four words as well as one."""
    words = [word for word in arguments if word != "--debug"]
    if "--bounds" in words:
        start = words.index("--bounds") + 1
        with suppress(ValueError):
            west, south, east, north = map(float, words[start : start + 4])
            words[start : start + 4] = [f"{west},{south},{east},{north}"]
    return words


def main(arguments: list[str] | None = None) -> int:
    """Exit 0 on success, 2 for bad input or usage, and 1 otherwise."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):  # not every terminal has ±, or the letters of a path
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = _Notices()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        app(_tidy(arguments), prog_name="canopyslope")
    except SystemExit as stop:
        if stop.code == 130:
            print("Interrupted. The same command resumes a run.", file=sys.stderr)
        return int(stop.code or 0)
    except Exception as error:
        if "--debug" in arguments:
            raise
        if isinstance(error, InputError):
            print(f"Error: {redact(error.args[0])}", file=sys.stderr)
            return 2
        cause = str(error) if isinstance(error, OSError) else f"{type(error).__name__}: {error}"
        print(f"Error: {redact(cause).rstrip('.')}. Add --debug for the traceback.", file=sys.stderr)
        return 1
    finally:
        log.removeHandler(handler)
    return 0


def script() -> NoReturn:
    """`main` as a whole process."""
    # Python would spend over a second seeking garbage among the libraries, as they load and as it exits.
    gc.set_threshold(100_000, 50, 100)
    compiler_log.disabled = "--quiet" in sys.argv
    code = main()
    gc.freeze()
    sys.exit(code)
