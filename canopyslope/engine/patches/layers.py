"""Every map layer: its name, units, description, type and needs, and how a patch yields it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from canopyslope import models
from canopyslope.errors import InputError
from canopyslope.settings import check_choice

if TYPE_CHECKING:
    from canopyslope.engine.patches.patch import Patch


class Needs(IntEnum):
    """Each includes those before it."""

    DTM = 0
    DSM = 1
    CROWNS = 2


class Layer(NamedTuple):
    long_name: str
    units: str
    needs: Needs
    #: The chunk's own cells, without the halo.
    formula: Callable[[Patch], np.ndarray]
    dtype: str = "float32"
    default: bool = False

    @property
    def attrs(self) -> dict[str, str]:
        return {"long_name": self.long_name, "units": self.units}

    def dtype_on(self, shape: tuple[int, int]) -> np.dtype:
        """Ids count the cells of the grid, and outgrow 32 bits on the largest."""
        return np.dtype("int64" if self.dtype == "uint32" and shape[0] * shape[1] >= 2**32 else self.dtype)


def expected_error(patch: Patch) -> np.ndarray:
    """Each crown's expected DV over its cells, wherever there is a CHM."""
    painted = patch.paint(patch.crowns.dv_expected, 0)
    return np.where(np.isnan(patch.trim(patch.chm)), np.float32(np.nan), painted)


DTM, DSM, CROWNS = Needs

# fmt: off
LAYERS = {
    "chm": Layer("Canopy height, DSM − DTM", "m", DSM,
                 lambda p: p.trim(p.chm), default=True),
    "slope": Layer("Slope of the ground", "degree", DTM,
                   lambda p: p.trim(p.slope), default=True),
    "aspect": Layer("Direction downhill, clockwise from north", "degree", DTM,
                    lambda p: p.trim(p.aspect)),
    "mean_slope": Layer("Mean slope in a disk", "degree", DTM,
                        lambda p: p.theta.degrees, default=True),
    "dh_sphere": Layer("Displacement of the top of a spherical crown", "m", DTM,
                       lambda p: p.sphere.dh, default=True),
    "dv_sphere": Layer("Height error of a spherical crown", "m", DTM,
                       lambda p: p.sphere.dv, default=True),
    "dh_cone": Layer("Displacement of the top of a conical crown", "m", DTM,
                     lambda p: p.cone.dh),
    "dv_cone": Layer("Height error of a conical crown", "m", DTM,
                     lambda p: p.cone.dv, default=True),
    "edge_error": Layer("Height error at the edge of a crown", "m", DTM,
                        lambda p: models.edge_error(p.theta, p.crown_model(p.trim)[0])),
    "area_factor": Layer("Ground area over map area", "1", DTM,
                         lambda p: models.area_factor(p.theta)),
    "spike": Layer("Spike that was removed from the DSM", "1", DSM,
                   lambda p: p.trim(p.spike), "uint8"),
    "dsm_max": Layer("Highest DSM cell in the treetop window", "m", DSM,
                     lambda p: p.trim(p.detector.maximum(p.dsm, p.chm))),
    "chm_max": Layer("Highest CHM cell in the treetop window", "m", DSM,
                     lambda p: p.trim(p.detector.maximum(p.chm, p.chm))),
    "top_dsm": Layer("Treetop on the DSM", "1", DSM,
                     lambda p: p.flag(p.dsm_tops), "uint8"),
    "top_chm": Layer("Treetop on the CHM", "1", DSM,
                     lambda p: p.flag(p.chm_tops), "uint8"),
    "crown_id": Layer("The tree_id of the crown, 0 for none", "1", CROWNS,
                      lambda p: p.paint(p.ids(p.treetops.apexes), 0), "uint32", default=True),
    "dv_expected": Layer("Height error expected from the crown's own shape, 0 outside crowns", "m", CROWNS,
                         expected_error, default=True),
    "chm_corrected": Layer("Canopy height above the ground at the stem", "m", CROWNS,
                           lambda p: p.chm_corrected, default=True),
    "chm_uncertainty": Layer("Standard error of chm_corrected", "m", CROWNS,
                             lambda p: p.chm_uncertainty, default=True),
    "chm_error": Layer("Error of the CHM, chm − chm_corrected", "m", CROWNS,
                       lambda p: p.trim(p.chm) - p.chm_corrected),
}
# fmt: on


def choose_layers(names: str | Iterable[str], available: Needs) -> list[str]:
    """The names, checked; "all" and "default" stand for those that the inputs allow."""
    chosen: list[str] = []
    for name in names.split(",") if isinstance(names, str) else names:
        if (name := name.strip()) in ("all", "default"):
            allowed = (key for key, layer in LAYERS.items() if layer.needs <= available)
            chosen += (key for key in allowed if name == "all" or LAYERS[key].default)
        elif name:
            check_choice("layer", name, list(LAYERS))
            if LAYERS[name].needs > available:
                remedy = "a DSM. Give --dsm or --chm" if available == DTM else "crowns. Leave out --no-trees"
                raise InputError(f"The layer {name} needs {remedy}, or ask for other layers.")
            chosen.append(name)
    if not chosen:
        raise InputError(f"--layers names no layer. Choose from {', '.join(LAYERS)}.")
    return [name for name in LAYERS if name in chosen]
