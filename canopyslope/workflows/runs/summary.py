"""What summary.json holds."""

from __future__ import annotations

import platform
from datetime import date
from importlib.metadata import version
from typing import Any

from canopyslope import __version__
from canopyslope.io.rasters.coverage import Coverage
from canopyslope.io.storage.folder import plain_json
from canopyslope.results.folder import RunFolder
from canopyslope.workflows.runs.plan import Plan
from canopyslope.workflows.runs.totals import Totals

_LIBRARIES = ("dask", "numba", "numpy", "rasterio", "xarray", "xarray-spatial")


def summarize(
    plan: Plan, coverage: Coverage, totals: Totals, of_trees: dict[str, Any], title: str | None
) -> dict[str, Any]:
    geobox, (height, width) = coverage.cropped_geobox, coverage.cell_size
    valid = totals.counts.get("pairs", totals.counts["ground"])
    counts = {"valid_cells": valid, "spikes": totals.counts.get("spikes")}
    counts |= {name: totals.counts[name] for name in ("voids_filled", "voids_left")}
    return plain_json(
        {
            "format_version": RunFolder.FORMAT_VERSION,
            "version": __version__,
            "title": title,
            "date": date.today().isoformat(),
            "settings": plan.manifest["settings"],
            "inputs": coverage.attrs["inputs"],
            "notices": coverage.attrs["notices"],
            "warnings": coverage.attrs["warnings"],
            "grid": {
                "crs": geobox.crs and geobox.crs.proj.to_string(),
                "shape": geobox.shape.yx,
                "transform": tuple(geobox.transform)[:6],
                "cell_size": {"x": width, "y": height},
                "valid_hectares": valid * width * height / 10_000,
                "window": coverage.window,
                "whole_shape": coverage.geobox.shape.yx,
                "crown_reach": plan.study.delineator.crown_reach,
            },
            "layers": totals.layers,
            **of_trees,
            "counts": counts | of_trees.get("counts", {}),
            "libraries": {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES},
        }
    )
