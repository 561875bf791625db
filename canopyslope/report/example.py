"""The run's example tree: its neighbours from above, and its crown from the side."""

from __future__ import annotations

import numpy as np

from canopyslope.grid import Window, metres_per_unit
from canopyslope.methods.cells.colours import unpack
from canopyslope.methods.correction.lean import lean_factor
from canopyslope.report import colours
from canopyslope.report.colours import CHM, GREY, INK, TRUE
from canopyslope.report.drawing import Area, Dots, Drawing, Line, Mark, Note, Picture, arrows, segments
from canopyslope.report.maps import framed
from canopyslope.report.wording import amount
from canopyslope.results.folder import RunFolder

_COMPASS = ("east", "north-east", "north", "north-west", "west", "south-west", "south", "south-east")
_NEAREST = 15.0  # m on each side of the tree
_CANOPY, _CHOSEN, _GAP = "#b9d3a4", "#f3dc8c", "#d9d4ca"


class Example:
    """Points are complex numbers here, easting + i·northing."""

    @classmethod
    def of(cls, run: RunFolder) -> Example | None:
        """None if no top has moved."""
        arrays = run.arrays(RunFolder.CLOSE_UP) if run.has_trees else None
        return cls(run, arrays) if arrays else None

    def __init__(self, run: RunFolder, arrays: dict[str, np.ndarray]) -> None:
        grid = run.summary["grid"]
        # Beyond a crop there are cells, but no trees.
        stored, survey = Window(*arrays["window"].tolist()), Window(*grid["window"])
        self._spacing = grid["cell_size"]["y"], grid["cell_size"]["x"]
        # Small trees are seen from nearer.
        area = np.count_nonzero(arrays["crown_id"] == arrays["tree_id"]) * np.prod(self._spacing)
        reach = (int(max(3 * np.sqrt(area), _NEAREST) / size) + 1 for size in self._spacing)
        row, col = divmod(int(arrays["tree_id"]) - 1, grid["whole_shape"][1])
        window = Window(row, row + 1, col, col + 1).grown(*reach).clipped_to(stored).clipped_to(survey)
        self._dtm, self._dsm, self._crowns = (
            arrays[name][window.relative_to(stored).slices] for name in ("dtm", "dsm", "crown_id")
        )
        self._photo = None
        if "ortho" in arrays:
            parts = len(arrays["ortho"]) // stored.shape[0]
            self._photo = unpack(
                arrays["ortho"][Window(*(parts * edge for edge in window.relative_to(stored))).slices]
            )
        self._geobox = run.geobox[window.relative_to(survey).slices]
        self._lean = run.summary["settings"].get("lean", 0)
        self._unit = metres_per_unit(self._geobox)
        self._trees = run.read_trees(tuple(self._geobox.boundingbox))
        self._tree = tree = self._trees.set_index("tree_id").loc[int(arrays["tree_id"])]
        self._own = self._crowns == arrays["tree_id"]
        self._apex, self._top = complex(tree["x"], tree["y"]), complex(tree["x_chm"], tree["y_chm"])

    def close_up(self) -> Drawing:
        box, trees = self._geobox.boundingbox, self._trees[self._trees["status"] != "unresolved"]
        crowns = _without_pinholes(self._crowns)
        own = crowns == self._tree.name
        tint = np.array([colours.rgb(colour) for colour in (_GAP, _CANOPY, _CHOSEN)])
        surface = np.where(np.isnan(self._dsm), self._dtm, self._dsm)
        light = colours.hillshade(surface / 2, self._spacing)  # crowns are steep enough to go black
        rgb = colours.shade(tint[np.where(own, 2, crowns > 0)], colours.relief(light, 0.5))
        border, chosen = "#55664f", INK
        if self._photo is not None and not np.isnan(self._photo).all():
            low, high = np.nanpercentile(self._photo, [1, 99])
            stretched = np.moveaxis(np.clip((self._photo - low) / max(high - low, 1), 0, 1), 0, -1)
            parts = len(stretched) // len(rgb)
            rgb = rgb.repeat(parts, axis=0).repeat(parts, axis=1)
            rgb = np.where(np.isnan(stretched), rgb, 255 * np.nan_to_num(stretched)).astype(rgb.dtype)
            border, chosen = "#ffffff", "#ffd21f"

        moved = trees[trees["dh"] > 0]
        apexes = (moved["x"] + 1j * moved["y"]).to_numpy()
        tops = (moved["x_chm"] + 1j * moved["y_chm"]).to_numpy()
        marks: list[Mark] = [
            Line(*self._borders(crowns), border, width=0.7),
            Line(*self._borders(own), chosen, width=1.6),
            *arrows(apexes, tops, 1.0 / self._unit, "To the top of the CHM", CHM),
            Dots(trees["x"].to_numpy(), trees["y"].to_numpy(), TRUE, "Apex"),
        ]
        caption = (
            "The crowns around the yellow tree, which was picked as a clear case and not as a typical one. "
            f"{self._fall()}An apex without an arrow did not move, or has no CHM top."
        )
        return Drawing(
            "Tops slide downhill",
            caption,
            *framed(box.range_x, box.range_y),
            marks,
            to_scale=True,
            picture=Picture(rgb, box.range_x, box.range_y),
            metres_per_unit=self._unit,
        )

    def cross_section(self) -> Drawing:
        tree = self._tree
        dh, height_chm = float(tree["dh"]), float(tree["height_chm"])
        height = float(
            tree["height"] * lean_factor(tree["mean_slope"], self._lean)
        )  # the figure shows no lean
        # The samples fall on the apex and on the CHM top.
        step = dh / np.ceil(2 * dh / min(self._spacing))
        half = max(0.75 * height_chm, 2 * dh, 1.5 * tree["crown_radius"])
        along = np.arange(-np.ceil(2 * half / step), np.ceil(2 * half / step) + 1) * step
        points = self._apex + (self._top - self._apex) * along / dh
        ground = self._sample(self._dtm, points)
        crown, under = (self._sample(np.where(self._own, c, np.nan), points) for c in (self._dsm, self._dtm))
        foot = float(tree["elevation"]) - height

        low = min(np.nanmin(ground[abs(along) <= max(half / 3, dh)]) - foot, 0) - 0.06 * height_chm
        high, gap = 1.22 * height_chm, 0.04 * half
        right = max(np.max(along[~np.isnan(crown)], initial=0), dh) + 2 * gap
        ends, levels = np.array([0, dh]), np.array([height, height_chm])
        tier, below = height_chm + 2 * gap, ground[np.argmin(abs(along - dh))] - foot
        marks: list[Mark] = [
            Area(along, crown - foot, "#e3edda"),
            Area(along, ground - foot, "#ddd5c6"),
            Line(ends[[0, 0]], np.array([0, height]), TRUE, width=1.4, dashed=True),
            Line(ends[[1, 1]], np.array([0, height_chm]) + below, CHM, width=1.4, dashed=True),
            Line(*segments(ends + 1j * levels, right + gap + 1j * levels), GREY, width=0.8),
            Line(*segments(ends + 1j * levels, ends + 1j * (tier + gap / 2)), GREY, width=0.8),
            Line(ends, np.full(2, tier), INK, width=1.4),
            Line(np.full(2, right), levels, INK, width=1.4),
            Line(along, crown - foot, TRUE, "The crown as it stands", 2.6),
            Line(along, crown - under, CHM, "The same crown in the CHM", 2.6),
            Dots(ends[:1], levels[:1], TRUE),
            Dots(ends[1:], levels[1:], CHM),
            Note(-gap, height / 3, f"{height:.1f} m", 1),
            Note(dh + gap, height / 3, f"{height_chm:.1f} m", 0),
            Note(dh / 2, tier + 2 * gap, f"DH {dh:.1f} m"),
            Note(right + 1.5 * gap, levels.mean(), f"DV {amount(height_chm - height)} m", 0),
        ]
        caption = (
            f"Through the apex and the CHM top of the yellow tree. It is {height:.1f} m tall, and the CHM makes it "
            f"{height_chm:.1f} m by measuring its downhill side from lower ground."
        )
        half = max(half, (high - low) / 2)
        return Drawing(
            "One tree, before and after subtracting the ground",
            caption,
            (-half, half),
            (low, high),
            marks,
            "Distance from the apex (m)",
            "Height (m)",
            to_scale=True,
        )

    def _sample(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """A raster's value at each point, bilinear; NaN where most of the cells around it are missing."""
        from scipy.ndimage import map_coordinates

        a, known = self._geobox.transform, ~np.isnan(cells)
        places = [(points.imag - a.f) / a.e - 0.5, (points.real - a.c) / a.a - 0.5]
        total, weight = (
            map_coordinates(layer.astype(float), places, order=1, mode="grid-constant")
            for layer in (np.where(known, cells, 0), known)
        )
        return total / np.where(weight >= 0.5, weight, np.nan)

    def _borders(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The edges between cells of different labels."""
        a = self._geobox.transform
        rows, cols = np.nonzero(labels[1:] != labels[:-1])
        level = a.c + a.a * cols + 1j * (a.f + a.e * (rows + 1))
        rows, cols = np.nonzero(labels[:, 1:] != labels[:, :-1])
        upright = a.c + a.a * (cols + 1) + 1j * (a.f + a.e * rows)
        return segments(np.r_[level, upright], np.r_[level + a.a, upright + 1j * a.e])

    def _fall(self) -> str:
        """Which way the ground under the tree falls, as a sentence."""
        rows, cols = np.nonzero(self._own & ~np.isnan(self._dtm))
        if np.isnan(self._tree["mean_slope"]) or len(rows) < 3:
            return ""
        design = np.c_[cols * self._spacing[1], -rows * self._spacing[0], np.ones(len(rows))]
        east, north, _ = np.linalg.lstsq(design, self._dtm[rows, cols])[0]
        towards = _COMPASS[round(np.arctan2(-north, -east) / (np.pi / 4)) % 8]
        return f"Its ground falls to the {towards} at {self._tree['mean_slope']:.0f}°. "


def _without_pinholes(crowns: np.ndarray) -> np.ndarray:
    """Crown ids with their pits filled, since an outline around every pit would hide the crowns."""
    from scipy.ndimage import binary_closing, grey_dilation

    return np.where((crowns == 0) & binary_closing(crowns > 0), grey_dilation(crowns, 3), crowns)
