import pytest

import canopyslope as cs


@pytest.mark.parametrize("function", [cs.error_maps, cs.find_trees, cs.run])
def test_a_docstring_gives_each_settings_unit_and_default(function):
    assert "\nmin_height : metres, default 5.0\n    Lowest height of a treetop." in function.__doc__
    assert "\ncrown_angle : degrees | raster file or DataArray | 'fit', default 45.0" in function.__doc__
    assert ("biomass_cell" in function.__doc__) == (function is cs.run)
