"""Map and correct the slope error of LiDAR canopy height models, tree heights and biomass."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.3.0"

# Each public name and its module. They are imported when first used, so that `--help` answers at once.
_HOMES = {
    "BiasModel": "workflows.tonnes.bias_model",
    "InputError": "errors",
    "Run": "results.run",
    "calibrate": "workflows.tonnes.calibrate",
    "classify": "workflows.clouds.classify",
    "correct": "workflows.tonnes.correct",
    "error_maps": "workflows.study.lazy",
    "figures": None,
    "find_trees": "workflows.study.lazy",
    "models": None,
    "normalize": "workflows.clouds.normalize",
    "open_points": "io.points.survey",
    "open_run": "results.run",
    "open_survey": "io.rasters.survey",
    "plots": "workflows.field.plots",
    "predictors": "workflows.zonal.predictors",
    "regrid": "workflows.zonal.regrid",
    "run": "workflows.runs.run",
    "stands": "workflows.tonnes.stands",
    "synthetic": None,
    "to_cog": "io.writers.cog",
    "to_zarr": "io.writers.zarr_store",
    "validate": "workflows.field.validate",
}
__all__ = list(_HOMES)

if _TYPE_CHECKING:
    from canopyslope import figures as figures
    from canopyslope import models as models
    from canopyslope import synthetic as synthetic
    from canopyslope.errors import InputError as InputError
    from canopyslope.io.points.survey import open_points as open_points
    from canopyslope.io.rasters.survey import open_survey as open_survey
    from canopyslope.io.writers.cog import to_cog as to_cog
    from canopyslope.io.writers.zarr_store import to_zarr as to_zarr
    from canopyslope.results.run import Run as Run
    from canopyslope.results.run import open_run as open_run
    from canopyslope.workflows.clouds.classify import classify as classify
    from canopyslope.workflows.clouds.normalize import normalize as normalize
    from canopyslope.workflows.field.plots import plots as plots
    from canopyslope.workflows.field.validate import validate as validate
    from canopyslope.workflows.runs.run import run as run
    from canopyslope.workflows.study.lazy import error_maps as error_maps
    from canopyslope.workflows.study.lazy import find_trees as find_trees
    from canopyslope.workflows.tonnes.bias_model import BiasModel as BiasModel
    from canopyslope.workflows.tonnes.calibrate import calibrate as calibrate
    from canopyslope.workflows.tonnes.correct import correct as correct
    from canopyslope.workflows.tonnes.stands import stands as stands
    from canopyslope.workflows.zonal.predictors import predictors as predictors
    from canopyslope.workflows.zonal.regrid import regrid as regrid
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'canopyslope' has no attribute '{name}'")
        module = _import_module(f"canopyslope.{_HOMES[name] or name}")
        return getattr(module, name) if _HOMES[name] else module

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
