import xarray as xr

import canopyslope as cs
import canopyslope.accessor


def test_a_plain_dataset_gives_maps_trees_and_a_run(tmp_path):
    forest = cs.synthetic.forest(40, 1.0, slope=30)
    dataset, survey = (
        xr.Dataset({"dtm": forest.dtm, "dsm": forest.dsm}),
        cs.open_survey(forest.dtm, forest.dsm),
    )
    maps = dataset.canopyslope.error_maps(layers="dh_sphere", crown_radius=5)
    assert abs(maps.dh_sphere[20, 20] - 5 * 0.5) < 1e-3  # R·sin 30°
    trees = dataset.canopyslope.find_trees(min_height=25)
    assert 0 < len(trees) == len(cs.find_trees(survey, min_height=25)) < len(cs.find_trees(survey))
    assert list(dataset.canopyslope.run(tmp_path, layers="chm", quiet=True).maps) == ["chm"]
