"""Styles that QGIS applies by itself: a .qml beside a raster, and a table inside a GeoPackage."""

from __future__ import annotations

import math
import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from canopyslope.engine.patches.layers import LAYERS
from canopyslope.io.storage.folder import Folder
from canopyslope.results.folder import RunFolder

Ramp = tuple[str, ...]
# Each darkens steadily, so it reads in grey and with any kind of colour blindness.
SLOPE: Ramp = ("#fbfbe4", "#c9e6c0", "#72c0c0", "#3a88b8", "#27408b")
ERROR: Ramp = ("#fffbe6", "#fcd889", "#f29544", "#c9463d", "#6d1740")
BIOMASS: Ramp = ("#fbfbe4", "#cfe5a0", "#84bf72", "#3a8c55", "#12503a")
BIAS: Ramp = ("#fff8f2", "#f6c9cc", "#dc88b4", "#9f4aa0", "#4b2178")
_SIGNED: Ramp = ("#27408b", "#72c0c0", "#f7f7f7", "#f29544", "#6d1740")
_VERSION = "3.22.0"
_MARK = b"<!-- Written by canopyslope. Remove this line to keep your changes. -->\n"


def style_run(folder: Folder, summary: dict[str, Any]) -> None:
    for name, layer in summary["layers"].items() if "cog" in summary["settings"]["format"] else ():
        # A few cells go far beyond the rest, and would leave the map pale.
        top = (
            min(layer["max"], 3 * abs(layer["mean"]) or layer["max"])
            if layer.get("mean") is not None
            else None
        )
        top = math.prod(summary["grid"]["whole_shape"]) if name == "crown_id" else top
        style_raster(folder, RunFolder.cog(name), name, LAYERS[name].units, top)
    if "biomass" in summary:
        top = 2 * summary["biomass"]["agb_mg"] / summary["grid"]["valid_hectares"]
        style_raster(folder, RunFolder.BIOMASS, "agb", "Mg/ha, uncalibrated", top)


def unstyle_run(folder: Folder) -> None:
    """Removes the styles that an earlier run left."""
    rasters = [RunFolder.BIOMASS, RunFolder.CALIBRATED, *(f"cog/{name}" for name in (folder / "cog").names())]
    for name in {_style_name(raster) for raster in rasters}:
        if folder.is_file(name) and _is_ours(folder, name):
            folder.remove(name)
    if folder.is_local:
        Folder(folder.locate("cog")).sweep()
        with suppress(OSError):  # it stays if anything is in it
            os.rmdir(folder.locate("cog"))


def style_raster(folder: Folder, raster: str, layer: str, units: str, top: float | None) -> None:
    """Writes the .qml of a raster's first band, with colours up to `top`. A style that the user saved there stays."""
    if not folder.exists(name := _style_name(raster)) or _is_ours(folder, name):
        folder.write(name, _MARK + _raster_style(layer, units, top))


def _style_name(raster: str) -> str:
    return f"{raster.rpartition('.')[0]}.qml"


def _is_ours(folder: Folder, name: str) -> bool:
    with folder.open(name) as file:
        return bool(file.read(len(_MARK)) == _MARK)


def _raster_style(name: str, units: str, top: float | None) -> bytes:
    is_size = name in ("agb", "chm", "chm_corrected", "chm_max", "dsm_max")
    ramp = SLOPE if units == "degree" else BIOMASS if is_size else ERROR
    high = float(f"{top:.2g}") if top and top > 0 else 1.0
    stops, mode = list(zip(np.linspace(0, high, 5), ramp, strict=True)), "INTERPOLATED"
    if name == "chm_error":
        stops = list(zip(np.linspace(-4, 4, 5), _SIGNED, strict=True))
    elif name == "crown_id":  # neighbours in a row have close ids, so the colours must change quickly
        colours = [*SLOPE[1:], *ERROR[1:], *BIOMASS[1:], *BIAS[1:]]
        stops = [(value, colours[7 * n % 16]) for n, value in enumerate(np.linspace(0, high, 1000))]
        mode = "DISCRETE"
    root = Element("qgis", version=_VERSION)
    limits = {"classificationMin": f"{stops[0][0]:g}", "classificationMax": f"{stops[-1][0]:g}"}
    renderer = SubElement(
        SubElement(root, "pipe"),
        "rasterrenderer",
        limits,
        type="singlebandpseudocolor",
        band="1",
        opacity="1",
    )
    shader = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", colorRampType=mode, clip="0")
    shader.attrib |= {
        "minimumValue": limits["classificationMin"],
        "maximumValue": limits["classificationMax"],
    }
    suffix = {"1": "", "degree": "°"}.get(units, f" {units}")
    for value, colour in stops:
        SubElement(
            shader, "item", value=f"{value:.10g}", color=colour, alpha="255", label=f"{value:g}{suffix}"
        )
    SubElement(shader, "rampLegendSettings", suffix=suffix, useContinuousLegend="1", orientation="2")
    return tostring(root, "utf-8")


def add_vector_style(path: Path, layer: str, column: str, units: str, top: float, is_point: bool) -> None:
    """Makes five classes of a column the default style of a GeoPackage's layer."""
    root, step = Element("qgis", version=_VERSION), float(f"{top / 5:.1g}") if top > 0 else 1.0
    renderer = SubElement(
        root, "renderer-v2", type="graduatedSymbol", attr=column, graduatedMethod="GraduatedColor"
    )
    ranges, symbols = SubElement(renderer, "ranges"), SubElement(renderer, "symbols")
    for n, colour in enumerate(BIOMASS):
        low, high = f"{n * step:g}", f"{(n + 1) * step:g}" if n < 4 else "1e9"
        label = f"{low} to {high} {units}" if n < 4 else f"over {low} {units}"
        SubElement(ranges, "range", lower=low, upper=high, symbol=str(n), label=label, render="true")
        symbol = SubElement(symbols, "symbol", name=str(n), type="marker" if is_point else "fill", alpha="1")
        options = SubElement(
            SubElement(symbol, "layer", {"class": "SimpleMarker" if is_point else "SimpleFill"}),
            "Option",
            type="Map",
        )
        for name, value in {
            "color": colour,
            "outline_color": "#1d2730",
            "outline_width": "0.1",
            "size": "1.6",
        }.items():
            SubElement(options, "Option", name=name, value=value, type="QString")
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(
            "CREATE TABLE IF NOT EXISTS layer_styles (id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, "
            "f_table_catalog TEXT, f_table_schema TEXT, f_table_name TEXT, f_geometry_column TEXT, styleName TEXT, "
            "styleQML TEXT, styleSLD TEXT, useAsDefault BOOLEAN, description TEXT, owner TEXT, ui TEXT, "
            "update_time DATETIME)"
        )
        database.execute(
            "INSERT OR IGNORE INTO gpkg_contents (table_name, data_type, identifier) VALUES (?1, 'attributes', ?1)",
            ["layer_styles"],
        )
        row = layer, tostring(root, "unicode"), f"{column} in {units}"
        database.execute(
            "INSERT INTO layer_styles VALUES (NULL, '', '', ?1, 'geom', ?1, ?2, '', 1, ?3, '', NULL, NULL)",
            row,
        )
