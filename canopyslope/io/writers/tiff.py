"""The bytes of a cloud-optimised GeoTIFF: all directories first, then the tiles, coarsest level first.

GDAL's own writer needs a finished source that it can read several times, fills a cache of a twentieth of the
memory, and visits every empty tile. So GDAL only supplies the tags that describe the map, and the tiles are
laid out here, after TIFF 6.0, its Technical Note 3 (the predictor for floats) and GDAL's notes on the COG.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numcodecs import Zstd

TILE = 512  # cells
CLASSIC_LIMIT = 2**32  # bytes; a larger file has to be a BigTIFF

_SHORT, _LONG, _LONG8 = 3, 4, 16
_TYPE_SIZES = {1: 1, 2: 1, _SHORT: 2, _LONG: 4, 5: 8, 12: 8, _LONG8: 8}
_SUBFILE_TYPE, _WIDTH, _HEIGHT, _COMPRESSION, _PREDICTOR = 254, 256, 257, 259, 317
_TILE_WIDTH, _TILE_HEIGHT, _TILE_OFFSETS, _TILE_SIZES = 322, 323, 324, 325
_SAMPLE_FORMAT, _STRIP_TAGS = 339, {273, 278, 279}
_FIRST_GEO_TAG, NODATA = 33550, 42113
_ZSTD = 50000
_PROMISES = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_PREAMBLE = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%s" % (len(_PROMISES), _PROMISES)
#: A tile's level, row and column. The image is level 0, and its overviews follow.
Key = tuple[int, int, int]


class Tag(NamedTuple):
    type: int
    content: bytes


def _numbers(type: int, values: Sequence[int] | np.ndarray) -> Tag:
    return Tag(type, np.asarray(values).astype(f"<u{_TYPE_SIZES[type]}").tobytes())


def read_tags(tiff: bytes) -> dict[int, Tag]:
    """The first directory of a little-endian classic TIFF."""
    (start,) = struct.unpack_from("<I", tiff, 4)
    (count,) = struct.unpack_from("<H", tiff, start)
    tags = {}
    for entry in range(start + 2, start + 2 + 12 * count, 12):
        code, type, length, offset = struct.unpack_from("<HHII", tiff, entry)
        size = length * _TYPE_SIZES[type]
        offset = offset if size > 4 else entry + 8
        tags[code] = Tag(type, tiff[offset : offset + size])
    return tags


def compress(tile: np.ndarray) -> bytes:
    """A tile of rows, columns and bands, as it is stored."""
    rows, _, bands = tile.shape
    if tile.dtype.kind == "f":
        # Each row's bytes are sorted by significance, and then stored as differences.
        planes = tile.view(np.uint8).reshape(rows, -1, tile.itemsize)[:, :, ::-1].transpose(0, 2, 1)
        ordered = np.ascontiguousarray(planes).reshape(rows, -1)
        tile = np.empty_like(ordered)
        tile[:, :bands] = ordered[:, :bands]
        np.subtract(ordered[:, bands:], ordered[:, :-bands], out=tile[:, bands:])
    return Zstd(level=1).encode(tile)


def level_shapes(shape: tuple[int, int]) -> list[tuple[int, int]]:
    """Of the image and of its overviews."""
    shapes = [shape]
    while max(shapes[-1]) > TILE:
        shapes.append((-(-shapes[-1][0] // 2), -(-shapes[-1][1] // 2)))
    return shapes


def save_pyramid(
    path: Path,
    shape: tuple[int, int],
    description: dict[int, Tag],
    tiles: dict[Key, tuple[str, int, int]],
    read_spool: Callable[[str, int, int], bytes],
    filler: bytes | None,
) -> None:
    """Writes the file. `description` holds the tags of any GeoTIFF with the same bands and corner.

    Each compressed tile waits in a spool, at a start and with a size. The other tiles hold `filler`; without one
    they take no room, and read as nodata.
    """
    shapes = level_shapes(shape)
    sizes = [np.full((-(-rows // TILE), -(-cols // TILE)), len(filler or b"")) for rows, cols in shapes]
    for (level, row, col), (_, _, size) in tiles.items():
        sizes[level][row, col] = size
    header = partial(_header, shapes, sizes, description)
    big = len(header(0, False)) + sum(int(_framed(level).sum()) for level in sizes) >= CLASSIC_LIMIT
    with open(path, "wb") as file:
        file.write(header(len(header(0, big)), big))
        for level in reversed(range(len(shapes))):
            for row, col in np.argwhere(sizes[level]).tolist():
                spool, start, size = tiles.get((level, row, col), ("", 0, 0))
                tile = read_spool(spool, start, start + size) if spool else filler or b""
                file.writelines([struct.pack("<I", len(tile)), tile, tile[-4:]])


def _header(
    shapes: list[tuple[int, int]],
    levels: list[np.ndarray],
    description: dict[int, Tag],
    first_tile: int,
    big: bool,
) -> bytes:
    floats = description[_SAMPLE_FORMAT].content[0] == 3
    directories: list[dict[int, Tag]] = []
    for level in reversed(range(len(shapes))):
        sizes = levels[level].ravel()
        ends = first_tile + np.cumsum(_framed(sizes))
        first_tile = int(ends[-1])
        tags = {
            code: tag
            for code, tag in description.items()
            if code not in _STRIP_TAGS and (level == 0 or code < _FIRST_GEO_TAG or code == NODATA)
        }
        tags |= {
            _SUBFILE_TYPE: _numbers(_LONG, [level > 0]),
            _HEIGHT: _numbers(_LONG, shapes[level][:1]),
            _WIDTH: _numbers(_LONG, shapes[level][1:]),
            _COMPRESSION: _numbers(_SHORT, [_ZSTD]),
            _PREDICTOR: _numbers(_SHORT, [3 if floats else 1]),
            _TILE_WIDTH: _numbers(_SHORT, [TILE]),
            _TILE_HEIGHT: _numbers(_SHORT, [TILE]),
            _TILE_OFFSETS: _numbers(_LONG8 if big else _LONG, np.where(sizes, ends - sizes - 4, 0)),
            _TILE_SIZES: _numbers(_LONG, sizes),
        }
        directories.insert(0, tags)
    return _pack(directories, big)


def _framed(sizes: np.ndarray) -> np.ndarray:
    """Four bytes lead each tile that is stored, and four trail it."""
    return np.where(sizes, sizes + 8, 0)


def _pack(directories: list[dict[int, Tag]], big: bool) -> bytes:
    """The signature, the chain of directories, and the values that are too long to stand in them."""
    magic, count, pointer = (b"II+\0\x08\0\0\0", "<Q", "Q") if big else (b"II*\0", "<H", "I")
    width = struct.calcsize("<" + pointer)
    preamble = _even(_PREAMBLE)
    position = len(magic) + width + len(preamble)
    head = bytearray(magic + struct.pack("<" + pointer, position) + preamble)
    lengths = [struct.calcsize(count) + len(tags) * (4 + 2 * width) + width for tags in directories]
    values_start, values = position + sum(lengths), bytearray()
    for tags, length in zip(directories, lengths, strict=True):
        head += struct.pack(count, len(tags))
        for code, (type, content) in sorted(tags.items()):
            head += struct.pack("<HH" + pointer, code, type, len(content) // _TYPE_SIZES[type])
            if len(content) <= width:
                head += content.ljust(width, b"\0")
            else:
                head += struct.pack("<" + pointer, values_start + len(values))
                values += _even(content)
        position += length
        head += struct.pack("<" + pointer, position if position < values_start else 0)
    return bytes(head + values)


def _even(content: bytes) -> bytes:
    return content + b"\0" * (len(content) % 2)
