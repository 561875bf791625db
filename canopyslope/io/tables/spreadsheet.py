"""The cells of CSV files and Excel workbooks as people save them, and the numbers typed into them."""

from __future__ import annotations

import codecs
import csv
import io
import math
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

from canopyslope.errors import InputError, log

METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "in": 0.0254}
METRES |= dict.fromkeys(["foot", "feet"], 0.3048) | dict.fromkeys(["inch", "inches"], 0.0254)
METRES |= {
    prefix + metre: METRES[f"{prefix[:1]}m"]
    for prefix in ("", "deci", "centi", "milli")
    for metre in ("meter", "meters", "metre", "metres")
}

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a")) | {0xA0: " "}
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_QUANTITY = re.compile(r"([+-]?[0-9.,]+)(e[+-]?[0-9]+)? ?([a-z]*|°)")
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")  # as programs write numbers, in tables that may be long
_GROUP_GAP = re.compile(r"(?<=[0-9])[ '’](?=[0-9]{3}(?![0-9]))")
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DIGITS = {
    point: re.compile(
        rf"[+-]?([0-9]*|[1-9][0-9]{{0,2}}([{group}][0-9]{{2,3}})*[{group}][0-9]{{3}})([{point}][0-9]*)?"
    )
    for point, group in (".,", ",.")
}


class Sheet(NamedTuple):
    """One way to see a file as rows: a sheet of a workbook, or a text split at one delimiter."""

    #: The line number and the cells of each row that is not blank.
    rows: Iterator[tuple[int, list[Any]]]
    title: str | None = None
    delimiter: str | None = None


def read_sheets(content: bytes, name: str) -> list[Sheet]:
    """Which sheet or delimiter is right shows only in the header, so the caller chooses."""
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, name)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{name} is an old or encrypted Excel file. Save it as .xlsx or CSV, without a password."
        )
    text = decode(content, name)
    return [Sheet(_split(text, delimiter, name), delimiter=delimiter) for delimiter in ",;\t| "]


def tidy(cell: Any) -> Any:
    """A cell as a number or as trimmed text, which is empty if the cell is."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell).translate(_INVISIBLE).strip()
    if pd.isna(cell) is True:
        return ""
    return cell if isinstance(cell, Real) and not isinstance(cell, bool) else str(cell)


def decimal_mark(cells: Sequence[Any]) -> str | None:
    """The decimal mark that these cells prove, if they prove exactly one."""
    marks = set()
    for cell in cells:
        if (
            isinstance(cell, str)
            and not ("." in marks and _PLAIN.fullmatch(cell))
            and (parts := _quantity(cell))
        ):
            fitting = [mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(parts[1])]
            marks.update(fitting if len(fitting) == 1 else [])
    return marks.pop() if len(marks) == 1 else None


def to_number(cell: Any, mark: str | None, unit: float | None) -> float:
    """The cell's number; NaN if it has no digit, as in NA. A ValueError says why it has none.

    `mark` decides what 1,234 means. For lengths, `unit` is the column's in metres, unless a cell names one.
    """
    if not isinstance(cell, str) or (mark != "," and _PLAIN.fullmatch(cell)):
        return float(cell) * (unit or 1) if math.isfinite(float(cell)) else math.nan
    if not any(character.isdigit() for character in cell.replace("#DIV/0!", "")):
        return math.nan
    parts = _quantity(cell)
    fitting = [point for point, pattern in _DIGITS.items() if parts and pattern.fullmatch(parts[1])]
    if not parts or not fitting or parts[3] not in {"", "°", *METRES}:
        raise ValueError("is not a plain number. Correct or empty the cell")
    if mark is None and _EITHER_WAY.fullmatch(parts[1]) and "," in parts[1]:
        raise ValueError(
            "may have a decimal comma or a thousands separator. Save numbers with a decimal point"
        )
    point = mark if mark in fitting else fitting[0]
    digits = parts[1].replace("," if point == "." else ".", "").replace(",", ".")
    return float(digits + (parts[2] or "")) * (METRES.get(parts[3], unit) if unit else 1)


def _quantity(cell: str) -> re.Match[str] | None:
    # An apostrophe or ="…" is how spreadsheets are told to keep a number as text.
    text = unicodedata.normalize("NFKC", cell).lower().replace("−", "-").lstrip("'=").strip('"')
    return _QUANTITY.fullmatch(_GROUP_GAP.sub("", text))


def decode(content: bytes, name: str) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or Windows-1252."""
    encoding = next((encoding for mark, encoding in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8")
    start = content[:200]
    if encoding == "utf-8" and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    text = content.decode(encoding, errors="replace").rstrip("\0").lstrip("\ufeff")
    if "\0" in text:
        raise InputError(
            f"{name} holds zero bytes, so it is no text, or damaged. Give a CSV, xlsx or vector file."
        )
    if encoding != "utf-8" or "\ufffd" not in text:
        return text
    # Where tables were pasted together most accents are still UTF-8; in a code page hardly any are.
    mixed = 2 * text.count("\ufffd") <= len(re.findall(r"[^\0-\x7f]", text))
    log.warning(
        "%s is not all UTF-8, so Windows-1252 is assumed. If names look wrong, save it as UTF-8.", name
    )
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\0")
    return content.decode("utf-8" if mixed else "ascii", "surrogateescape").translate(_WINDOWS_1252)


def _split(text: str, delimiter: str, name: str) -> Iterator[tuple[int, list[Any]]]:
    lines: Any = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if any(cells := [tidy(cell) for cell in row]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{name}, line {line}: a cell never ends. Close its quotation mark.") from None


def _workbook(content: bytes, name: str) -> list[Sheet]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which we do not need
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = []
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs state a wrong size
                rows = enumerate(([tidy(cell) for cell in row] for row in sheet.values), start=1)
                filled = [(line, cells) for line, cells in rows if any(cell != "" for cell in cells)]
                sheets.append(Sheet(iter(filled), title=sheet.title))
    except Exception as error:  # a damaged workbook fails in the zip, the XML or openpyxl itself
        raise InputError(f"{name} is damaged, or no Excel workbook. Save it as .xlsx or CSV.") from error
    return sheets
