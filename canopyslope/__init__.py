"""Map and correct the slope error of LiDAR canopy height models, tree heights and biomass."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

# Each public name and its module. They are imported when first used, so that `--help` answers at once.
_HOMES = {
    "BiasModel": "pipeline.biomass_maps",
    "InputError": "errors",
    "Run": "pipeline.results",
    "error_maps": "api",
    "figures": None,
    "find_trees": "api",
    "models": None,
    "normalize": "pipeline.normalizing",
    "open_points": "points.survey",
    "open_run": "pipeline.results",
    "open_survey": "io.survey",
    "plots": "pipeline.plots",
    "regrid": "pipeline.biomass_maps",
    "run": "pipeline.run",
    "synthetic": None,
    "to_cog": "io.cog",
    "to_zarr": "io.zarr_store",
    "validate": "pipeline.validation",
}
__all__ = list(_HOMES)

if _TYPE_CHECKING:
    from canopyslope import figures as figures
    from canopyslope import models as models
    from canopyslope import synthetic as synthetic
    from canopyslope.api import error_maps as error_maps
    from canopyslope.api import find_trees as find_trees
    from canopyslope.errors import InputError as InputError
    from canopyslope.io.cog import to_cog as to_cog
    from canopyslope.io.survey import open_survey as open_survey
    from canopyslope.io.zarr_store import to_zarr as to_zarr
    from canopyslope.pipeline.biomass_maps import BiasModel as BiasModel
    from canopyslope.pipeline.biomass_maps import regrid as regrid
    from canopyslope.pipeline.normalizing import normalize as normalize
    from canopyslope.pipeline.plots import plots as plots
    from canopyslope.pipeline.results import Run as Run
    from canopyslope.pipeline.results import open_run as open_run
    from canopyslope.pipeline.run import run as run
    from canopyslope.pipeline.validation import validate as validate
    from canopyslope.points.survey import open_points as open_points
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'canopyslope' has no attribute '{name}'")
        module = _import_module(f"canopyslope.{_HOMES[name] or name}")
        return getattr(module, name) if _HOMES[name] else module

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
