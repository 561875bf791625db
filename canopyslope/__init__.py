"""Map and correct the slope error of LiDAR canopy height models, tree heights and biomass."""

__version__ = "0.1.0"
