"""Small views of a survey, gathered while its chunks are at hand, so that a report reads no raster."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from canopyslope.engine.patches.patch import Patch
from canopyslope.engine.patches.trees import Table
from canopyslope.grid import Window
from canopyslope.methods.cells.sums import PER_UNIT

OVERVIEW_CELLS = 800  # along each side of a square survey; others get as many in all
CLOSE_UP_REACH = 30.0  # m on each side of its tree
SAMPLE_TREES = 20_000
_MOST_CUTS, _PROBES = 6, 8


class Overview(NamedTuple):
    """Every n-th cell of a few layers, and sums over the trees in each block of n × n cells.

    A scattered survey comes in several pieces, so that the space between them costs no detail.
    """

    pieces: list[Window]
    stride: int

    @classmethod
    def covering(cls, survey: Window, has_data: Callable[[Window], bool]) -> Overview:
        pieces = list(_pieces(survey, has_data, _MOST_CUTS))
        side = math.sqrt(sum(math.prod(piece.shape) for piece in pieces))
        longest = max(max(piece.shape) for piece in pieces)
        return cls(pieces, math.ceil(max(side, longest / 10) / OVERVIEW_CELLS))

    def of_chunk(self, patch: Patch, trees: Table | None, plain: Table | None) -> Table:
        """For each layer, its values and their places among the cells of all pieces, laid end to end."""
        layers = {
            "dtm": patch.trim(patch.dtm),
            "mean_slope": patch.theta.degrees,
            "dv_sphere": patch.sphere.dv,
        }
        if trees is not None:
            layers["chm"] = patch.trim(patch.chm)
            layers |= {"chm_corrected": patch.chm_corrected, "chm_uncertainty": patch.chm_uncertainty}
        rows, cols = np.arange(*patch.window[:2]), np.arange(*patch.window[2:])
        parts: list[Table] = []
        for piece in self.pieces:
            down = rows[(piece.top <= rows) & (rows < piece.bottom) & ((rows - piece.top) % self.stride == 0)]
            across = cols[
                (piece.left <= cols) & (cols < piece.right) & ((cols - piece.left) % self.stride == 0)
            ]
            picked = np.ix_(down - patch.window.top, across - patch.window.left)
            at = self._places(*(mesh.ravel() for mesh in np.meshgrid(down, across, indexing="ij")))
            parts.append({"at": at} | {name: cells[picked].ravel() for name, cells in layers.items()})
        view = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        if trees is None or plain is None:
            return view

        ids = np.concatenate([trees["tree_id"], plain["tree_id"]])
        view["blocks"], block = np.unique(
            self._places(*np.divmod(ids - 1, patch.site.columns)), return_inverse=True
        )
        ours, theirs = np.split(block, [len(trees["tree_id"])])
        terms = {"trees": (ours, ~np.isnan(trees["dv_expected"])), "agb_plain": (theirs, plain["agb"])}
        terms |= {name: (ours, np.nan_to_num(trees[name])) for name in ("dv_expected", "agb", "agb_chm")}
        for name, (blocks, term) in terms.items():  # in whole steps, whose sums do not depend on the chunks
            view[f"sum of {name}"] = np.bincount(blocks, np.rint(term * float(PER_UNIT)), len(view["blocks"]))
        return view

    def joined(self, views: Iterable[Table], survey: Window) -> Table:
        """The content of overview.npz."""
        layers: Table = {}
        size = sum(math.prod(self._shape(piece)) for piece in self.pieces)
        for view in views:
            for name in sorted(view.keys() - {"at", "blocks"}):
                is_sum = name.startswith("sum of ")
                if name not in layers:
                    layers[name] = np.full(size, 0.0 if is_sum else np.nan)
                if is_sum:
                    layers[name][view["blocks"]] += view[name] / PER_UNIT
                else:
                    layers[name][view["at"]] = view[name]
        arrays = {name.removeprefix("sum of "): cells.astype(np.float32) for name, cells in layers.items()}
        return arrays | {
            "stride": np.array(self.stride),
            "pieces": np.array([p.relative_to(survey) for p in self.pieces]),
        }

    def _shape(self, piece: Window) -> tuple[int, int]:
        return -(-piece.shape[0] // self.stride), -(-piece.shape[1] // self.stride)

    def _places(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        places, start = np.zeros(len(rows), np.int64), 0
        for piece in self.pieces if len(rows) else ():
            inside = (piece.top <= rows) & (rows < piece.bottom) & (piece.left <= cols) & (cols < piece.right)
            down = (rows[inside] - piece.top) // self.stride
            across = (cols[inside] - piece.left) // self.stride
            places[inside] = start + down * self._shape(piece)[1] + across
            start += math.prod(self._shape(piece))
        return places


def unpacked(arrays: Table) -> list[tuple[Window, Table]]:
    """Each piece of overview.npz with its layers."""
    layers = {name: cells.ravel() for name, cells in arrays.items() if name not in ("stride", "pieces")}
    stride = int(arrays["stride"])
    overview, start, pieces = (
        Overview([Window(*window) for window in arrays["pieces"].tolist()], stride),
        0,
        [],
    )
    for piece in overview.pieces:
        shape = overview._shape(piece)
        part = slice(start, start := start + math.prod(shape))
        pieces.append((piece, {name: cells[part].reshape(shape) for name, cells in layers.items()}))
    return pieces


def _pieces(window: Window, has_data: Callable[[Window], bool], cuts: int) -> Iterator[Window]:
    """Boxes around the data, cut where there is least of it until they are half full."""
    window = window.trimmed(has_data)
    rows, cols = (np.linspace(*span, _PROBES + 1).astype(int).tolist() for span in (window[:2], window[2:]))
    probes = (Window(*rows[i : i + 2], *cols[j : j + 2]) for i, j in product(range(_PROBES), repeat=2))
    full = np.reshape([has_data(probe) for probe in probes], (_PROBES, _PROBES))
    if not cuts or full.mean() >= 0.5 or max(window.shape) <= 128:
        yield window
        return
    across = full.sum(axis=int(window.shape[0] >= window.shape[1]))
    emptiest = min(range(1, _PROBES - 1), key=lambda i: (across[i] > 0, abs(i - _PROBES / 2)))
    for half in window.split(max(window.shape) * emptiest // _PROBES):
        if has_data(half):
            yield from _pieces(half, has_data, cuts - 1)


def close_up(patch: Patch, trees: Table) -> tuple[float, Table]:
    """The surroundings of the chunk's best example of the effect, and how good an example it is."""
    dv, radius = trees["dv"], trees["crown_radius"]
    # A tall tree with a fair crown on steep ground, whose error is clear and of the kind its shape explains.
    typical = (trees["dh"] <= radius) & (abs(dv - trees["dv_expected"]) <= 0.3 * dv) & ~trees["edge"]
    merit = (
        np.minimum(dv, 1.5) * np.minimum(radius, 6) * trees["height"] * np.minimum(trees["mean_slope"], 45)
    )
    reach = np.minimum(CLOSE_UP_REACH // np.array(patch.spacing), patch.block.halo).astype(int).tolist()
    rows, cols = np.divmod(trees["tree_id"] - 1, patch.site.columns)
    # One with ground all around it fills the picture.
    for down, right in (-reach[0], -reach[1]), reach:
        merit[np.isnan(patch.dtm[rows - patch.frame.top + down, cols - patch.frame.left + right])] /= 2
    merit = np.nan_to_num(merit * np.where(typical, 1, 0.01) * (trees["dh"] > 0))  # a lean alone moves no top
    if not (merit > 0).any():
        return 0.0, {}
    tree_id = trees["tree_id"][np.argmax(merit)]
    row, col = divmod(int(tree_id) - 1, patch.site.columns)
    window = Window(row, row + 1, col, col + 1).grown(*reach)
    part = window.relative_to(patch.frame).slices
    return float(merit.max()), {
        "tree_id": tree_id,
        "window": np.array(window),
        "dtm": patch.dtm[part],
        "dsm": patch.dsm[part],
        "crown_id": patch.crowns.paint(patch.ids(patch.treetops.apexes), 0, part),
    }


def thin(trees: Table, total: int) -> Table:
    """A random sample of the measured trees, drawn by id: about SAMPLE_TREES of the survey's `total`."""
    mixed = trees["tree_id"].astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    lottery = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93) / 2.0**64
    drawn = ~np.isnan(trees["dv"]) & ~trees["outlier"] & (lottery * total <= SAMPLE_TREES)
    return {name: column[drawn] for name, column in trees.items()}
