import numpy as np
import pytest

import canopyslope as cs


@pytest.fixture(scope="session")
def known(tmp_path_factory):
    """A run, and 20 m squares that tile it, whose biomass is a power of their true mean height, give or take."""
    forest = cs.synthetic.forest(300, 1.0, roughness=0.2, glades=0.3)
    run = cs.run(cs.open_survey(forest.dtm, forest.dsm), tmp_path_factory.mktemp("known") / "run", quiet=True)
    height = forest.true_height.fillna(0).coarsen(x=20, y=20).mean().to_dataframe("height").reset_index()
    noise = np.random.default_rng(0).gamma(100, 0.01, len(height))
    return run, height[["x", "y"]].assign(agb=4 * height.height**1.3 * noise)
