"""The files of one survey as one cloud, and whether a terrain can be had from it."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import shapely
from affine import Affine
from dask.system import cpu_count
from pyproj import CRS

from canopyslope.errors import InputError, log, redact
from canopyslope.io.points.classes import class_list, parse_classes, roles, usual_drops
from canopyslope.io.points.georeference import catalog_crs, same_crs
from canopyslope.io.points.inspection import Sample, hidden_share, sample_of, with_true_bounds
from canopyslope.io.points.las import GROUND, LasFile, Role, require_laspy
from canopyslope.io.rasters import grids
from canopyslope.io.rasters.region import REACH, Region
from canopyslope.io.rasters.units import (
    height_unit,
    horizontal_crs,
    parse_crs,
    parse_z_unit,
    unit_name,
    vertical_unit,
)
from canopyslope.io.storage.network import is_url
from canopyslope.methods.points.ground import BLOCK, MARGIN
from canopyslope.methods.points.lattice import MOST_STEPS, Bounds, Lattice
from canopyslope.settings import check_choice

T = TypeVar("T")
_SUFFIXES = (".las", ".laz")
_NEAR_ZERO = 2.0  # m; a file whose lowest point is higher cannot be normalised
_FILTER_REACH = REACH + BLOCK + MARGIN  # m; the ground filter needs whole blocks
_HIDDEN = 0.1  # of the land; scans of towns and bare slopes have half of it at most


@dataclass(frozen=True)
class Cloud:
    files: tuple[LasFile, ...]  # none is empty
    crs: CRS | None
    notices: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    #: Whether the unit of Z was stated, and not assumed.
    unit_declared: bool = False
    #: Around the tiles of a catalog that were not opened. The grid holds them too, since the trees' ids follow from it.
    unopened: tuple[float, ...] | None = None

    def __str__(self) -> str:
        return listing(self.files)

    @property
    def metres_per_unit(self) -> float:
        return 1.0 if self.crs is None else self.crs.axis_info[0].unit_conversion_factor

    @property
    def bounds(self) -> Bounds:
        west, south, east, north = zip(*(file.bounds for file in self.files), strict=True)
        return min(west), min(south), max(east), max(north)

    @cached_property
    def area(self) -> float:
        """m² that the points cover, and at least 1."""
        parts = [(*box, file.covered) for file in self.files for box in file.parts or [file.bounds]]
        boxes, covered = shapely.box(*np.transpose(parts)[:4]), np.transpose(parts)[4]
        share = np.average(covered, weights=shapely.area(boxes) + 1e-9)
        return max(
            share * shapely.union_all(boxes[shapely.area(boxes) > 0]).area * self.metres_per_unit**2, 1.0
        )

    @property
    def pulse_density(self) -> float:
        return sum(file.pulses for file in self.files) / self.area

    @cached_property
    def fingerprint(self) -> str:
        facts = [
            (str(file), file.stamp, file.count, file.bounds, file.height_unit, file.role.name, file.dropped)
            for file in self.files
        ]
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:32]

    def lattice(self, resolution: float) -> Lattice:
        corners = np.reshape([self.bounds, self.unopened or self.bounds], (4, 2))
        west, south, east, north = np.r_[corners.min(axis=0), corners.max(axis=0)].tolist()
        lattice = Lattice.covering((west, south, east, north), resolution, self.metres_per_unit)
        if max(lattice.shape) * lattice.steps >= MOST_STEPS:
            span = max(lattice.shape) * resolution / 1000
            raise InputError(
                f"The points of {self} lie up to {span:,.0f} km apart. "
                "Leave out files of other regions, or repair their bounds (lasinfo -repair)."
            )
        return lattice


def listing(files: Any) -> str:
    first, *others = files
    return f"{first} and {len(others):,} more" if others else str(first)


def open_cloud(
    source: Any,
    *,
    crs: Any = None,
    z_unit: str | None = None,
    ground: str | None = None,
    ground_points: Any = None,
    drop_classes: Any = None,
    option: str = "--points",
    keeps_all: bool = False,
    has_dtm: bool = False,
    region: Region | None = None,
) -> Cloud:
    """The checked cloud, from the headers and a sample of each file's points.

    Of a catalog, only the tiles near the `region` are opened. A command that `keeps_all` points says nothing of the
    classes that are left out of a forest, and one that `has_dtm` nothing of the points' own ground.
    """
    require_laspy()
    given_crs, given_unit, dropped = parse_crs(crs), parse_z_unit(z_unit), parse_classes(drop_classes)
    check_choice("--ground", ground := ground or "auto", ["auto", "classes", "filter"])
    if ground_points is not None and ground != "auto":
        raise InputError(
            f"--ground-points names the ground, so --ground {ground} has no use. Give one of them."
        )
    region = region or Region(None, None, None)
    tiles = partial(region.tiles, suffixes=_SUFFIXES, crs_of=lambda path: LasFile.from_header(path).crs)
    paths, unopened = tiles(source, option=option)
    bare = [] if ground_points is None else tiles(ground_points, option="--ground-points")[0]
    paths = sorted({*paths, *bare})

    def each(function: Callable[[Any], T], items: list[Any]) -> list[T]:
        with ThreadPoolExecutor(16 if is_url(paths[0]) else min(cpu_count(), 4)) as pool:
            return list(pool.map(function, items))

    opened = each(LasFile.from_header, paths) if is_url(paths[0]) else list(map(LasFile.from_header, paths))
    if not any(file.count for file in opened):
        raise InputError(f"There are no points in {listing(opened)}. Check that these are the right files.")
    if given_crs is None and not any(file.crs for file in opened):
        given_crs = catalog_crs(source, _SUFFIXES, option)
    notices = []
    if empty := [file for file in opened if not file.count]:
        notices.append(f"Left out for holding no points: {listing(empty)}.")
    files = [
        replace(
            file,
            height_unit=given_unit or file.height_unit or vertical_unit(given_crs),
            role=Role.ground if file.path in bare else Role.classified,
        )
        for file in opened
        if file.count
    ]
    own_crs = _common_crs(files, given_crs and horizontal_crs(given_crs), notices)
    declared = all(file.height_unit for file in files)
    files, cloud_crs = _in_ground_metres(_with_height_units(files, own_crs, notices), own_crs, notices)
    unit = Cloud((), cloud_crs).metres_per_unit

    samples = each(
        partial(sample_of, metres_per_unit=unit, seek_ground=ground != "filter" and not bare), files
    )
    misleading = [file for file, sample in zip(files, samples, strict=True) if sample.bounds_mislead]
    scanned = dict(
        zip(misleading, each(partial(with_true_bounds, metres_per_unit=unit), misleading), strict=True)
    )
    files = [scanned.get(file, file) for file in files]
    of_classes: list[str] = []
    dropped = usual_drops(files, samples, of_classes) if dropped is None else dropped
    if seen := [
        n for n in np.flatnonzero(sum(sample.classes for sample in samples)).tolist() if n in dropped
    ]:
        of_classes.append(
            f"Returns of {class_list(seen)} are left out as no part of a forest. Change that with --drop-classes."
        )
    notices += [] if keeps_all else of_classes
    files = [
        replace(file, role=role, dropped=() if role is Role.ground else dropped)
        for file, role in zip(files, roles(files, samples, ground), strict=True)
    ]
    if (
        region.left_out
        and region.reach < _FILTER_REACH
        and any(file.role is Role.unclassified for file in files)
    ):
        classes = {"ground": ground, "ground_points": ground_points, "drop_classes": drop_classes}
        wider = region.widened(_FILTER_REACH)
        return open_cloud(
            source, crs=crs, z_unit=z_unit, option=option, has_dtm=has_dtm, region=wider, **classes
        )
    _check_ground(files, samples, [] if has_dtm else notices)
    warnings = [] if bare or has_dtm else _doubts_of_ground(files, samples, ground, unit)
    log_notes(notices, warnings)
    return Cloud(tuple(files), cloud_crs, tuple(map(redact, notices)), tuple(warnings), declared, unopened)


def log_notes(notices: list[str], warnings: list[str]) -> None:
    for level, texts in (logging.INFO, notices), (logging.WARNING, warnings):
        for text in texts:
            log.log(level, "%s", text)


def _in_ground_metres(
    files: list[LasFile], crs: CRS | None, notices: list[str]
) -> tuple[list[LasFile], CRS | None]:
    """The files and their CRS. Those in degrees or Web Mercator are moved to their UTM zone."""
    if crs is not None and crs.is_geocentric:
        raise InputError(
            f"{files[0]} is in {crs.name}, which has no heights. Reproject it first (pdal translate)."
        )
    if crs is None or not grids.is_world_wide(own := crs.to_wkt()):
        return files, crs
    boxes = [
        grids.Grid((1, 1), Affine(east - west, 0, west, 0, south - north, north), own)
        for west, south, east, north in (file.bounds for file in files)
    ]
    # The far corner, since the near one is 0 in some headers.
    far = max(
        (corner for file in files for corner in (file.bounds[:2], file.bounds[2:])),
        key=lambda xy: np.hypot(*xy),
    )
    zone = str(grids.metric_crs(grids.Grid((0, 0), Affine.translation(*far), own)))
    notices.append(f"The points are brought from {crs.name} to {zone}. Slopes need metres on the ground.")
    edges = (grids.footprints(boxes, zone) + np.array([-0.002, -0.002, 0.002, 0.002])).tolist()
    moved = [
        replace(file, bounds=tuple(box), reprojection=(own, zone))
        for file, box in zip(files, edges, strict=True)
    ]
    return moved, grids.parsed(zone)


def _common_crs(files: list[LasFile], given: CRS | None, notices: list[str]) -> CRS | None:
    # Files that describe their CRS alike share one object, so few are compared.
    kinds = list({id(file.crs): (file, file.crs) for file in files if file.crs is not None}.values())
    if not kinds:
        if given is None:
            notices.append(
                f"No CRS is stated in {listing(files)}, so metres are assumed. Name one with --crs."
            )
        return given
    first, crs = kinds[0]
    for file, other in kinds[1:]:
        if not same_crs(crs, other):
            raise InputError(
                f"{file} is in {other.name}, but {first} is in {crs.name}. "
                "Reproject one of them (pdal translate, las2las), or leave it out."
            )
    if given is not None and not same_crs(crs, given):
        notices.append(f"--crs only names a missing CRS, so {crs.name} stays for the points.")
    if unplaced := [file for file in files if file.crs is None]:
        notices.append(f"No CRS is stated in {listing(unplaced)}, so that of the other files is assumed.")
    return crs


def _with_height_units(files: list[LasFile], crs: CRS | None, notices: list[str]) -> list[LasFile]:
    """A file that has no unit of height gets that of the other files, or else that of the map."""
    stated = sorted({file.height_unit for file in files if file.height_unit})
    if len(stated) == 1:
        usual = stated[0]
    else:
        usual, notice = height_unit(crs, None, "the points")
        notices += [notice] if notice and not all(file.height_unit for file in files) else []
    for unit in filter(lambda unit: unit != 1, stated):
        notices.append(f"Heights of the points are converted to metres from {unit_name(unit)}.")
    return [replace(file, height_unit=file.height_unit or usual) for file in files]


def _check_ground(files: list[LasFile], samples: list[Sample], notices: list[str]) -> None:
    if unclassified := [file for file in files if file.role is Role.unclassified]:
        notices.append(f"The ground filter finds the ground in {listing(unclassified)}.")
    with_ground = {
        file: sample
        for file, sample in zip(files, samples, strict=True)
        if sample.ground.size and (file.role in (Role.ground, Role.unclassified) or sample.classes[GROUND])
    }
    if not with_ground and all(file.role is Role.classified for file in files):
        raise InputError(
            f"No ground points (class 2) were found in {listing(files)}, and the terrain is made from them. "
            "Give --ground filter to find them, or name their files with --ground-points."
        )
    level = [file for file, sample in with_ground.items() if sample.is_normalised]
    # Where true elevations come down to 0, a file that is level at 0 is the sea.
    if level and not any(
        file.lowest * (file.height_unit or 1) < _NEAR_ZERO for file in with_ground if file not in level
    ):
        raise InputError(
            f"The ground of {listing(level)} is level at 0, so the cloud is already height-normalised and "
            "its slope is gone. Give the points with their original elevations."
        )


def _doubts_of_ground(files: list[LasFile], samples: list[Sample], ground: str, unit: float) -> list[str]:
    """Warnings of a class 2 that is not the ground, and of points that hold no ground at all."""
    pairs, warnings = list(zip(files, samples, strict=True)), []
    if ground != "filter" and (false := [file for file, sample in pairs if sample.has_false_ground]):
        remedy = {
            "auto": "So the ground is found anew there, as with --ground filter; --ground classes keeps class 2.",
            "classes": "Every height there is too low. Give --ground filter to find the ground anew.",
        }
        warnings.append(
            f"Class 2 of {listing(false)} is not the ground: much of it lies metres above other returns. "
            + remedy[ground]
        )
    sheets = [
        f for f, sample in pairs if sample.is_sheet and (sample.has_ground or f.role is Role.unclassified)
    ]
    if sheets and (hidden := hidden_share(sheets, unit)) > _HIDDEN:
        warnings.append(
            f"No ground was seen under the canopy in about {hidden:.0%} of {listing(sheets)}, which holds the outer "
            "surface alone, as from image matching. There the terrain lies in the crowns, and trees and biomass are "
            "far too small. A DTM from LiDAR is needed: give it to run as --dtm, beside --points."
        )
    return warnings
