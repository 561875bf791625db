"""Opens the files that settings name, so that the analysis gets lazy values and no paths."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any

import xarray as xr

from canopyslope.engine.patches.study import Study
from canopyslope.errors import InputError, log
from canopyslope.grid import Window, metres_per_unit, proj_crs
from canopyslope.io.rasters.coverage import Coverage, Raster
from canopyslope.io.rasters.survey import align_raster, checked_chunk_size, coverage_of
from canopyslope.io.rasters.zones import Mask, Painted
from canopyslope.io.storage.sources import listed
from canopyslope.methods.biomass.allometry import Allometry
from canopyslope.methods.cells.disk import SLACK
from canopyslope.methods.crowns.delineator import Delineator
from canopyslope.methods.treetops.detectors import choose_detector
from canopyslope.settings import FIT, Settings
from canopyslope.workflows.study.fitting import with_fitted_crowns


def open_study(survey: xr.Dataset, settings: Settings, chunk_size: int | None) -> Study:
    coverage, delineator = coverage_of(survey), Delineator()
    coverage = replace(coverage, chunk_size=checked_chunk_size(chunk_size) or coverage.chunk_size)
    rasters, inputs = dict(coverage.rasters), dict(coverage.attrs.get("inputs", {}))
    notices: list[str] = []
    warnings: list[str] = []
    for name in "crown_radius", "crown_angle":
        source = getattr(settings, name)
        if not isinstance(source, Real) and not (isinstance(source, str) and source == FIT):
            option = f"--{name.replace('_', '-')}"
            rasters[name], inputs[name] = align_raster(source, coverage.geobox, option=option)
            settings = replace(settings, **{name: "raster"})  # type: ignore[arg-type]

    if settings.ortho is not None:
        from canopyslope.io.rasters.photo import Photo
        from canopyslope.methods.crowns.orthophoto import ReliefCrowns
        from canopyslope.methods.crowns.segments import SegmentedCrowns

        if "dsm" not in rasters:
            raise InputError("--ortho needs the canopy's heights too. Give --dsm or --chm, or leave it out.")
        rasters["ortho"] = photo = Photo.open(settings.ortho, coverage.geobox)
        inputs["ortho"] = photo.delivery.description()
        delineator = {"relief": ReliefCrowns, "segments": SegmentedCrowns}[settings.ortho_method]()
        settings = replace(settings, ortho="image")

    if settings.crowns is not None:
        delineator, inputs["crowns"] = _open_crowns(settings.crowns, coverage, notices, warnings)
        settings = replace(settings, crowns="polygons")

    masks = {}
    for name in "within", "exclude":
        if (sources := getattr(settings, name)) is not None:
            masks[name], inputs[name] = _open_masks(sources, coverage, f"--{name}", warnings)
            settings = replace(settings, **{name: "mask"})  # type: ignore[arg-type]
    if masks:
        rasters["mask"] = Mask(masks.get("within", []), masks.get("exclude", []))
        if not rasters["mask"].has_data(coverage.window):
            raise InputError(
                "--within and --exclude leave nothing of the survey. Check their polygons and their CRS."
            )

    detector, cell = choose_detector(settings, coverage.cell_size), min(coverage.cell_size)
    if detector.widest * SLACK < cell:
        warnings += [
            f"--window-radius {detector.widest:g} is less than a cell of {cell:g} m: every cell is a top."
        ]
    coverage = replace(coverage, rasters=rasters, attrs={**coverage.attrs, "inputs": inputs})
    study = Study(coverage, settings, detector, delineator, Allometry(settings.allometry))
    reach = coverage.attrs.get("reach")
    if reach and study.halo(study.available).rows * coverage.cell_size[0] > reach:
        warnings += [
            f"These settings look further than the {reach:g} m around the region from which the catalog's tiles were "
            "opened, so values near its edge may differ from the whole survey's. Give a wider region."
        ]
    for warning in warnings:
        log.warning(warning)
    return replace(study, coverage=coverage.noting(notices, warnings))


def fitted(study: Study) -> Study:
    """The study with all that it learns from a sample of its cells."""
    if "ortho" in study.coverage.rasters:
        from canopyslope.workflows.study.registration import with_registered_photo

        study = with_registered_photo(study)
    return with_fitted_crowns(study)


def _open_crowns(
    source: Any, coverage: Coverage, notices: list[str], warnings: list[str]
) -> tuple[Delineator, dict[str, Any]]:
    """The user's crowns, and their entry for the inputs."""
    from canopyslope.io.tables.vectors import name_of, read_outlines
    from canopyslope.methods.crowns.polygons import MAX_WIDTH, Outlines

    geobox, name = coverage.geobox, name_of(source)
    polygons = read_outlines(source, proj_crs(geobox), tuple(geobox.boundingbox)).geometry
    outlines = Outlines(polygons, geobox.transform, metres_per_unit(geobox))
    if polygons.empty:
        warnings.append(f"{name} holds no crowns, so there are no trees. Leave out --crowns to find them.")
    elif not len(outlines.on(Window(0, geobox.height, 0, geobox.width)).wkb):
        raise InputError(
            f"No polygon of {name} is a crown, under {MAX_WIDTH:g} m wide, that would overlap the survey. "
            "Check that it holds the crowns of this survey, in map coordinates and not pixels, and check its CRS."
        )
    if outlines.too_wide:
        warnings.append(
            f"{outlines.too_wide:,} polygons of {name} are over {MAX_WIDTH:g} m wide, and are left out."
        )
    if outlines.repeated:
        notices.append(
            f"{outlines.repeated:,} of the {len(polygons):,} crowns of {name} repeat another, as where a detector's "
            "tiles overlap, and are merged with it."
        )
        log.info(notices[-1])
    return outlines, {"sources": [name], "fingerprint": outlines.fingerprint}


def _open_masks(
    sources: Any, coverage: Coverage, option: str, warnings: list[str]
) -> tuple[list[Raster], dict[str, Any]]:
    """Each source as a raster that is 1 where it applies, and their entry for the inputs."""
    from canopyslope.io.tables.vectors import has_shapes, name_of, read_polygons

    rasters: list[Raster] = []
    entries, geobox = [], coverage.geobox
    for source in listed(sources):
        if has_shapes(source):
            painted = Painted(read_polygons(source, proj_crs(geobox)).geometry, geobox.transform)
            raster: Raster = painted
            entry = {"sources": [name_of(source)], "fingerprint": painted.fingerprint}
        else:
            raster, entry = align_raster(source, geobox, option=option, as_flags=True)
        if not raster.has_data(coverage.window):
            warnings.append(f"{option} {entry['sources'][0]} does not overlap the survey. Check its CRS.")
        rasters.append(raster)
        entries.append(entry)
    names = [name for entry in entries for name in entry["sources"]]
    return rasters, {
        "sources": names,
        "fingerprint": " ".join(str(entry["fingerprint"]) for entry in entries),
    }
