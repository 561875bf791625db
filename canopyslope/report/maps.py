"""The whole survey over a hillshade, from the overview that its run left."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import dask
import numpy as np
from affine import Affine
from dask.local import get_sync

from canopyslope.grid import metres_per_unit
from canopyslope.report import colours
from canopyslope.report.drawing import Drawing, Picture, Scale, Span
from canopyslope.report.wording import Basis, capital
from canopyslope.results.folder import RunFolder
from canopyslope.results.overview import unpacked
from canopyslope.results.styles import BIOMASS, DOUBT, ERROR, SIGNED, SLOPE, Ramp

_TREES_IN_VIEW = 8  # a smoothed value rests on about this many trees at least
_FINEST = 200  # the eye takes in no more patches than this across a map
_FLAT = 3.0  # degrees; below this a crown of 3.5 m radius gains less than 5 mm
_ASPECTS = (0.8, 5.0)  # a survey narrower or wider than this gets a margin
_CANVAS = 1000  # pixels along the longer side of a picture of several pieces


class MapSheet(NamedTuple):
    """A part of the survey, between its west and east, and its south and north, edges."""

    layers: dict[str, np.ndarray]
    x: Span
    y: Span


class Theme(NamedTuple):
    """What one map shows."""

    title: str
    caption: str
    scale: Scale
    #: One array for each piece of the survey.
    values: list[np.ndarray]


class Maps:
    """Each theme is None if the run has nothing to show on it."""

    def __init__(self, run: RunFolder) -> None:
        self._run, arrays, a = run, run.arrays(RunFolder.OVERVIEW), run.geobox.transform
        size, stride = run.summary["grid"]["cell_size"], int(arrays["stride"])
        self._spacing = size["y"] * stride, size["x"] * stride
        self.pieces = []
        for window, layers in unpacked(arrays):
            # A grid may be much larger than the survey in it.
            rows, cols = (np.flatnonzero(~np.isnan(layers["dtm"]).all(axis)) for axis in (1, 0))
            if len(rows):
                left, right = (a.c + a.a * (window.left + stride * col) for col in (cols[0], cols[-1] + 1))
                top, bottom = (a.f + a.e * (window.top + stride * row) for row in (rows[0], rows[-1] + 1))
                box = np.s_[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1]
                self.pieces.append(
                    MapSheet({k: cells[box] for k, cells in layers.items()}, (left, right), (bottom, top))
                )

    @cached_property
    def means(self) -> dict[str, float | None]:
        """The mean slope in degrees and the sphere's mean DV in metres. The overview stands in for a layer."""
        means = {}
        for name in "mean_slope", "dv_sphere":
            known = _known(self._of(name))
            sampled = {"mean": float(known.mean(dtype=float)) if known.size else None}
            means[name] = self._run.summary["layers"].get(name, sampled)["mean"]
        return means

    def themes(self, basis: Basis | None = None) -> list[Theme]:
        """The layers of the page's map, on one basis. Errors are left out on flat ground, where they are blank."""
        steep = (_known(self._of("mean_slope")) >= _FLAT).any()
        themes = self._calibrated(basis) if basis else [self.biomass(), self.bias() if steep else None]
        error, others = self.error() if steep else None, [self.height(), self.uncertainty(), self.slope()]
        # Without trees the error is only a model's, and does not lead.
        themes += [error, *others] if self._has_trees else [*others, error]
        return [theme for theme in themes if theme]

    def slope(self) -> Theme | None:
        radius = self._run.summary["settings"]["slope_radius"]
        caption = f"The mean within {radius:g} m of each cell." if radius else "Of each cell."
        return self._theme("Slope of the ground", caption, self._of("mean_slope"), SLOPE, 10, "°")

    def height(self) -> Theme | None:
        corrected = self._of("chm_corrected")
        caption = "Corrected for slope." if corrected else "Not corrected for slope."
        return self._theme("Canopy height", caption, corrected or self._of("chm"), BIOMASS, 5, "m")

    def uncertainty(self) -> Theme | None:
        caption = (
            "In 19 cells of 20, the slope leaves an error of less than twice this in the corrected height."
        )
        return self._theme("Uncertainty of height", caption, self._of("chm_uncertainty"), DOUBT, 0.1, "m")

    def error(self) -> Theme | None:
        if self._has_trees:
            least = max(sums["trees"].max() for sums in self._smooth) / 200
            values = [
                s["dv_expected"] / np.where(s["trees"] > least, s["trees"], np.nan) for s in self._smooth
            ]
            caption = (
                f"From each tree's own crown shape and slope, {self._averaged}. Grey ground has no trees."
            )
        else:
            values, radius = self._of("dv_sphere"), self._run.summary["settings"]["crown_radius"]
            size = "of the given radius" if isinstance(radius, str) else f"of {radius:g} m radius"
            caption = f"What the slope would add to a crown that is a sphere {size}. Real crowns differ."
        return self._theme("Expected height error", caption, values, ERROR, 0.1, "m")

    def biomass(self) -> Theme | None:
        if not self._has_trees:
            return None
        caption = f"Above ground, corrected for slope, uncalibrated, {self._averaged}."
        return self._theme("Biomass", caption, self._density("agb"), BIOMASS, 1, "t/ha")

    def bias(self) -> Theme | None:
        if not self._has_trees:
            return None
        source = "heights and crowns" if self._of("agb_plain") else "heights"
        caption = (
            f"What uncorrected {source} would add (red) or take away (blue), uncalibrated, {self._averaged}."
        )
        return self._theme("Biomass error from slope", caption, self._density("bias"), SIGNED, 1, "t/ha")

    def _calibrated(self, basis: Basis) -> list[Theme | None]:
        """The bands of calibrated.tif, at the centres of the overview's cells."""
        bands = self._run.bands(RunFolder.CALIBRATED)[["estimate", "standard_error"]]
        a, picked = Affine.from_gdal(*map(float, bands["spatial_ref"].attrs["GeoTransform"].split())), []
        for layers, x, y in self.pieces:
            down, across = ((np.arange(count) + 0.5) / count for count in layers["dtm"].shape)
            rows = np.minimum((y[1] - down * np.ptp(y) - a.f) // a.e, bands.sizes["y"] - 1).astype(int)
            cols = np.minimum((x[0] + across * np.ptp(x) - a.c) // a.a, bands.sizes["x"] - 1).astype(int)
            picked.append(bands.isel(y=rows, x=cols))
        pieces = dask.compute(*picked, scheduler=get_sync)
        # A square may reach over ground whose canopy was not surveyed.
        known: list[Any] = (
            [~np.isnan(cells) for cells in self._density("agb")] if self._has_trees else [True] * len(pieces)
        )
        value, error = (
            [np.where(has, piece[name].values, np.nan) for has, piece in zip(known, pieces, strict=True)]
            for name in bands
        )
        squares = f"squares of {abs(a.a) * metres_per_unit(self._run.geobox):.3g} m"
        doubt = f"Of the {squares}, 19 in 20 are out by less than twice this. Larger areas are surer."
        name, unit = basis.name, basis.per_hectare
        return [
            self._theme(
                capital(name), f"Calibrated with field plots, in {squares}.", value, BIOMASS, 1, unit
            ),
            self._theme(f"Uncertainty of {name}", doubt, error, DOUBT, 0.1, unit),
        ]

    @cached_property
    def relief(self) -> list[np.ndarray]:
        """For each piece, a factor for each cell's colour; missing outside the survey."""
        return [colours.relief(colours.hillshade(dtm, self._spacing), 0.36) for dtm in self._of("dtm")]

    @property
    def extent(self) -> tuple[Span, Span]:
        (west, east), (south, north) = (
            np.transpose([piece[axis] for piece in self.pieces]) for axis in (1, 2)
        )
        return (west.min(), east.max()), (south.min(), north.max())

    def drawing(self, theme: Theme | None) -> Drawing | None:
        if theme is None:
            return None
        scale, extent = theme.scale, self.extent
        values, relief = (
            colours.enlarged(self._on_one_grid(arrays)) for arrays in (theme.values, self.relief)
        )
        picture = Picture(
            colours.shade(colours.paint(values, scale.colours, scale.bottom, scale.top), relief), *extent
        )
        unit = metres_per_unit(self._run.geobox)
        return Drawing(
            theme.title,
            theme.caption,
            *framed(*extent),
            to_scale=True,
            picture=picture,
            metres_per_unit=unit,
            scale=scale,
        )

    def _on_one_grid(self, arrays: list[np.ndarray]) -> np.ndarray:
        if len(arrays) == 1:
            return arrays[0]
        (west, east), (south, north) = self.extent
        pixel = max(east - west, north - south) / _CANVAS
        canvas = np.full(
            (int((north - south) / pixel) + 1, int((east - west) / pixel) + 1), np.nan, np.float32
        )
        for cells, piece in zip(arrays, self.pieces, strict=True):
            rows, cols = np.nonzero(~np.isnan(cells))
            down = north - piece.y[1] + (rows + 0.5) * np.ptp(piece.y) / cells.shape[0]
            across = piece.x[0] - west + (cols + 0.5) * np.ptp(piece.x) / cells.shape[1]
            canvas[(down / pixel).astype(int), (across / pixel).astype(int)] = cells[rows, cols]
        return canvas

    def _of(self, name: str) -> list[np.ndarray]:
        return [piece.layers[name] for piece in self.pieces if name in piece.layers]

    @property
    def _has_trees(self) -> bool:
        return any(trees.any() for trees in self._of("trees"))

    @cached_property
    def _width(self) -> int:
        """The width of the smoothing window, in cells: an odd number."""
        per_tree = len(_known(self._of("chm"))) / sum(trees.sum() for trees in self._of("trees"))
        longest = max(max(chm.shape) for chm in self._of("chm"))
        return int(min(max(np.sqrt(_TREES_IN_VIEW * per_tree) / 1.5, longest / _FINEST), longest / 10)) | 1

    @property
    def _averaged(self) -> str:
        metres = max(1.8 * self._width - 0.8, 1) * np.mean(self._spacing)
        return f"averaged over about {float(f'{metres:.1g}'):,g} m"

    @cached_property
    def _smooth(self) -> list[dict[str, np.ndarray]]:
        from scipy.ndimage import uniform_filter

        smooth = []
        for layers, *_ in self.pieces:
            sums = {name: layers[name] for name in ("trees", "dv_expected", "agb")}
            sums["bias"] = layers.get("agb_plain", layers["agb_chm"]) - layers["agb"]
            sums["cells"] = (~np.isnan(layers["chm"])).astype("f4")
            for _ in range(3):  # three boxes make a bell, at a cost that does not grow with their width
                sums = {name: uniform_filter(cells, self._width) for name, cells in sums.items()}
            smooth.append(sums)
        return smooth

    def _density(self, name: str) -> list[np.ndarray]:
        """Tonnes per hectare of surveyed ground, so that borders and pits do not look bare."""
        surveyed = (np.where(s["cells"] > 0.3 * s["cells"].max(), s["cells"], np.nan) for s in self._smooth)
        per_cell = 10 / (self._spacing[0] * self._spacing[1])
        return [per_cell * sums[name] / cells for sums, cells in zip(self._smooth, surveyed, strict=True)]

    def _theme(
        self, title: str, caption: str, values: list[np.ndarray], ramp: Ramp, least: float, label: str
    ) -> Theme | None:
        if not values:
            return None
        values = [
            np.where(np.isnan(dtm), np.nan, cells) for cells, dtm in zip(values, self._of("dtm"), strict=True)
        ]
        return Theme(title, caption, Scale.fitting(_known(values)[::3], ramp, least, label), values)


def _known(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0, "f4"), *(cells[~np.isnan(cells)] for cells in arrays)])


def framed(x: Span, y: Span) -> tuple[Span, Span]:
    """The spans, widened to a shape that fits a page."""
    width, height = x[1] - x[0], y[1] - y[0]
    across, along = max(height * _ASPECTS[0] - width, 0) / 2, max(width / _ASPECTS[1] - height, 0) / 2
    return (x[0] - across, x[1] + across), (y[0] - along, y[1] + along)
