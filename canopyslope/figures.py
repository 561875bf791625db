"""The figures of a run's report, for your own papers and notebooks.

Each function takes a `Run` or its folder, draws on the matplotlib Axes `ax` or else on a new figure, and gives
that Axes. Maps are in the coordinates of the run's CRS, so that plots or roads can be drawn over them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from canopyslope.errors import InputError
from canopyslope.report import axes, charts
from canopyslope.report.drawing import Drawing
from canopyslope.report.example import Example
from canopyslope.report.maps import Maps, Theme
from canopyslope.results.folder import RunFolder
from canopyslope.results.run import RunLike, folder_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "bias_map",
    "biomass_map",
    "close_up",
    "cross_section",
    "dh_against_slope",
    "dv_against_slope",
    "error_map",
    "expected_against_measured",
    "field_heights",
    "plot_heights",
    "slope_map",
]

_NO_GROUND = "too few cells with data for a map. Run a part of it, with --bounds"
_NO_TREES = "no trees. Run a forest with a DSM, and without --no-trees"
_NO_EXAMPLE = "no tree whose top has moved. Run a forest on a slope with a DSM, and without --no-trees"


def slope_map(run: RunLike, ax: Axes | None = None) -> Axes:
    """The mean slope, over a hillshade."""
    return _draw(_map(run, Maps.slope), ax, run, _NO_GROUND)


def error_map(run: RunLike, ax: Axes | None = None) -> Axes:
    """The local mean of the trees' expected DV; for a run without trees, the DV of the sphere model."""
    return _draw(_map(run, Maps.error), ax, run, _NO_GROUND)


def biomass_map(run: RunLike, ax: Axes | None = None) -> Axes:
    """The biomass from the true heights."""
    return _draw(_map(run, Maps.biomass), ax, run, _NO_TREES)


def bias_map(run: RunLike, ax: Axes | None = None) -> Axes:
    """The biomass that the plain CHM adds."""
    return _draw(_map(run, Maps.bias), ax, run, _NO_TREES)


def close_up(run: RunLike, ax: Axes | None = None) -> Axes:
    """The crowns around a clear example of the effect, with arrows from their apexes to their CHM tops."""
    example = Example.of(folder_of(run))
    return _draw(example.close_up() if example else None, ax, run, _NO_EXAMPLE)


def cross_section(run: RunLike, ax: Axes | None = None) -> Axes:
    """That example's crown from the side, before and after subtracting the ground."""
    example = Example.of(folder_of(run))
    return _draw(example.cross_section() if example else None, ax, run, _NO_EXAMPLE)


def dh_against_slope(run: RunLike, ax: Axes | None = None) -> Axes:
    """A sample of the measured DH, with the curves of the sphere and the cone."""
    sample = charts.Displacements.of(folder_of(run))
    return _draw(sample.dh() if sample else None, ax, run, _NO_TREES)


def dv_against_slope(run: RunLike, ax: Axes | None = None) -> Axes:
    """A sample of the measured DV, with the curves of the sphere and the cone."""
    sample = charts.Displacements.of(folder_of(run))
    return _draw(sample.dv() if sample else None, ax, run, _NO_TREES)


def expected_against_measured(run: RunLike, ax: Axes | None = None) -> Axes:
    """The DV of each crown's fitted profile against the measured one."""
    sample = charts.Displacements.of(folder_of(run))
    return _draw(sample.expected() if sample else None, ax, run, _NO_TREES)


def field_heights(run: RunLike, ax: Axes | None = None) -> Axes:
    """The heights of apexes and of CHM tops against those of field trees."""
    lack = "no tops matched to field heights. Call `validate` with field trees that have heights"
    return _draw(charts.field_heights(folder_of(run).added(RunFolder.VALIDATION)), ax, run, lack)


def plot_heights(run: RunLike, ax: Axes | None = None) -> Axes:
    """Lorey's height of the plots against its prediction, before and after the correction."""
    lack = "no regression of Lorey's height. Call `plots` with ten or more plots and their field trees"
    return _draw(charts.plot_heights(folder_of(run).added(RunFolder.PLOTS)), ax, run, lack)


def _map(run: RunLike, theme: Callable[[Maps], Theme | None]) -> Drawing | None:
    maps = Maps(folder_of(run))
    return maps.drawing(theme(maps))


def _draw(drawing: Drawing | None, ax: Axes | None, run: RunLike, lack: str) -> Axes:
    if drawing is None:
        raise InputError(f"The run in {folder_of(run)} has {lack}.")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    axes.draw(drawing, ax)
    return ax
