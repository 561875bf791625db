"""`canopyslope report`."""

from canopyslope.cli import options
from canopyslope.cli.console import show


def report(out: options.RunFolder) -> None:
    """Write the report.html of a finished run again."""
    from canopyslope.report.page import write_report
    from canopyslope.results.layout import REPORT
    from canopyslope.results.run import open_run

    finished = open_run(out)
    write_report(finished)
    show(f"Report: {finished._folder / REPORT}")
