"""A small survey, and ways to write it to disk."""

import numpy as np
import rasterio
import xarray as xr
from affine import Affine

WEST, NORTH = 500_000.0, 5_200_000.0
TRANSFORM = Affine(1, 0, WEST, 0, -1, NORTH)
CRS = "EPSG:26910"
SHAPE = 60, 80


def ground(x, y):
    """A plane, which resampling must leave a plane."""
    return 400 + 0.5 * (x - WEST) + 0.25 * (y - NORTH)


def centres(transform=TRANSFORM, shape=SHAPE):
    return transform @ np.meshgrid(np.arange(shape[1]) + 0.5, np.arange(shape[0]) + 0.5)


def forest(shape=SHAPE):
    """DTM and DSM in whole eighths of a metre: crowns up to 25 m high, with bare ground between them."""
    rows, cols = np.indices(shape)
    distance = np.hypot(rows % 15 - 7, cols % 16 - 8)
    canopy = np.where(distance < 6, np.round(8 * (25 - 2.5 * distance)) / 8, 0)
    dtm = ground(*centres(shape=shape))
    return dtm.astype("float32"), (dtm + canopy).astype("float32")


def write(path, cells, transform=TRANSFORM, crs=CRS, nodata=-9999, mask=None, band=None, **profile):
    """Writes one band or several. `band` sets properties of the dataset, such as units and scales."""
    bands = cells.reshape(-1, *cells.shape[-2:])
    path.parent.mkdir(parents=True, exist_ok=True)
    count, height, width = bands.shape
    profile = {"driver": "GTiff", "count": count, "height": height, "width": width, **profile}
    with rasterio.open(
        path, "w", dtype=bands.dtype, transform=transform, crs=crs, nodata=nodata, **profile
    ) as file:
        for name, value in (band or {}).items():
            setattr(file, name, value)
        file.write(bands)
        if mask is not None:
            file.write_mask(mask)
    return path


def write_tiles(folder, cells, size, overlap=0, suffix=".tif", **options):
    for top in range(0, cells.shape[0], size[0]):
        for left in range(0, cells.shape[1], size[1]):
            part = cells[top : top + size[0] + overlap, left : left + size[1] + overlap]
            write(
                folder / f"{top}_{left}{suffix}", part, TRANSFORM @ Affine.translation(left, top), **options
            )
    return folder


def write_vrt(path, tiles, shape=SHAPE, extra=""):
    """A mosaic as gdalbuildvrt writes it. `extra` goes into each source."""
    sources = ""
    for tile in tiles:
        with rasterio.open(tile) as file:
            left, top = ~TRANSFORM @ (file.transform.c, file.transform.f)
            size = f'xSize="{file.width}" ySize="{file.height}"'
        sources += (
            f'<ComplexSource><SourceFilename relativeToVRT="1">{tile.relative_to(path.parent)}</SourceFilename>'
            f'<SourceBand>1</SourceBand><SrcRect xOff="0" yOff="0" {size}/>'
            f'<DstRect xOff="{left}" yOff="{top}" {size}/><NODATA>-9999</NODATA>{extra}</ComplexSource>'
        )
    path.write_text(
        f'<VRTDataset rasterXSize="{shape[1]}" rasterYSize="{shape[0]}"><SRS>{CRS}</SRS>'
        f"<GeoTransform>{', '.join(map(str, TRANSFORM.to_gdal()))}</GeoTransform>"
        f'<VRTRasterBand dataType="Float32" band="1"><NoDataValue>-9999</NoDataValue>{sources}'
        "</VRTRasterBand></VRTDataset>"
    )
    return path


def as_array(cells, crs=CRS):
    import rioxarray  # noqa: F401

    x, y = centres(shape=cells.shape)
    array = xr.DataArray(cells, {"y": y[:, 0], "x": x[0]}, ("y", "x"))
    return array.rio.write_crs(crs) if crs else array
