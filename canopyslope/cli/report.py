"""`canopyslope report`."""

from canopyslope.cli import options
from canopyslope.cli.console import show


def report(out: options.RunFolder, title: options.Title = None) -> None:
    """Write the report.html of a finished run again."""
    from canopyslope.report.page import retitle, write_report
    from canopyslope.results.layout import REPORT
    from canopyslope.results.run import open_run

    finished = open_run(out)
    if title is None:
        write_report(finished)
    else:
        retitle(finished, title)
    show(f"Report: {finished._folder / REPORT}")
