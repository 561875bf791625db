"""The test survey: Wellington, mirrored to any size with 2 cm of noise, in tiled deflate GeoTIFFs."""

import os
import sys
from pathlib import Path

import numpy as np
import rasterio
from rasterio.windows import Window

DATA = Path(os.environ.get("CANOPYSLOPE_DATA", Path(__file__).parents[3] / "shared" / "data"))
BLOCK = 512
LARGEST_FILE = 12_650  # cells along a side; a larger survey is a VRT of copies


def original() -> dict[str, np.ndarray]:
    if (DATA / "wellington").is_dir():
        return {name: rasterio.open(DATA / f"wellington/{name}.tif").read(1) for name in ("dtm", "dsm")}
    from canopyslope.synthetic import forest

    print("Wellington is absent, so the survey is a synthetic forest.", file=sys.stderr)
    stand = forest(250, 1.0, roughness=0.5)
    return {"dtm": stand.dtm.values, "dsm": stand.dsm.values}


def make(folder: Path, square_km: float) -> list[Path]:
    """The DTM and the DSM, which are written unless they are there."""
    side = round(1000 * square_km**0.5 / 5) * 5
    paths = [folder / f"{name}_{min(side, LARGEST_FILE)}.tif" for name in ("dtm", "dsm")]
    for seed, (path, cells) in enumerate(zip(paths, original().values(), strict=True)):
        if not path.exists():
            _write(path.with_suffix(".part"), cells, min(side, LARGEST_FILE), np.random.default_rng(seed))
            path.with_suffix(".part").rename(path)
    return paths if side <= LARGEST_FILE else [_repeat(path, side) for path in paths]


def _write(path: Path, cells: np.ndarray, side: int, rng: np.random.Generator) -> None:
    rows, cols = (
        np.pad(np.arange(size), (0, max(side - size, 0)), "symmetric")[:side] for size in cells.shape
    )
    profile = {
        "tiled": True,
        "blockxsize": BLOCK,
        "blockysize": BLOCK,
        "compress": "deflate",
        "nodata": -9999,
    }
    place = {"crs": "EPSG:2193", "transform": rasterio.Affine(1, 0, 1_800_000, 0, -1, 5_470_000)}
    with rasterio.open(path, "w", "GTiff", side, side, 1, dtype="float32", **profile, **place) as file:
        for top in range(0, side, BLOCK):
            band = cells[np.ix_(rows[top : top + BLOCK], cols)]
            band = band + rng.standard_normal(band.shape, np.float32) * np.float32(0.02)
            file.write(band, 1, window=Window(0, top, side, len(band)))


def _repeat(tile: Path, side: int) -> Path:
    step = LARGEST_FILE // BLOCK * BLOCK  # so that the copies' blocks line up, as those of real tiles do
    sources = "".join(
        f'<SimpleSource><SourceFilename relativeToVRT="1">{tile.name}</SourceFilename><SourceBand>1</SourceBand>'
        f'<SrcRect xOff="0" yOff="0" xSize="{step}" ySize="{step}"/>'
        f'<DstRect xOff="{left}" yOff="{top}" xSize="{step}" ySize="{step}"/></SimpleSource>'
        for top in range(0, side, step)
        for left in range(0, side, step)
    )
    path = tile.with_name(f"{tile.name[:3]}_{side}.vrt")
    path.write_text(
        f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}"><SRS>EPSG:2193</SRS>'
        "<GeoTransform>1800000, 1, 0, 5470000, 0, -1</GeoTransform>"
        f'<VRTRasterBand dataType="Float32" band="1"><NoDataValue>-9999</NoDataValue>{sources}</VRTRasterBand>'
        "</VRTDataset>"
    )
    return path
