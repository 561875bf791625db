"""Fits an orthophoto to the survey: the shift between them, and the colour of the crowns' tops."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice

import dask
import dask.array as da
import numpy as np
from affine import Affine
from scipy.ndimage import gaussian_filter

from canopyslope.engine.patches.study import Study
from canopyslope.errors import log
from canopyslope.grid import Window, axis_bearings, metres_per_unit
from canopyslope.io.rasters.coverage import Coverage, Raster
from canopyslope.io.rasters.photo import Photo
from canopyslope.methods.crowns import orthophoto
from canopyslope.methods.crowns.registration import Canopy, colour_of_tops, shifted_moments
from canopyslope.methods.kernel import Spacing
from canopyslope.methods.surface import GAP_HEIGHT, blur, fill_pits, gaussian
from canopyslope.workflows.study.fitting import sample_squares

LARGEST_SHIFT, SHIFT_STEP = 4.0, 0.25  # m
DETAIL = 3.0  # m; only what changes within this reach tells of the shift
CHANCE, FAINTEST = 60.0, 0.02  # a photo of another place stays under the one in R² × m², or the other in R²
_SIDE, _SQUARES = 96.0, 8  # m; and how many squares of that side
_COMPASS = {0: "north", 90: "east", 180: "south", 270: "west"}


def with_registered_photo(study: Study) -> Study:
    """The study with its photo moved onto the survey; or without it, if the two do not match."""
    coverage, spacing = study.coverage, study.coverage.cell_size
    photo = coverage.rasters.get("ortho")
    if not isinstance(photo, Photo):
        return study
    squares, canopies = _sample(coverage, photo)
    (down, across), match, area = _best_shift(photo, squares, canopies, spacing)
    if not match > max(CHANCE / max(area, 1), FAINTEST):
        warning = (
            f"{photo.delivery.label} does not match the canopy at any shift up to {LARGEST_SHIFT:g} m, so it is not "
            "used. Check that it shows this forest in leaf, and check its CRS."
        )
        log.warning(warning)
        rasters = {name: raster for name, raster in coverage.rasters.items() if name != "ortho"}
        return replace(study, coverage=replace(coverage.noting(warnings=[warning]), rasters=rasters))

    unit, x, y = metres_per_unit(coverage.geobox), -across + 0.0, down + 0.0
    photo = replace(photo, shift=(x / unit, y / unit))
    moves = zip((x, y), axis_bearings(coverage.geobox), strict=True)
    words = " and ".join(
        f"{abs(move):.2f} m {_COMPASS[(way + 180 * (move < 0)) % 360]}" for move, way in moves
    )
    log.info(notice := f"The orthophoto is moved {words}, where it matches the canopy best.")
    inputs = coverage.attrs["inputs"]
    inputs = inputs | {"ortho": inputs["ortho"] | {"shift": {"x": x, "y": y}, "match": round(match, 3)}}
    coverage = replace(
        coverage, rasters={**coverage.rasters, "ortho": photo}, attrs={**coverage.attrs, "inputs": inputs}
    )
    weights = colour_of_tops(dask.compute(*(_read(photo, square) for square in squares)), canopies, spacing)
    return replace(
        study, coverage=coverage.noting(notices=[notice]), delineator=study.delineator.taught(weights)
    )


def _read(raster: Raster, window: Window) -> da.Array:
    return raster.read(window[:2], window[2:])


def _sample(coverage: Coverage, photo: Photo) -> tuple[list[Window], list[Canopy]]:
    """Squares that hold canopy and image."""
    rasters, shape = coverage.rasters, [max(round(_SIDE / size), 8) for size in coverage.cell_size]
    covered = sample_squares(
        coverage, shape, lambda part: photo.has_data(part) and rasters["dsm"].has_data(part)
    )
    found: dict[Window, Canopy] = {}
    for _ in range(8):  # a collar or a lake may take up most of the survey
        squares = list(islice(covered, _SQUARES - len(found)))
        lazy = ([_read(rasters[name], square) for name in ("dtm", "dsm", "ortho")] for square in squares)
        for square, (dtm, dsm, image) in zip(squares, dask.compute(*lazy), strict=True):
            if ((dsm - dtm >= GAP_HEIGHT) & ~np.isnan(image)).any():
                # On the CHM, the tops would lie downhill of their pictures.
                surface = fill_pits(np.require(dsm, np.float32, ["C", "W"]))
                found[square] = Canopy(
                    surface - dtm, orthophoto.exposure(surface, surface - dtm, coverage.cell_size)
                )
    return list(found), list(found.values())


def _best_shift(
    photo: Photo, squares: list[Window], canopies: list[Canopy], spacing: Spacing
) -> tuple[Spacing, float, float]:
    """The metres down and across from a tree to its picture, the R² of exposure on colour there, and the m² seen."""
    parts = [max(round(size / SHIFT_STEP), 1) for size in spacing]
    step = spacing[0] / parts[0], spacing[1] / parts[1]
    reach = [round(LARGEST_SHIFT / size) for size in step]
    # The same image in finer cells, with a margin for the shifts.
    finer = (
        photo.grid.transform
        @ Affine.scale(1 / parts[1], 1 / parts[0])
        @ Affine.translation(-reach[1], -reach[0])
    )
    rows, cols = (
        size * part + 2 * margin for size, part, margin in zip(photo.grid.shape, parts, reach, strict=True)
    )
    fine = replace(photo, grid=photo.grid._replace(shape=(rows, cols), transform=finer))
    frames = (
        Window(
            s.top * parts[0],
            s.bottom * parts[0] + 2 * reach[0],
            s.left * parts[1],
            s.right * parts[1] + 2 * reach[1],
        )
        for s in squares
    )

    def detail(cells: np.ndarray) -> np.ndarray:
        return blur(cells, *gaussian(0.4, step)) - orthophoto.local_mean(cells, DETAIL, step)

    moments = np.zeros((2 * reach[0] + 1, 2 * reach[1] + 1, 5, 5))
    for image, canopy in zip(dask.compute(*(_read(fine, frame) for frame in frames)), canopies, strict=True):
        exposed = np.kron(canopy.exposure, np.ones(parts, np.float32))
        moments += shifted_moments([detail(term) for term in orthophoto.colour_terms(image)], detail(exposed))

    colour, both = moments[..., :3, :3], moments[..., :3, 3]
    height, count = moments[..., 3, 3], moments[..., 4, 4]
    ridge = 1e-6 * (count[..., None, None] + 1) * np.eye(3)
    solved = np.linalg.solve(colour + ridge, both[..., None])[..., 0]
    explained = gaussian_filter(
        (solved * both).sum(axis=-1) / np.maximum(height, 1e-3 * count + 1e-3), 1, mode="nearest"
    )
    # Where the image ends with the survey, a far shift rests on fewer cells.
    row, col = np.unravel_index(np.argmax(explained * count), count.shape)
    shift = float((row - reach[0]) * step[0]), float((col - reach[1]) * step[1])
    return shift, float(explained[row, col]), float(count[row, col] * step[0] * step[1])
