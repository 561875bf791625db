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
    cs.calibrate(run, plots.assign(agb=150 + 3 * np.arange(len(plots))), target="agb", side=25)
    stand = shapely.box(450_020, 5_149_920, 450_090, 5_149_990)
    cs.stands(run, gpd.GeoDataFrame({"name": [f"{HOSTILE} stand"]}, geometry=[stand], crs=32632))
    return run
