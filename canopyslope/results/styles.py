"""Styles that QGIS applies by itself: a .qml beside a raster, and a table inside a GeoPackage."""

from __future__ import annotations

import math
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from dask.local import get_sync

from canopyslope.engine.patches.layers import LAYERS
from canopyslope.grid import metres_per_unit
from canopyslope.io.storage.commit import STYLE_MARK, is_users_style, style_name
from canopyslope.io.storage.folder import Folder
from canopyslope.results.folder import RunFolder
from canopyslope.results.overview import unpacked

Ramp = tuple[str, ...]
# Each darkens steadily, so it reads in grey and with any kind of colour blindness.
SLOPE: Ramp = ("#fbfbe4", "#c9e6c0", "#72c0c0", "#3a88b8", "#27408b")
ERROR: Ramp = ("#fffbe6", "#fcd889", "#f29544", "#c9463d", "#6d1740")
BIOMASS: Ramp = ("#fbfbe4", "#cfe5a0", "#84bf72", "#3a8c55", "#12503a")
# Pale at 0, blue below it and red above.
SIGNED: Ramp = ("#27408b", "#3a88b8", "#a3d0e0", "#f7f7f7", "#f8c08a", "#c9463d", "#6d1740")
DOUBT: Ramp = ("#fff8f2", "#f6c9cc", "#dc88b4", "#9f4aa0", "#4b2178")
_COMPASS: Ramp = ("#27408b", "#72c0c0", "#fcd889", "#c9463d", "#27408b")  # north at both ends
_RAMPS = dict.fromkeys(("agb", "chm", "chm_corrected", "chm_max", "dsm_max"), BIOMASS)
_RAMPS |= {"chm_error": SIGNED, "chm_uncertainty": DOUBT}
_MEAN_AT = 0.4  # of the way along a ramp, at least
_VERSION = "3.22.0"


def style_run(folder: Folder, summary: dict[str, Any]) -> None:
    run = RunFolder(folder, summary)
    for name, layer in summary["layers"].items() if "cog" in summary["settings"]["format"] else ():
        low = 1.0 if name == "area_factor" else 0.0
        if name == "dsm_max":
            low = float(np.nan_to_num(np.fmin.reduce(run.arrays(RunFolder.OVERVIEW)["dtm"])))
        units = LAYERS[name].units
        style_raster(
            folder, RunFolder.cog(name), name, units, layer.get("max"), mean=layer.get("mean"), low=low
        )
    if "biomass" in summary:
        mean = summary["biomass"]["agb_mg"] / summary["grid"]["valid_hectares"]
        style_raster(
            folder, RunFolder.BIOMASS, "agb", "Mg/ha, uncalibrated", _largest_biomass(run), mean=mean
        )


def _largest_biomass(run: RunFolder) -> float:
    """Of biomass.tif, in Mg/ha. Only the pieces of a scattered survey are read, not the space between them."""
    cells, largest = run.biomass["agb"], 0.0
    margin = run.summary["settings"]["biomass_cell"] / metres_per_unit(run.geobox)
    for piece, _ in unpacked(run.arrays(RunFolder.OVERVIEW)):
        west, south, east, north = run.geobox[piece.slices].boundingbox.buffered(margin)
        # A scheduler given by name would import distributed.
        part = cells.sel(x=slice(west, east), y=slice(north, south)).compute(scheduler=get_sync)
        largest = np.fmax.reduce(part.values, None, initial=largest)
    return float(largest)


def style_raster(
    folder: Folder,
    raster: str,
    layer: str,
    units: str,
    top: float | None,
    *,
    mean: float | None = None,
    low: float = 0.0,
) -> None:
    """Writes the .qml of a raster's first band, whose values go from `low` to `top`. The user's own stays."""
    if not is_users_style(folder, name := style_name(raster)):
        root = Element("qgis", version=_VERSION)
        renderer = SubElement(SubElement(root, "pipe"), "rasterrenderer", band="1", opacity="1")
        if layer == "crown_id":
            # A crown's one id is level and pale. Ids grow southwards, so the step to the next lies in shadow.
            renderer.attrib |= {"type": "hillshade", "azimuth": "180", "angle": "45", "zfactor": "1000"}
            renderer.set("opacity", "0.7")
        else:
            _add_ramp(renderer, _stops(layer, units, low, top, mean), units)
        folder.write(name, STYLE_MARK + tostring(root, "utf-8"))


def _stops(
    layer: str, units: str, low: float, top: float | None, mean: float | None
) -> list[tuple[float, str]]:
    """Values with their colours, up to `top` rounded up.

    A few cells often go far beyond the rest, so the stops close up towards the low end until the mean has a colour.
    """
    if layer == "aspect":
        return list(zip(np.linspace(0, 360, 5), _COMPASS, strict=True))
    low = math.floor(low)
    span = top - low if top and top > low else 1.0
    digit = 10.0 ** math.floor(math.log10(span) - 1)
    span = math.ceil(span / digit - 1e-6) * digit
    share = np.clip(abs(mean - low) / span, 0.02, _MEAN_AT) if mean else _MEAN_AT
    ramp = _RAMPS.get(layer, SLOPE if units == "degree" else ERROR)
    # The mean of values with a sign says nothing of their size.
    power = 1.5 if ramp is SIGNED else math.log(share) / math.log(_MEAN_AT)
    places = np.linspace(-1 if ramp is SIGNED else 0, 1, len(ramp))
    values = [low + float(f"{span * np.sign(place) * abs(place) ** power:.2g}") for place in places]
    return list(zip(values, ramp, strict=True))


def _add_ramp(renderer: Element, stops: list[tuple[float, str]], units: str) -> None:
    low, high = f"{stops[0][0]:g}", f"{stops[-1][0]:g}"
    renderer.attrib |= {"type": "singlebandpseudocolor", "classificationMin": low, "classificationMax": high}
    shader = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", clip="0")
    shader.attrib |= {"colorRampType": "INTERPOLATED", "minimumValue": low, "maximumValue": high}
    suffix = {"1": "", "degree": "°"}.get(units, f" {units}")
    for value, colour in stops:
        SubElement(shader, "item", value=f"{value:g}", color=colour, alpha="255", label=f"{value:g}{suffix}")
    # A row for each stop, since they are not evenly spaced.
    SubElement(shader, "rampLegendSettings", suffix=suffix, useContinuousLegend="0", orientation="2")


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
