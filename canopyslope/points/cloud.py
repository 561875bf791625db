"""The files of one survey as one cloud, and whether a terrain can be had from it."""

from __future__ import annotations

import hashlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from canopyslope.errors import InputError, log, redact
from canopyslope.points.las import LasFile, Slab, require_laspy
from canopyslope.points.lattice import MOST_STEPS, Bounds, Lattice
from canopyslope.rasters.units import (
    height_unit,
    horizontal_crs,
    parse_crs,
    parse_z_unit,
    unit_name,
    vertical_unit,
)
from canopyslope.storage.folder import is_url
from canopyslope.storage.sources import expand_sources

_PROBE_SIZE, _MOST_PROBES = 50_000, 200
_NEAR_ZERO = 2.0  # m; a file whose lowest point is higher cannot be normalised


@dataclass(frozen=True)
class Cloud:
    files: tuple[LasFile, ...]  # none is empty
    crs: CRS | None
    notices: tuple[str, ...]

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
        """m² inside the files' bounds, and at least 1."""
        boxes = shapely.box(*np.transpose([file.bounds for file in self.files]))
        return max(shapely.union_all(boxes[shapely.area(boxes) > 0]).area * self.metres_per_unit**2, 1.0)

    @property
    def pulse_density(self) -> float:
        return sum(file.pulses for file in self.files) / self.area

    @cached_property
    def fingerprint(self) -> str:
        facts = [(str(file), file.stamp, file.count, file.bounds, file.height_unit) for file in self.files]
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:32]

    def lattice(self, resolution: float) -> Lattice:
        lattice = Lattice.covering(self.bounds, resolution, self.metres_per_unit)
        if max(lattice.shape) * lattice.steps >= MOST_STEPS:
            span = max(lattice.shape) * resolution / 1000
            raise InputError(
                f"By their headers, the points of {self} lie up to {span:,.0f} km apart. "
                "Leave out files of other regions, or repair their bounds (lasinfo -repair)."
            )
        return lattice


def listing(files: Any) -> str:
    first, *others = files
    return f"{first} and {len(others):,} more" if others else str(first)


def open_cloud(source: Any, *, crs: Any = None, z_unit: str | None = None, option: str = "--points") -> Cloud:
    """Reads the headers, and a sample of the points to see that there is ground."""
    require_laspy()
    given_crs, given_unit = parse_crs(crs), parse_z_unit(z_unit)
    paths = expand_sources(source, [".las", ".laz"], option)
    with ThreadPoolExecutor(16) as pool:
        opened = list((pool.map if is_url(paths[0]) else map)(LasFile.from_header, paths))
    files = [file for file in opened if file.count]
    if not files:
        raise InputError(f"There are no points in {listing(opened)}. Check that these are the right files.")
    notices = []
    if empty := [file for file in opened if not file.count]:
        notices.append(f"Left out for holding no points: {listing(empty)}.")
    cloud_crs = _common_crs(files, given_crs and horizontal_crs(given_crs), notices)
    if cloud_crs is not None and (cloud_crs.is_geographic or cloud_crs.is_geocentric):
        raise InputError(
            f"{files[0]} is in {cloud_crs.name}, which is not a map projection. "
            "Reproject the points first (pdal translate, las2las)."
        )
    files = [
        replace(file, height_unit=given_unit or file.height_unit or vertical_unit(given_crs))
        for file in files
    ]
    files = _with_height_units(files, cloud_crs, notices)
    _check_ground(files)
    for notice in notices:
        log.info(notice)
    return Cloud(tuple(files), cloud_crs, tuple(map(redact, notices)))


def same_crs(one: CRS, other: CRS) -> bool:
    if one is other or one.equals(other, ignore_axis_order=True):
        return True
    return (code := one.to_epsg()) is not None and code == other.to_epsg()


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


def _check_ground(files: list[LasFile]) -> None:
    if not _sample_ground(files, _MOST_PROBES).size:
        raise InputError(
            f"No ground points (class 2) were found in {listing(files)}, and the terrain is made from them. "
            "Classify the ground first, with PDAL's filters.smrf, lidR's classify_ground or lasground."
        )
    level = []
    for file in files:
        if file.lowest * (file.height_unit or 1) < _NEAR_ZERO:
            ground = _sample_ground([file], 8, until_relief=True)
            if ground.size and not _has_relief(ground):
                level.append(file)
            elif ground.size:
                return  # true elevations come down to 0 here, so a file that is level at 0 is the sea
    if level:
        raise InputError(
            f"The ground of {listing(level)} is level at 0, so the cloud is already height-normalised and "
            "its slope is gone. Give the points with their original elevations."
        )


def _has_relief(ground: np.ndarray) -> bool:
    """Normalising with a raster DTM leaves the ground some decimetres either side of 0."""
    return bool(abs(np.median(ground)) > 0.05 or np.quantile(np.abs(ground), 0.9) > 0.3)


def _sample_ground(files: list[LasFile], probes: int, *, until_relief: bool = False) -> np.ndarray:
    """Elevations of ground points, from runs of points that lie evenly through the files."""
    counts = np.array([-(-file.count // _PROBE_SIZE) for file in files])
    ends, ground = np.cumsum(counts), np.empty(0)
    for run in np.unique(np.linspace(0, ends[-1] - 1, probes).round().astype(int)):
        index = int(np.searchsorted(ends, run, side="right"))
        start = int(run - ends[index] + counts[index]) * _PROBE_SIZE
        returns = Slab(files[index], start, min(_PROBE_SIZE, files[index].count - start)).returns()
        ground = np.append(ground, returns.raw[returns.is_ground, 2] * returns.scales[2] + returns.offsets[2])
        if ground.size and (not until_relief or _has_relief(ground)):
            break
    return ground
