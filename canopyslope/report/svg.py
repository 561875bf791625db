"""A drawing's marks as SVG. Its text is left to HTML, which keeps its size on a phone."""

from __future__ import annotations

import base64
import io

import numpy as np
from markupsafe import Markup
from PIL import Image

from canopyslope.report.drawing import Area, Dots, Drawing, Line, Note, ticks

_WIDTH = 4800  # ten units to a pixel, so that whole numbers are fine enough
_LARGEST_PNG = 120_000  # cells; above that JPEG is many times quicker and smaller


class Canvas:
    """What the page's template needs of a drawing. Places are per cent from the left and from the top."""

    def __init__(self, drawing: Drawing) -> None:
        self.drawing, self._height = drawing, round(_WIDTH / drawing.aspect)
        self.view = f"0 0 {_WIDTH} {self._height}"
        self.notes = [
            (self._left(note.x), self._top(note.y), note) for note in drawing.marks if isinstance(note, Note)
        ]
        self.legend = [mark for mark in drawing.marks if not isinstance(mark, Note) and mark.label]
        if not drawing.picture:
            self.xticks = [(self._left(x), text) for x, text in ticks(drawing.x).items()]
            self.yticks = [(self._top(y), text) for y, text in ticks(drawing.y).items()]

    def picture(self) -> dict[str, object]:
        assert self.drawing.picture
        rgb, (west, east), (south, north) = self.drawing.picture
        left, top = self._left(west), self._top(north)
        box = {"left": left, "top": top, "width": self._left(east) - left, "height": self._top(south) - top}
        return {"src": _data_url(rgb), "style": ";".join(f"{key}:{n:.3f}%" for key, n in box.items())}

    def marks(self) -> Markup:
        return Markup("\n").join(self._element(m) for m in self.drawing.marks if not isinstance(m, Note))

    def _left(self, x: float | np.ndarray) -> float:
        west, east = self.drawing.x
        return np.round(100 * (x - west) / (east - west), 3)

    def _top(self, y: float | np.ndarray) -> float:
        south, north = self.drawing.y
        return np.round(100 * (north - y) / (north - south), 3)

    def _element(self, mark: Line | Area | Dots) -> Markup:
        points = np.c_[self._left(mark.x) * _WIDTH, self._top(mark.y) * self._height] / 100
        known = np.isfinite(points).all(axis=1)
        # Far outside the figure, browsers lose their way.
        whole = np.clip(points[known], -9 * _WIDTH, 9 * _WIDTH).round().astype(int).tolist()
        if isinstance(mark, Dots):
            circles = "".join(f'<circle cx="{x}" cy="{y}" r="{5 * mark.size:.0f}"/>' for x, y in whole)
            return Markup('<g fill="{}" {}>{}</g>').format(mark.colour, _finish(mark), Markup(circles))
        if isinstance(mark, Area):
            corners = [(whole[0][0], self._height), *whole, (whole[-1][0], self._height)] if whole else []
            outline = " ".join(f"{x},{y}" for x, y in corners)
            return Markup('<polygon fill="{}" points="{}"/>').format(mark.colour, outline)
        joined = np.r_[False, known[:-1]][known].tolist()
        path = "".join(f"{'ML'[join]}{x} {y}" for join, (x, y) in zip(joined, whole, strict=True))
        return Markup('<path d="{}" {}/>').format(path, _stroke(mark))


def swatch(mark: Line | Area | Dots) -> Markup:
    """The mark in small, for a legend."""
    if isinstance(mark, Dots):
        shape = Markup('<circle cx="100" cy="60" r="40" fill="{}" fill-opacity="{}"/>')
        shape = shape.format(mark.colour, max(mark.opacity, 0.6))
    elif isinstance(mark, Area):
        shape = Markup('<rect x="20" width="160" height="120" fill="{}"/>').format(mark.colour)
    else:
        shape = Markup('<path d="M10 60H190" {}/>').format(_stroke(mark))
    return Markup('<svg viewBox="0 0 200 120" aria-hidden="true">{}</svg>').format(shape)


def _stroke(line: Line) -> Markup:
    dashes = "55 55" if line.dashed else "none"
    style = Markup('stroke="{}" stroke-width="{:.0f}" stroke-dasharray="{}"')
    return style.format(line.colour, 10 * line.width, dashes)


def _finish(dots: Dots) -> Markup:
    if dots.opacity < 1:
        return Markup('fill-opacity="{}"').format(dots.opacity)
    return Markup('stroke="#fff" stroke-width="12"')


def _data_url(rgb: np.ndarray) -> str:
    kind, buffer = "png" if rgb[..., 0].size <= _LARGEST_PNG else "jpeg", io.BytesIO()
    Image.fromarray(rgb).save(buffer, kind, quality=90, subsampling=0, compress_level=3)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
