"""Tables as CSV that a spreadsheet opens as data, whatever text is in them."""

from __future__ import annotations

import codecs
import re

import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# A spreadsheet that splits at semicolons or tabs starts a cell after each, even inside our quotes.
_INNER_FORMULA = re.compile(r"(?<=[;\t\r\n])(?=[ \"]*[=+\-@＝＋－＠])")


def to_csv(frame: pd.DataFrame, *, header: bool = True) -> bytes:
    """UTF-8 without the index. Text that would be a formula gets an apostrophe in front; numbers never do."""
    safe = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            column = frame.iloc[:, position].astype(object)
            changed = {value: _as_text(value) for value in column.unique() if isinstance(value, str)}
            if any(old != new for old, new in changed.items()):
                safe.isetitem(position, [changed.get(value, value) for value in column])
    safe.columns = [_as_text(str(name)) for name in frame.columns]
    # CRLF is the standard's line end, and with it both characters get their cell quoted.
    return safe.to_csv(index=False, header=header, lineterminator="\r\n").encode()


def for_excel(frame: pd.DataFrame) -> bytes:
    """A whole file. Without a byte order mark, Excel garbles accents."""
    content = to_csv(frame)
    return content if content.isascii() else codecs.BOM_UTF8 + content


def _as_text(text: str) -> str:
    text = _INNER_FORMULA.sub("'", text)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
