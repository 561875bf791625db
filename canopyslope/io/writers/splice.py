"""Row groups that many workers encoded, as one Parquet file.

pyarrow writes a file from one thread and cannot append finished row groups. Their bytes need no change, though:
only the footer says where they lie. It is in Thrift's compact protocol, of which this reads just enough.
"""

from __future__ import annotations

import shutil
import struct
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import IO, NamedTuple

_MAGIC = b"PAR1"
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)
# Fields by their numbers in parquet.thrift, from FileMetaData down.
_ROWS, _GROUPS, _ORDINAL = (3,), (4,), (4, 7)
_OFFSETS = {(4, 5), (4, 1, 2), (4, 1, 3, 9), (4, 1, 3, 10), (4, 1, 3, 11)}
Field = tuple[tuple[int, ...], int, int]


class RowGroup(NamedTuple):
    rows: int
    size: int
    #: Its entry in the footer: bytes that stay, offsets that move with the group, and None for its number.
    entry: list[bytes | int | None]


def split(file: bytes) -> tuple[bytes, RowGroup]:
    """The pages of a Parquet file with one row group, and what a footer must say of them."""
    footer, fields = _footer(file)
    spans = {path: (start, stop) for path, start, stop in fields}
    entry: list[bytes | int | None] = []
    at, end = spans[_GROUPS][0] + 1, spans[_GROUPS][1]
    for path, start, stop in fields:
        if path == _ORDINAL or (
            path in _OFFSETS and _varint(footer, start)[0]
        ):  # 0 is an offset that is not used
            entry += [
                footer[at:start],
                None if path == _ORDINAL else _varint(footer, start)[0] // 2 - len(_MAGIC),
            ]
            at = stop
    pages = file[len(_MAGIC) : -len(footer) - 8]
    return pages, RowGroup(_varint(footer, spans[_ROWS][0])[0] // 2, len(pages), [*entry, footer[at:end]])


def join(
    out: IO[bytes], empty: bytes, groups: Iterable[tuple[AbstractContextManager[IO[bytes]], RowGroup]]
) -> None:
    """Writes the groups from their open pages. `empty` is a file of the same columns without a row group."""
    position, rows, entries = out.write(_MAGIC), 0, []
    for number, (pages, group) in enumerate(groups):
        with pages as source:
            shutil.copyfileobj(source, out, 2**20)
        numbers = (min(number, 2**15 - 1) if part is None else part for part in group.entry)
        entries.append(
            b"".join(
                value if isinstance(value, bytes) else _encoded(2 * (value + position * (part is not None)))
                for part, value in zip(group.entry, numbers, strict=True)
            )
        )
        position, rows = position + group.size, rows + group.rows
    footer, fields = _footer(empty)
    spans = {path: (start, stop) for path, start, stop in fields}
    count = (
        bytes([len(entries) << 4 | _STRUCT])
        if len(entries) < 15
        else bytes([0xF0 | _STRUCT]) + _encoded(len(entries))
    )
    parts = [
        footer[: spans[_ROWS][0]],
        _encoded(2 * rows),
        footer[spans[_ROWS][1] : spans[_GROUPS][0]],
        count,
    ]
    length = out.write(b"".join([*parts, *entries, footer[spans[_GROUPS][1] :]]))
    out.write(struct.pack("<I", length) + _MAGIC)


def _footer(file: bytes) -> tuple[bytes, list[Field]]:
    """The footer, and the path, start and end of each value in it."""
    footer = file[-8 - struct.unpack("<I", file[-8:-4])[0] : -8]
    fields: list[Field] = []
    _skip(footer, 0, _STRUCT, (), fields)
    return footer, fields


def _skip(data: bytes, at: int, kind: int, path: tuple[int, ...], fields: list[Field]) -> int:
    if kind in (_I16, _I32, _I64, _BINARY):
        value, at = _varint(data, at)
        return at + value * (kind == _BINARY)
    if kind in (_LIST, _SET):
        (count, element), at = divmod(data[at], 16), at + 1
        count, at = _varint(data, at) if count == 15 else (count, at)
        for _ in range(count):
            at = _skip(data, at, _BYTE if element <= _FALSE else element, path, fields)
        return at
    if kind != _STRUCT:
        return at + {_TRUE: 0, _FALSE: 0, _BYTE: 1, _DOUBLE: 8}[kind]
    number = 0
    while data[at]:
        (step, kind), at = divmod(data[at], 16), at + 1
        doubled, start = (2 * (number + step), at) if step else _varint(data, at)
        number = doubled // 2
        at = _skip(data, start, kind, (*path, number), fields)
        fields.append(((*path, number), start, at))
    return at + 1


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The number, which Thrift has doubled if it may have a sign, and where it ends."""
    value = shift = 0
    while data[at] > 127:
        value, shift, at = value | (data[at] & 127) << shift, shift + 7, at + 1
    return value | data[at] << shift, at + 1


def _encoded(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _encoded(value >> 7)
