"""A run's report as a reader sees it, without a browser."""

import html
import json
import re
from pathlib import Path


def source(run):
    return Path(run.path, "report.html").read_text(encoding="utf-8")


def text_of(markup):
    markup = re.sub(r"<(style|script)\b.*?</\1>", "", markup, flags=re.S)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def words(run):
    return text_of(source(run))


def sections(run):
    return re.findall(r"<h2>(.*?)</h2>", source(run))


def first_screen(run):
    """With the titles and captions of the map's layers."""
    themes = (f"{theme['title']} {theme['caption']}" for theme in map_of(run)["themes"])
    return " ".join([text_of(source(run).partition("<section")[0]), *themes])


def map_of(run):
    return json.loads(re.search(r'id="map-data">(.*?)</script>', source(run))[1])


def tables(run):
    """Each as rows of cells, the header first."""
    return [
        [
            [text_of(cell) for cell in re.findall(r"<t[hd]\b.*?</t[hd]>", row, re.S)]
            for row in table.split("</tr>")[:-1]
        ]
        for table in re.findall(r"<table.*?</table>", source(run), re.S)
    ]


def numbers(text):
    return [float(n.replace(",", "").replace("−", "-")) for n in re.findall(r"−?\d[\d,]*(?:\.\d+)?", text)]
