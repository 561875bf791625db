"""`canopyslope report`."""

from canopyslope.cli import options
from canopyslope.cli.console import show


def report(out: options.RunFolder, title: options.Title = None) -> None:
    """Write the report.html of a finished run again."""
    from canopyslope.report.page import retitle, write_report
    from canopyslope.results.folder import RunFolder

    finished = RunFolder.open(out)
    if title is None:
        write_report(finished)
    else:
        retitle(finished, title)
    show(f"Report: {finished.files / RunFolder.REPORT}")
