"""The columns of the tree table and the bands of the biomass map: name, units, type and meaning."""

from typing import NamedTuple


class Column(NamedTuple):
    units: str
    meaning: str
    dtype: str = "float32"


TREE_COLUMNS = {
    "tree_id": Column("", "Row × width + column + 1 of the tree's cell on the survey's grid", "int64"),
    "status": Column("", "paired, climbed, dsm_only or unresolved", "str"),
    "x": Column("CRS", "Easting of the apex; of the CHM top if unresolved", "float64"),
    "y": Column("CRS", "Northing of the apex; of the CHM top if unresolved", "float64"),
    "elevation": Column("m", "The DSM there"),
    "height": Column("m", "DSM − DTM there, less the excess of --lean: the true height"),
    "stem_elevation": Column("m", "The ground under the stem"),
    "x_chm": Column("CRS", "Easting of the CHM top", "float64"),
    "y_chm": Column("CRS", "Northing of the CHM top", "float64"),
    "height_chm": Column("m", "The CHM at its top"),
    "dh": Column("m", "Distance from the apex to the CHM top"),
    "dv": Column("m", "height_chm − height"),
    "terrain_angle": Column("degree", "Fall of the DTM from the apex to the CHM top"),
    "crown_angle": Column("degree", "Fall of the DSM from the apex to the CHM top"),
    "mean_slope": Column("degree", "Mean slope at the apex; within the crown for the morphological detector"),
    "crown_area": Column("m²", "Area of the crown; 0 if unresolved"),
    "crown_radius": Column("m", "Radius of a circle of that area"),
    "profile_slope": Column("degree", "Slope of the plane fitted to the ground under the crown"),
    "profile_gradient": Column("1", "a of the fitted drop a·d + k·d²"),
    "profile_curvature": Column("1/m", "k of the fitted drop a·d + k·d²"),
    "profile_reach": Column("m", "How far downhill the fitted part of the crown goes"),
    "dv_sphere": Column("m", "DV of the sphere model at mean_slope"),
    "dv_cone": Column("m", "DV of the cone model at mean_slope"),
    "dv_expected": Column("m", "DV of the fitted profile"),
    "agb": Column("kg", "Biomass from height; 0 if unresolved", "float64"),
    "agb_chm": Column("kg", "Biomass from height_chm; agb if the CHM top is missing or lower", "float64"),
    "outlier": Column("", "The apex stands suspiciously far above its neighbours", "bool"),
    "edge": Column("", "The window or the crown touches missing cells or the survey's border", "bool"),
    "height_uncertainty": Column("m", "Standard error of height, as the stem may not be under the apex"),
}

BIOMASS_BANDS = {
    "agb": Column("Mg/ha", "Biomass from the true heights"),
    "agb_chm": Column("Mg/ha", "Biomass from the CHM heights"),
    "agb_bias": Column("Mg/ha", "agb_chm − agb"),
    "tch": Column("m", "Mean of chm"),
    "tch_corrected": Column("m", "Mean of chm_corrected"),
    "dv_mean": Column("m", "Mean measured DV of the trees"),
    "mean_slope": Column("degree", "Mean of mean_slope"),
    "area_factor": Column("1", "Mean of area_factor"),
    "tree_count": Column("1", "Trees with an apex"),
    "valid_fraction": Column("1", "Share of the cell that has a CHM"),
    "agb_plain": Column("Mg/ha", "Biomass from the trees and crowns of the plain CHM"),
    "agb_tch": Column("Mg/ha", "A·tch^B; only with --tch-model"),
    "agb_tch_corrected": Column("Mg/ha", "A·tch_corrected^B; only with --tch-model"),
}
