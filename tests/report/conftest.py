import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import canopyslope as cs

HOSTILE = "<img src=x onerror=alert(1)>&'"


@pytest.fixture(scope="session")
def hostile():
    return HOSTILE


@pytest.fixture(scope="session")
def steep():
    """Spheres of 4 m radius on a plane of 35° that falls to the west-north-west."""
    return cs.synthetic.forest(100, slope=35, shapes=["sphere"], crown_radius=(4, 4))


@pytest.fixture(scope="session")
def steep_run(steep, tmp_path_factory):
    return cs.run(cs.open_survey(steep.dtm, steep.dsm), tmp_path_factory.mktemp("steep") / "out", quiet=True)


@pytest.fixture(scope="session")
def checked_run(steep, tmp_path_factory):
    """With every section of the page, and markup in all that a user names."""
    folder = tmp_path_factory.mktemp("checked")
    (folder / HOSTILE).mkdir()
    for name in "dtm", "dsm":
        cs.to_cog(getattr(steep, name), folder / HOSTILE / f"{name}.tif")
    survey = cs.open_survey(folder / HOSTILE / "dtm.tif", folder / HOSTILE / "dsm.tif")
    survey.attrs["notices"].append(f"{HOSTILE} is odd. Give --nodata.")
    run = cs.run(survey, folder / "out", quiet=True)

    field = steep.trees[["x", "y", "height"]].assign(dbh=30, crown_width=8, species=HOSTILE)
    field.to_csv(folder / HOSTILE / "field.csv", index=False)
    x, y = np.meshgrid(steep.dtm.x[25::50], steep.dtm.y[25::50])
    plots = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "plot": [f"{HOSTILE}{n}" for n in range(x.size)]})
    cs.validate(run, folder / HOSTILE / "field.csv")
    cs.plots(run, plots, folder / HOSTILE / "field.csv", side=25)
    cs.calibrate(run, plots.assign(agb_mg_ha=150 + 3 * np.arange(len(plots))), target="agb_mg_ha", side=25)
    stand = shapely.box(450_020, 5_149_920, 450_090, 5_149_990)
    cs.stands(run, gpd.GeoDataFrame({"name": [f"{HOSTILE} stand"]}, geometry=[stand], crs=32632))
    return run


@pytest.fixture(scope="session")
def crowded_run(steep_run, tmp_path_factory):
    """Calibrated with a warning, and tiled by 500 stands with long names."""
    run = cs.open_run(shutil.copytree(steep_run.path, tmp_path_factory.mktemp("crowded") / "out"))
    x, y = (
        axis.ravel() for axis in np.meshgrid(450_012.5 + 25 * np.arange(5), 5_149_912.5 + 25 * np.arange(4))
    )
    plots = pd.DataFrame({"x": x, "y": y, "plot": [f"P{n}" for n in range(20)]})  # four lie beyond the survey
    cs.calibrate(run, plots.assign(agb_mg_ha=300 + 7 * (np.arange(20) % 7)), target="agb_mg_ha", side=20)
    x, y = (axis.ravel() for axis in np.meshgrid(450_000 + 4 * np.arange(25), 5_149_900 + 5 * np.arange(20)))
    names = [f"Gemeindewald_Oberammergau_Sonnenberg compartment {n:03}" for n in range(500)]
    cs.stands(run, gpd.GeoDataFrame({"name": names}, geometry=shapely.box(x, y, x + 4, y + 5), crs=32632))
    return run
