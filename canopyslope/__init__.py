"""Map and correct the slope error of LiDAR canopy height models, tree heights and biomass."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.2.0"

# Each public name and its module. They are imported when first used, so that `--help` answers at once.
_HOMES = {
    "BiasModel": "biomass.bias_model",
    "InputError": "errors",
    "Run": "results.run",
    "calibrate": "biomass.calibration",
    "classify": "jobs.classify",
    "correct": "biomass.correction",
    "error_maps": "canopy.lazy",
    "figures": None,
    "find_trees": "canopy.lazy",
    "models": None,
    "normalize": "jobs.normalize",
    "open_points": "points.survey",
    "open_run": "results.run",
    "open_survey": "rasters.survey",
    "plots": "field.plots",
    "regrid": "biomass.bias_model",
    "run": "jobs.run",
    "stands": "biomass.stand_table",
    "synthetic": None,
    "to_cog": "writers.cog",
    "to_zarr": "writers.zarr_store",
    "validate": "field.validation",
}
__all__ = list(_HOMES)

if _TYPE_CHECKING:
    from canopyslope import figures as figures
    from canopyslope import models as models
    from canopyslope import synthetic as synthetic
    from canopyslope.biomass.bias_model import BiasModel as BiasModel
    from canopyslope.biomass.bias_model import regrid as regrid
    from canopyslope.biomass.calibration import calibrate as calibrate
    from canopyslope.biomass.correction import correct as correct
    from canopyslope.biomass.stand_table import stands as stands
    from canopyslope.canopy.lazy import error_maps as error_maps
    from canopyslope.canopy.lazy import find_trees as find_trees
    from canopyslope.errors import InputError as InputError
    from canopyslope.field.plots import plots as plots
    from canopyslope.field.validation import validate as validate
    from canopyslope.jobs.classify import classify as classify
    from canopyslope.jobs.normalize import normalize as normalize
    from canopyslope.jobs.run import run as run
    from canopyslope.points.survey import open_points as open_points
    from canopyslope.rasters.survey import open_survey as open_survey
    from canopyslope.results.run import Run as Run
    from canopyslope.results.run import open_run as open_run
    from canopyslope.writers.cog import to_cog as to_cog
    from canopyslope.writers.zarr_store import to_zarr as to_zarr
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'canopyslope' has no attribute '{name}'")
        module = _import_module(f"canopyslope.{_HOMES[name] or name}")
        return getattr(module, name) if _HOMES[name] else module

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
