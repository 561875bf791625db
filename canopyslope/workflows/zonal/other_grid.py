"""A user's grid laid over ours, in any CRS, rotation and cell size, and the lazy arrays that fill it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import pairwise, product
from typing import Any

import dask.array as da
import numpy as np
import pyproj
import xarray as xr
from affine import Affine
from dask.highlevelgraph import HighLevelGraph
from odc.geo.geobox import GeoBox

from canopyslope.errors import InputError, log
from canopyslope.grid import Window, chunk_edges, grid_coords
from canopyslope.io.rasters.files.arrays import map_dims
from canopyslope.methods.cells.spans import NUDGE
from canopyslope.workflows.zonal.zones import Zones

CHUNK = 512  # cells of the user's grid
_STRAIGHT, _MOST_PIECES = 64, 64  # an edge of so many cells bends by under a millimetre in another CRS
Place = tuple[int, int]


@dataclass(frozen=True)
class Overlay:
    """Carries places between the cells of our grid and of the user's. It travels to workers at no cost."""

    ours: Affine
    theirs: Affine
    shape: tuple[int, int]
    #: Our CRS and theirs as WKT, if they differ.
    crs: tuple[str, str] | None
    #: Whether their longitudes run past 180°, as those from 0 to 360° do.
    past_180: bool = False
    #: Into how many straight pieces the edge of one of their cells is cut. A power of two, so that neighbours agree.
    pieces: int = 1

    @classmethod
    def of(cls, ours: GeoBox, theirs: GeoBox) -> Overlay:
        overlay = cls(ours.transform, theirs.transform, theirs.shape.yx, None)
        if (ours.crs is None) != (theirs.crs is None):
            log.warning("Only one of the two grids has a CRS, so both are taken to be in that one.")
        if ours.crs is None or theirs.crs is None or ours.crs == theirs.crs:
            return overlay
        past_180 = theirs.crs.geographic and theirs.boundingbox.right > 180
        overlay = replace(overlay, crs=(ours.crs.wkt, theirs.crs.wkt), past_180=past_180)
        try:
            steps = overlay.to_theirs(
                ours.width / 2 + np.array([0, 1, 0]), ours.height / 2 + np.array([0, 0, 1])
            )
        except pyproj.exceptions.ProjError as error:
            raise InputError(
                f"{ours.crs.proj.name} cannot be brought to {theirs.crs.proj.name}. Check the CRS of both grids."
            ) from error
        side = max(1 / np.hypot(across - here, down - here) for here, across, down in steps)  # in our cells
        wanted = np.clip(np.nan_to_num(side / _STRAIGHT), 1, _MOST_PIECES)
        return replace(overlay, pieces=int(2 ** np.ceil(np.log2(wanted))))

    def to_ours(self, cols: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = _apply(self.theirs, cols, rows)
        return _apply(~self.ours, *(_transformer(*self.crs[::-1]).transform(x, y) if self.crs else (x, y)))

    def to_theirs(self, cols: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = _apply(self.ours, cols, rows)
        x, y = _transformer(*self.crs).transform(x, y) if self.crs else (x, y)
        if self.past_180:
            middle = (self.theirs @ (self.shape[1] / 2, self.shape[0] / 2))[0]
            x = np.where(x < middle - 180, x + 360, x)
        return _apply(~self.theirs, x, y)

    def under(self, window: Window) -> dict[Place, Window]:
        """Their cells under a window of ours, in each of their chunks."""
        cols, rows = self.to_theirs(*np.meshgrid(np.linspace(*window[2:], 9), np.linspace(*window[:2], 9)))
        if not (placed := np.isfinite(cols) & np.isfinite(rows)).any():
            return {}
        pieces = []
        for places, size in zip((rows[placed], cols[placed]), self.shape, strict=True):
            # One cell more on each side, since the window's edges may be curved there.
            start, stop = max(int(np.floor(places.min())) - 1, 0), min(int(np.ceil(places.max())) + 1, size)
            inner = range((start // CHUNK + 1) * CHUNK, stop, CHUNK)
            pieces.append(list(pairwise([start, *inner, stop])) if start < stop else [])
        return {(r[0] // CHUNK, c[0] // CHUNK): Window(*r, *c) for r, c in product(*pieces)}

    def chunk(self, place: Place) -> Window:
        top, left = place[0] * CHUNK, place[1] * CHUNK
        return Window(top, min(top + CHUNK, self.shape[0]), left, min(left + CHUNK, self.shape[1]))

    def lazy(
        self,
        name: str,
        parts: Mapping[Place, list[tuple[Any, ...]]],
        join: Callable[..., np.ndarray],
        bands: int,
        sources: list[Any],
    ) -> da.Array:
        """Band × row × column. Each chunk is `join(place, results)` of the Dask tasks that are its `parts`.

        Each part reduces a chunk or a few of ours, so memory stays small even under one of their cells.
        """
        chunks = [tuple(np.diff(chunk_edges(0, size, CHUNK)).tolist()) for size in self.shape]
        graph: dict[Any, Any] = {}
        for place in product(range(len(chunks[0])), range(len(chunks[1]))):
            own = {(f"part-{name}", *place, n): task for n, task in enumerate(parts.get(place, []))}
            graph |= own | {(name, 0, *place): (partial(join, place), list(own))}
        layers = HighLevelGraph.from_collections(name, graph, sources)
        return da.Array(layers, name, ((bands,), *chunks), meta=np.empty((0, 0, 0), np.float32))


@dataclass(frozen=True)
class GridZones:
    """The cells of one chunk of the user's grid, numbered row by row. They become `Zones` where they are needed."""

    overlay: Overlay
    place: Place

    def near(self, window: Window) -> Zones:
        chunk = self.overlay.chunk(self.place)
        top, bottom, left, right = self.overlay.under(window).get(self.place, Window(0, 0, 0, 0))
        ids = (
            (np.arange(top, bottom)[:, None] - chunk.top) * chunk.shape[1]
            + np.arange(left, right)
            - chunk.left
        )
        return self.take(ids.ravel()).near(window)

    def take(self, ids: np.ndarray) -> Zones:
        chunk, pieces = self.overlay.chunk(self.place), self.overlay.pieces
        steps = np.arange(pieces) / pieces
        across = np.concatenate([steps, np.ones_like(steps), 1 - steps, np.zeros_like(steps)])
        rows, cols = np.divmod(ids[:, None], chunk.shape[1])
        corners = self.overlay.to_ours(chunk.left + cols + across, chunk.top + rows + np.roll(across, pieces))
        rings = np.stack(corners, axis=2) - 0.5 - NUDGE
        placed = np.isfinite(rings).all(axis=(1, 2))
        return Zones.of_rings(ids[placed], rings[placed]).with_a_cell_each()


def on_grid(layers: Mapping[str, tuple[Any, dict[str, Any]]], geobox: GeoBox, like: Any) -> xr.Dataset:
    """Arrays with their attributes as a Dataset, whose coordinates line up with those of `like`."""
    import rioxarray  # noqa: F401 (gives the result its `.rio`)

    dims, coords = ("y", "x"), {name: coord.variable for name, coord in grid_coords(geobox).items()}
    mapping, centres = coords["spatial_ref"], geobox.transform @ Affine.translation(0.5, 0.5)
    if isinstance(like, xr.DataArray | xr.Dataset):
        dims = map_dims(like, "The grid")
        coords = {name: c.variable for name, c in like.coords.items() if c.dims and set(c.dims) <= set(dims)}
    elif (
        geobox.axis_aligned
    ):  # rounded as rioxarray rounds them, or xarray would drop cells when it joins the two
        coords["x"] = coords["x"].copy(data=centres.a * np.arange(geobox.width) + centres.c)
        coords["y"] = coords["y"].copy(data=centres.e * np.arange(geobox.height) + centres.f)
    variables = {name: (dims, *layer) for name, layer in layers.items()}
    maps = xr.Dataset(variables, coords | {"spatial_ref": mapping})
    maps.rio.set_spatial_dims(dims[1], dims[0], inplace=True).rio.write_grid_mapping(inplace=True)
    return maps


def _apply(a: Affine, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(invalid="ignore"):  # places outside a projection are infinite
        return a.a * x + a.b * y + a.c, a.d * x + a.e * y + a.f


@lru_cache(maxsize=8)
def _transformer(origin: str, to: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(origin, to, always_xy=True)
