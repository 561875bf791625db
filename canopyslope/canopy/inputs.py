"""Opens the files that settings name, so that the analysis gets lazy values and no paths."""

from __future__ import annotations

import hashlib
from dataclasses import asdict, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from canopyslope.canopy.allometry import tree_biomass
from canopyslope.canopy.study import Study
from canopyslope.canopy.treetops import Detector
from canopyslope.coverage import metres_per_unit, proj_crs
from canopyslope.errors import InputError, log
from canopyslope.kernels.disk import SLACK
from canopyslope.rasters.survey import align_raster, checked_chunk_size, coverage_of
from canopyslope.settings import Settings


def open_study(survey: xr.Dataset, settings: Settings, chunk_size: int | None) -> Study:
    coverage, outlines = coverage_of(survey), None
    coverage = replace(coverage, chunk_size=checked_chunk_size(chunk_size) or coverage.chunk_size)
    rasters, inputs = dict(coverage.rasters), dict(coverage.attrs.get("inputs", {}))
    warnings = []
    for name in "crown_radius", "crown_angle":
        if not isinstance(source := getattr(settings, name), Real):
            option = f"--{name.replace('_', '-')}"
            rasters[name], inputs[name] = align_raster(source, coverage.geobox, option=option)
            settings = replace(settings, **{name: "raster"})  # type: ignore[arg-type]

    if settings.crowns is not None:
        from canopyslope.canopy.outlines import MAX_WIDTH, Outlines
        from canopyslope.storage.vectors import name_of, read_polygons

        geobox, name = coverage.geobox, name_of(settings.crowns)
        polygons = read_polygons(settings.crowns, proj_crs(geobox)).geometry
        outlines = Outlines(polygons, geobox.transform, metres_per_unit(geobox))
        if outlines.too_wide:
            warnings += [
                f"{outlines.too_wide:,} polygons of {name} are over {MAX_WIDTH:g} m wide, and are left out."
            ]
        if not len(outlines.within(coverage.window)):
            raise InputError(
                f"No polygon of {name} is a crown, under {MAX_WIDTH:g} m wide, that would overlap the survey. "
                "Check that it holds the crowns of this survey, and check its CRS."
            )
        inputs["crowns"] = {"sources": [name], "fingerprint": outlines.fingerprint}
        settings = replace(settings, crowns="polygons")

    window, cell = settings.window, min(coverage.cell_size)
    if not Detector(settings, coverage.cell_size).holds_neighbours and window.widest * SLACK < cell:
        warnings += [
            f"--window-radius {window.widest:g} is less than a cell of {cell:g} m: every cell is a top."
        ]
    for warning in warnings:
        log.warning(warning)
    attrs = {"inputs": inputs, "notices": [*coverage.attrs.get("notices", []), *warnings]}
    return Study(replace(coverage, rasters=rasters, attrs=attrs), settings, outlines)


def describe(settings: Settings) -> dict[str, Any]:
    """The settings as JSON. A user's allometry is known by its name and by what it gives for a few trees."""
    if isinstance(settings.allometry, str):
        return asdict(settings)

    masses = tree_biomass(np.linspace(5, 60, 12), np.linspace(2, 24, 12), settings.allometry)
    digest = hashlib.sha256(masses.astype(np.float32).tobytes()).hexdigest()[:8]
    name = getattr(settings.allometry, "__name__", type(settings.allometry).__name__)
    return asdict(replace(settings, allometry="angiosperm")) | {"allometry": f"{name} ({digest})"}
