"""How a result shows in a notebook."""

from collections.abc import Mapping
from html import escape

from canopyslope.errors import redact


def html_table(title: str, rows: Mapping[str, str]) -> str:
    """A small table of names and values. Both are shown as plain text."""
    left = ' style="text-align: left"'
    lines = (
        f"<tr><th{left}>{escape(name)}</th><td{left}>{escape(redact(rows[name]))}</td></tr>" for name in rows
    )
    return f"<table><caption{left}><b>{escape(title)}</b></caption>{''.join(lines)}</table>"
