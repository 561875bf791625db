"""The two private names of other libraries that the readers of rasters rely on."""

import numpy as np
import rioxarray
from deliveries import write


def test_rasterio_keeps_the_base_of_gdals_errors_in_a_private_module():
    from rasterio._err import CPLE_BaseError, CPLE_OpenFailedError

    assert issubclass(CPLE_OpenFailedError, CPLE_BaseError)


def test_xarray_tells_whether_an_array_is_loaded(tmp_path):
    with rioxarray.open_rasterio(write(tmp_path / "a.tif", np.ones((2, 2), "float32"))) as array:
        assert not array.variable._in_memory
        assert array.load().variable._in_memory
