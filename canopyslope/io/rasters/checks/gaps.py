"""What a run says of the voids in its DTM."""

from __future__ import annotations

from collections import Counter

import numpy as np

from canopyslope.methods.voids import WIDEST, Void

_NOTABLE = 0.001  # a share of the cells; a pond in a county is no cause for a warning
_MANY = 0.05  # a share of the cells, which the edges of a plot stay under


def count_voids(voids: np.ndarray) -> dict[str, int]:
    """Counts of cells that have a surface and had no ground."""
    kinds = {
        "voids_filled": voids == Void.FILLED,
        "voids_left": voids >= Void.LEFT,
        "voids_remote": voids == Void.REMOTE,
    }
    return {name: int(np.count_nonzero(cells)) for name, cells in kinds.items()}


def void_notices(n: Counter[str]) -> list[str]:
    notices = []
    if n["voids_filled"]:
        notices.append(
            f"The DTM has voids under the surface in {_cells(n, 'voids_filled')}. They are up to {WIDEST:g} m wide, "
            "and are filled from the ground around them."
        )
    if n["voids_left"] and not void_warnings(n):
        notices.append(f"Left out for having a surface but no ground: {_cells(n, 'voids_left')}.")
    return notices


def void_warnings(n: Counter[str]) -> list[str]:
    if n["voids_left"] <= (_NOTABLE if n["voids_remote"] else _MANY) * n["ground"]:
        return []
    return [
        f"The DTM has no ground under the surface in {_cells(n, 'voids_left')}, where its voids are over {WIDEST:g} m "
        "wide or reach its edge. Any trees there are left out. Fill the DTM (gdal_fillnodata), or give --points."
    ]


def _cells(n: Counter[str], kind: str) -> str:
    return f"{n[kind]:,} cells ({n[kind] / (n['ground'] + n['voids_left']):.1%})"
