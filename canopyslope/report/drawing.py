"""A figure as plain data. `svg` puts it on the page, and `axes` on a matplotlib Axes.

A run therefore never waits for matplotlib, and a user's style settings never reach its page.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from canopyslope.report.colours import INK, palette
from canopyslope.results.styles import SIGNED, Ramp

Span = tuple[float, float]


class Line(NamedTuple):
    """A line through the points, with a gap at each NaN."""

    x: np.ndarray
    y: np.ndarray
    colour: str
    label: str = ""
    width: float = 2.0  # like all sizes, in pixels of a figure 480 wide
    dashed: bool = False


class Area(NamedTuple):
    """The area under a line, down to the lower edge of the figure."""

    x: np.ndarray
    y: np.ndarray
    colour: str
    label: str = ""


class Dots(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    colour: str
    label: str = ""
    size: float = 8.0
    #: Solid dots get a white rim.
    opacity: float = 1.0


class Note(NamedTuple):
    x: float
    y: float
    text: str
    #: The side of the text that lies at x: 0 for its left, 0.5 for its middle, 1 for its right.
    anchor: float = 0.5


class Scale(NamedTuple):
    """Classes of colour for the values from `bottom` to `top`."""

    ramp: Ramp
    top: float
    label: str
    bottom: float = 0.0

    @classmethod
    def fitting(cls, values: np.ndarray, ramp: Ramp, least: float, label: str) -> Scale:
        """One that holds 99 % of the values. A ramp with a sign gets 0 in its middle."""
        if ramp is not SIGNED:
            return cls(ramp, round_top(values, least, 99), label)
        top = round_top(abs(values), least, 99, steps=3)
        return cls(ramp, top, label, -top)

    @property
    def ticks(self) -> dict[float, str]:
        return ticks((self.bottom, self.top))

    @property
    def colours(self) -> np.ndarray:
        """Two classes from each tick to the next."""
        return palette(self.ramp, 2 * (len(self.ticks) - 1))


class Picture(NamedTuple):
    """North-up RGB bytes between the west and east, and the south and north, edges."""

    rgb: np.ndarray
    x: Span
    y: Span


Mark = Line | Area | Dots | Note


@dataclass(frozen=True)
class Drawing:
    title: str
    caption: str
    x: Span
    y: Span
    marks: list[Mark] = field(default_factory=list)
    xlabel: str = ""
    ylabel: str = ""
    #: A step along x is as long as the same step along y.
    to_scale: bool = False
    #: A map has a picture and a scale bar in place of axes, and its coordinates are those of the run's CRS.
    picture: Picture | None = None
    metres_per_unit: float = 1.0
    scale: Scale | None = None

    @property
    def aspect(self) -> float:
        """Width over height."""
        return (self.x[1] - self.x[0]) / (self.y[1] - self.y[0]) if self.to_scale else 4 / 3

    @property
    def scale_bar(self) -> tuple[float, str]:
        """A round length as a share of the width, and in words."""
        width = (self.x[1] - self.x[0]) * self.metres_per_unit
        metres = round_up(width / 7)
        return metres / width, f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"


def round_up(value: float) -> float:
    """The next of 1, 2, 5, 10, 20, …"""
    power = 10.0 ** np.floor(np.log10(value))
    return float(next(step * power for step in (1, 2, 5, 10) if step * power >= value * (1 - 1e-9)))


def ticks(span: Span) -> dict[float, str]:
    step = round_up((span[1] - span[0]) / 7)
    counts = range(int(np.ceil(span[0] / step - 1e-9)), int(np.floor(span[1] / step + 1e-9)) + 1)
    return {count * step: f"{count * step:,g}".replace("-", "−") for count in counts}


def round_top(values: np.ndarray, least: float, percentile: float = 100, steps: int = 7) -> float:
    """A round end for a scale from 0. `least` keeps the noise of a flat survey from filling the scale."""
    known = values[np.isfinite(values)]
    top = max(float(np.percentile(known, percentile)) if known.size else 0, least)
    step = round_up(top / steps)
    return float(np.ceil(top / step - 1e-6) * step)


def segments(*corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of a Line of many separate pieces. Each corner holds one complex point, x + iy, per piece."""
    points = np.stack([*corners, np.full(len(corners[0]), complex(np.nan, np.nan))], axis=1).ravel()
    return points.real, points.imag


def arrows(start: np.ndarray, end: np.ndarray, head: float, label: str = "", colour: str = INK) -> list[Line]:
    """Arrows between points x + iy, with a white casing that shows them on any ground."""
    back = (start - end) / abs(start - end) * np.minimum(head, abs(start - end) / 1.5)
    x, y = segments(start, end, end + back * np.exp(0.5j), end, end + back * np.exp(-0.5j))
    return [Line(x, y, "#ffffff", width=4.2), Line(x, y, colour, label, 2.0)]
