"""Opens the files that settings name, so that the analysis gets lazy values and no paths."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real

import xarray as xr

from canopyslope.canopy.allometry import Allometry
from canopyslope.canopy.crowns import Delineator
from canopyslope.canopy.detectors import choose_detector
from canopyslope.canopy.study import Study
from canopyslope.coverage import metres_per_unit, proj_crs
from canopyslope.errors import InputError, log
from canopyslope.kernels.disk import SLACK
from canopyslope.rasters.survey import align_raster, checked_chunk_size, coverage_of
from canopyslope.settings import FIT, Settings


def open_study(survey: xr.Dataset, settings: Settings, chunk_size: int | None) -> Study:
    coverage, delineator = coverage_of(survey), Delineator()
    coverage = replace(coverage, chunk_size=checked_chunk_size(chunk_size) or coverage.chunk_size)
    rasters, inputs = dict(coverage.rasters), dict(coverage.attrs.get("inputs", {}))
    warnings = []
    for name in "crown_radius", "crown_angle":
        source = getattr(settings, name)
        if not isinstance(source, Real) and not (isinstance(source, str) and source == FIT):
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
        if not len(outlines.on(coverage.window).wkb):
            raise InputError(
                f"No polygon of {name} is a crown, under {MAX_WIDTH:g} m wide, that would overlap the survey. "
                "Check that it holds the crowns of this survey, and check its CRS."
            )
        inputs["crowns"] = {"sources": [name], "fingerprint": outlines.fingerprint}
        settings, delineator = replace(settings, crowns="polygons"), outlines

    detector, cell = choose_detector(settings, coverage.cell_size), min(coverage.cell_size)
    if detector.widest * SLACK < cell:
        warnings += [
            f"--window-radius {detector.widest:g} is less than a cell of {cell:g} m: every cell is a top."
        ]
    for warning in warnings:
        log.warning(warning)
    attrs = {**coverage.noting(warnings=warnings).attrs, "inputs": inputs}
    allometry = Allometry(settings.allometry)
    return Study(replace(coverage, rasters=rasters, attrs=attrs), settings, detector, delineator, allometry)
