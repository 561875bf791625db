"""`canopyslope report`."""

from canopyslope.cli import options
from canopyslope.cli.console import show


def report(out: options.RunFolder) -> None:
    """Write the report.html of a finished run again."""
    from canopyslope.pipeline.layout import REPORT
    from canopyslope.pipeline.results import open_run
    from canopyslope.report.page import write_report

    finished = open_run(out)
    write_report(finished)
    show(f"Report: {finished._folder / REPORT}")
