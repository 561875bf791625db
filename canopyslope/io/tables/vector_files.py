"""The rows of a vector file as it was delivered: zipped, remote or in any code page, with its columns unchanged."""

from __future__ import annotations

import codecs
import io
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio

from canopyslope.errors import InputError, log, redact
from canopyslope.io.storage.archives import members, open_local, split_member
from canopyslope.io.storage.folder import without_file_scheme
from canopyslope.io.storage.network import AbsentError, is_url, remote_bytes
from canopyslope.io.storage.sources import RASTER_SUFFIXES
from canopyslope.io.tables.spreadsheet import decode

_GEOJSON, PARQUET = (".geojson", ".json"), (".parquet", ".geoparquet", ".pq")
_TEXT, _ZIPPED = (".csv", ".tsv", ".txt"), (".zip", ".kmz", ".shz")
#: Formats of several files. Their text is in a code page.
_SIDE_FILES = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".tab": (".dat", ".map", ".id"), ".mif": (".mid",)}
_OTHERS = (
    ".gpkg",
    ".sqlite",
    ".gdb",
    ".fgb",
    ".kml",
    ".kmz",
    ".gml",
    ".gpx",
    ".dxf",
    ".geojsonl",
    ".topojson",
)
_SUFFIXES = (*_SIDE_FILES, *_GEOJSON, *PARQUET, *_OTHERS)
_PARTS = (*_SUFFIXES, ".xsd", ".gfs", *(side for sides in _SIDE_FILES.values() for side in sides))
_OPEN_OPTIONS = {
    ".shp": {"ADJUST_TYPE": "YES"},  # or whole numbers of 19 digits are rounded
    **{suffix: {"DATE_AS_STRING": "YES", "ARRAY_AS_STRING": "YES"} for suffix in _GEOJSON},
    ".csv": {"GEOM_POSSIBLE_NAMES": "wkt*,geom*,the_geom,shape", "KEEP_GEOM_COLUMNS": "NO"},
}
_KML, _KML_STYLE = (
    (".kml", ".kmz"),
    ("altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon"),
)
_SHAPES_HEADER = re.compile(r'(?im)^(.*[,;\t|])? *"?(wkt|geom|the_geom|shape)\w*"? *([,;\t|]|\r?$)')
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 160)}


def suffix_of(source: str | os.PathLike[str]) -> str:
    text = os.fspath(source)
    return PurePosixPath(text.split("?")[0] if is_url(text) else text).suffix.lower()


def split_part(source: Any) -> tuple[str, str | None]:
    """The file and the layer or sheet of `file#part`. A file's own name may hold a # too."""
    text = without_file_scheme(os.fspath(source))
    path, _, part = text.rpartition("#")
    on_disk = os.path.exists(split_member(os.path.expanduser(path))[0])
    return (path, part) if path and not os.path.exists(text) and (is_url(path) or on_disk) else (text, None)


def read_bytes(source: Any) -> bytes:
    """The content of a file, a member of a ZIP, or a URL."""
    text = without_file_scheme(os.fspath(source))
    if is_url(text):
        return remote_bytes(text)
    try:
        with open_local(os.path.expanduser(text)) as file:
            return file.read()
    except FileNotFoundError:
        raise AbsentError(f"{text} was not found. Check its path.") from None
    except OSError as error:
        raise InputError(f"{text} cannot be read: {error.strerror}. Give a readable file.") from None
    except (zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{text} is damaged ({error}). Fetch the ZIP again.") from None


def is_vector_file(source: Any) -> bool:
    """Whether this names a vector file, a ZIP with one, or a folder with one and no rasters."""
    path = os.path.expanduser(split_part(source)[0])
    suffix, (archive, member) = suffix_of(path), split_member(path)
    if suffix == ".tab" and os.path.isfile(path):  # which is also text with tabs
        return read_bytes(path)[:100].lstrip().lower().startswith(b"!table")
    if suffix in _SUFFIXES or is_url(path):
        return suffix in (*_SUFFIXES, *_ZIPPED)
    if os.path.isdir(path):
        own = {suffix_of(name) for name in os.listdir(path)} & {*_SUFFIXES, *RASTER_SUFFIXES}
        held = own or {suffix_of(name) for name in Path(path).rglob("*")}
    elif os.path.isfile(archive) and (member or suffix in _ZIPPED):
        held = {suffix_of(name) for name in members(archive) if name.startswith(path)}
    else:
        return suffix in _ZIPPED
    vectors, rasters = bool(held & set(_SUFFIXES) - {".json"}), bool(held & set(RASTER_SUFFIXES))
    return (vectors or not rasters) if suffix in _ZIPPED else (vectors and not rasters)


def read_file(source: Any, kinds: tuple[str, ...]) -> pd.DataFrame:
    """The layer of `file#layer`, or else the only one with geometries of these kinds, or all of a KML's folders."""
    text, layer = split_part(source)
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        # GDAL warns of open rings and of measures, which are repaired or dropped later.
        warnings.simplefilter("ignore", RuntimeWarning)
        warnings.simplefilter("ignore", UserWarning)
        files = _on_disk(os.path.expanduser(text), Path(folder), name := redact(text))
        return _chosen([_as_utf8(file, Path(folder), name) for file in files], layer, kinds, name)


def _on_disk(text: str, folder: Path, name: str) -> list[Path]:
    """The vector files that are meant. Those of a URL or a ZIP are copied to the folder."""
    suffix, (archive, member) = suffix_of(text), split_member(text)
    if member is not None:
        if not (files := _unzipped(archive, member, folder, archive)):
            raise InputError(f"{name} was not found. Check its path in the ZIP.")
        return files
    if not is_url(text) and not os.path.exists(text):
        raise InputError(f"{name} was not found. Check its path.")
    if suffix in _ZIPPED:
        files = _unzipped(io.BytesIO(read_bytes(text)) if is_url(text) else text, "", folder, name)
    elif is_url(text):
        address, mark, query = text.partition("?")
        copy = folder / PurePosixPath(address).with_suffix(suffix).name
        copy.write_bytes(read_bytes(text))
        for side in _SIDE_FILES.get(suffix, ()):
            beside = address[: -len(suffix)] + (side if address.endswith(suffix) else side.upper())
            with suppress(AbsentError):  # GDAL says if it is needed
                copy.with_suffix(side).write_bytes(read_bytes(beside + mark + query))
        return [copy]
    else:
        path, is_folder = Path(text), os.path.isdir(text) and suffix != ".gdb"
        files = (_among(path.iterdir()) or _among(path.rglob("*"))) if is_folder else [path]
    if not files:
        raise InputError(f"{name} holds no vector file. Give a GeoPackage, Shapefile, GeoJSON, KML or TAB.")
    return files


def _unzipped(file: str | io.BytesIO, member: str, folder: Path, name: str) -> list[Path]:
    """The vector files of a ZIP, in whichever of its folders; or those that `member` names."""
    stem = os.path.splitext(member)[0]
    with zipfile.ZipFile(file) as archive:
        for entry in archive.namelist():
            if entry.startswith(stem) and (
                entry == member or entry.lower().endswith(_PARTS) or ".gdb/" in entry
            ):
                try:
                    archive.extract(entry, folder)
                except (zipfile.BadZipFile, zlib.error, EOFError) as error:
                    raise InputError(f"{name}/{entry} is damaged ({error}). Fetch the ZIP again.") from None
                except RuntimeError:
                    raise InputError(
                        f"{name} needs a password, or is compressed in an unusual way. Unzip it first."
                    ) from None
    named = folder / member
    return [named] if named.is_file() or suffix_of(member) == ".gdb" else _among(named.rglob("*"))


def _among(paths: Iterable[Path]) -> list[Path]:
    """A .json beside other vector files is their metadata, and a hidden file is macOS's."""
    files = sorted(path for path in paths if suffix_of(path) in _SUFFIXES and not path.name.startswith("."))
    return [file for file in files if suffix_of(file) != ".json"] or files


def _as_utf8(file: Path, folder: Path, name: str) -> Path:
    """GDAL knows GeoJSON and CSV only in UTF-8, and Windows saves them otherwise."""
    if (suffix := suffix_of(file)) not in (*_GEOJSON, *_TEXT):
        return file
    copy = folder / file.with_suffix(".csv" if suffix in _TEXT else suffix).name
    text = decode(read_bytes(file), name)
    header = _SHAPES_HEADER.search(text) if suffix in _TEXT else None
    copy.write_bytes(text[header.start() if header else 0 :].encode())  # without any title above it
    with suppress(OSError):
        copy.with_suffix(".prj").write_bytes(file.with_suffix(".prj").read_bytes())
    return copy


def _chosen(files: list[Path], wanted: str | None, kinds: tuple[str, ...], name: str) -> pd.DataFrame:
    def is_kind(geometry_type: str) -> bool:
        return any(kind in geometry_type for kind in kinds)

    layers = [
        (title, kind, file, index)
        for file in files
        for index, (title, kind) in enumerate(
            [(file.stem, "Unknown")] if suffix_of(file) in PARQUET else pyogrio.list_layers(file)
        )
        if kind
    ]
    fitting = [layer for layer in layers if (layer[0] == wanted if wanted else is_kind(layer[1]))]
    if wanted and not fitting:
        raise InputError(f"{name} has no layer {wanted}. Its layers: {', '.join(one[0] for one in layers)}.")
    titles, _, paths, indices = zip(*fitting or layers or [("", "", files[0], 0)], strict=True)
    if len(titles) == 1:
        return _read_layer(paths[0], indices[0], name)
    if not all(suffix_of(path) in _KML for path in paths):
        if len(set(titles)) < len(titles):
            raise InputError(f"{name} has several files called {titles[0]}. Give the path of one in it.")
        raise InputError(f"{name} has the layers {', '.join(titles)}. Name one, as in '{name}#{titles[0]}'.")
    # A KML's folders only sort its shapes for the eye.
    frames = [_read_layer(path, index, name) for path, index in zip(paths, indices, strict=True)]
    for title, frame in zip(titles, frames, strict=True):
        frame["folder"] = frame.get("folder", title)
    frames = [frame for frame in frames if any(map(is_kind, frame.geom_type.dropna()))] or frames
    whole = {column for frame in frames for column in frame if frame[column].dtype.kind == "i"}
    return pd.concat(frame.astype(dict.fromkeys(whole & set(frame), "Int64")) for frame in frames)


def _read_layer(path: Path, index: int, name: str) -> pd.DataFrame:
    suffix = suffix_of(path)
    if suffix in PARQUET:
        frame = gpd.read_parquet(path)
        whole = [f.name for f in pq.read_schema(path) if nullable(f.type)]
        return _with_nulls(frame, whole, lambda columns: pq.read_table(path, columns=columns))

    options: dict[str, Any] = {"layer": index, **_OPEN_OPTIONS.get(suffix, {})}
    if suffix in _SIDE_FILES:
        options["encoding"] = "ISO-8859-1"  # which keeps every byte
    info = pyogrio.read_info(path, **options)
    frame = pyogrio.read_dataframe(path, on_invalid="fix", fid_as_index=True, **options)
    whole = [
        field
        for field, kind in zip(info["fields"], info["dtypes"], strict=True)
        if re.match("int|bool", kind)
    ]
    frame = _with_nulls(
        frame,
        whole,
        lambda columns: pyogrio.read_arrow(path, columns=columns, read_geometry=False, **options)[1],
    )
    # A table's primary key, or the id of a GeoJSON feature, may be the user's own.
    has_ids = suffix in _GEOJSON and list(frame.index) != list(range(len(frame)))
    key = info["fid_column"] or ("id" if has_ids else "fid")
    if key.lower() not in ("fid", "ogc_fid") and key not in frame:
        frame.insert(0, key, frame.index)
    frame = frame.reset_index(drop=True)
    if suffix in _KML:  # GDAL gives every KML the columns that any may have
        empty = frame.columns[frame.isna().all()].intersection(
            ["id", "description", "timestamp", "begin", "end"]
        )
        frame = frame.drop(columns=[*empty, *_KML_STYLE], errors="ignore")
    return _decoded(frame, path, name) if suffix in _SIDE_FILES else frame


def _with_nulls(frame: pd.DataFrame, whole: list[str], read: Callable[[list[str]], pa.Table]) -> pd.DataFrame:
    """A null makes floats of whole numbers, which rounds long ids. Such columns are read again."""
    if spoilt := [column for column in whole if column in frame and frame[column].dtype.kind not in "iub"]:
        table = read(spoilt)
        for column in spoilt:
            frame[column] = table[column].to_pandas(types_mapper=nullable).array
    return frame


def nullable(kind: pa.DataType) -> Any:
    """The dtype of pandas that holds these whole numbers or booleans with their nulls; None for other types."""
    if pa.types.is_integer(kind):
        return pd.UInt64Dtype() if kind == pa.uint64() else pd.Int64Dtype()
    return pd.BooleanDtype() if kind == pa.bool_() else None


def _decoded(frame: pd.DataFrame, path: Path, name: str) -> pd.DataFrame:
    """Text that was read byte for byte, in its true encoding.

    Accents are hardly ever valid UTF-8 by chance, so bytes that are overrule what the file says of itself.
    """
    columns = [column for column in frame if frame[column].dtype.kind == "O" and column != "geometry"]
    texts = {
        cell for cells in (frame, *(frame[c] for c in columns)) for cell in cells if isinstance(cell, str)
    }
    if not (foreign := [text for text in texts if not text.isascii()]):
        return frame
    # A field's width may cut its last character in two.
    true = {text: codecs.utf_8_decode(text.encode("latin-1"), "replace", False)[0] for text in foreign}
    if "\ufffd" in (joined := "".join(true.values())) or joined.isascii():
        true = {text: text.translate(_WINDOWS_1252) for text in foreign}
        with suppress(UnicodeError, LookupError):
            if _states_code_page(path):
                stated = pyogrio.read_dataframe(path, read_geometry=False)
                if not any(re.search("[\x80-\x9f]", str(text)) for text in stated.to_numpy().flat):
                    names = dict(zip(frame, stated, strict=False))
                    cells = {names[column]: stated[names[column]].array for column in columns}
                    return frame.rename(columns=names).assign(**cells)
        log.info("%s is not UTF-8, so Windows-1252 is assumed. If names look wrong, correct its .cpg.", name)
    for column in columns:
        frame[column] = frame[column].map(lambda text: true.get(text, text))
    return frame.rename(columns=true)


def _states_code_page(path: Path) -> bool:
    """GDAL reports UTF-8 for what it can convert."""
    return pyogrio.read_info(path)["encoding"] == "UTF-8"
