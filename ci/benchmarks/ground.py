"""The ground filter on real clouds whose classes are wiped: its accuracy, or its speed against PDAL's SMRF.

python ci/benchmarks/ground.py accuracy
python ci/benchmarks/ground.py speed [MILLION_POINTS] [--pdal PROGRAM]
"""

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path

import laspy
import numpy as np
import rasterio
from measure import measure
from mirrored import DATA
from points import original_tiles, repeat_tiles
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
from scipy.ndimage import map_coordinates

import canopyslope as cs

BORDER = 5  # m that are left out, where no filter knows how the ground goes on
COPY = """import laspy, pathlib, sys
for tile in pathlib.Path(sys.argv[1]).iterdir(): laspy.read(tile).write(pathlib.Path(sys.argv[2], "copy.laz"))"""


def wellington(data=DATA):
    """Its normalised points, back on their DTM; and that DTM as points."""
    cloud = laspy.read(data / "wellington/points_normalised.laz")
    with rasterio.open(data / "wellington/dtm.tif") as file:
        dtm, transform = file.read(1).astype(float), file.transform
    cols, rows = ~transform * (np.asarray(cloud.x), np.asarray(cloud.y))
    cloud.z = cloud.z + map_coordinates(dtm, [rows - 0.5, cols - 0.5], order=1, mode="nearest")
    rows, cols = np.indices(dtm.shape)[:, BORDER:-BORDER, BORDER:-BORDER].reshape(2, -1)
    return cloud, np.column_stack([*(transform * (cols + 0.5, rows + 0.5)), dtm[rows, cols]])


def providers_terrain(cloud):
    """The TIN of class 2, as a point for each square metre."""
    (west, south), (east, north) = cloud.xyz[:, :2].min(axis=0), cloud.xyz[:, :2].max(axis=0)
    x, y = (
        np.arange(np.ceil(a + BORDER) + 0.5, np.floor(b - BORDER)) for a, b in ((west, east), (south, north))
    )
    places = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    return np.column_stack([places, tin(cloud.xyz[cloud.classification == 2], places)])


def tin(ground, places):
    middle = ground[:, :2].mean(axis=0)  # Qhull loses points at the size of map coordinates
    z = LinearNDInterpolator(ground[:, :2] - middle, ground[:, 2])(places - middle)
    z[np.isnan(z)] = NearestNDInterpolator(ground[:, :2], ground[:, 2])(places[np.isnan(z)])
    return z


def write_wiped(cloud, path):
    wiped = laspy.LasData(cloud.header, cloud.points.copy())
    wiped.classification[:] = 1
    wiped.write(path)
    return path


def found_ground(cloud):
    with tempfile.TemporaryDirectory() as folder:
        wiped = write_wiped(cloud, Path(folder, "wiped.las"))
        (copy,) = cs.classify(wiped, Path(folder, "classified"), quiet=True)
        return np.asarray(laspy.read(copy).classification) == 2


def dtm_rmse(cloud, terrain=None):
    terrain = providers_terrain(cloud) if terrain is None else terrain
    return np.sqrt(np.mean((tin(cloud.xyz[found_ground(cloud)], terrain[:, :2]) - terrain[:, 2]) ** 2))


def total_error(cloud):
    return 100 * np.mean(found_ground(cloud) != (cloud.classification == 2))


def biomass_change(points, **options):
    """Per cent more from the filter's ground than from the provider's."""
    filtered, classified = (
        sum(
            cs.find_trees(cs.open_points(path, ground=ground, **options).compute())["agb"].sum()
            for path in points
        )
        for ground in ("filter", "classes")
    )
    return 100 * (filtered / classified - 1)


def accuracy() -> None:
    print(f"DTM RMSE, Wellington  {dtm_rmse(*wellington()):6.3f} m")
    for path in [DATA / "chablais/points.laz", *sorted(DATA.glob("bc/*.laz"))]:
        print(f"DTM RMSE, {path.parent.name:<12}{dtm_rmse(laspy.read(path)):6.3f} m")
    for site in "Verc", "MLBS", "OSBS", "TEAK":
        paths = [*DATA.glob(f"vercors/points/{site}*"), *DATA.glob(f"neon/{site}*/points.laz")]
        errors = np.array([dtm_rmse(laspy.read(path)) for path in paths])
        print(f"DTM RMSE, {site:<12}{np.sqrt(np.mean(errors**2)):6.3f} m, worst plot {errors.max():.2f}")
    errors = [total_error(laspy.read(path)) for path in sorted(DATA.glob("isprs/*.laz"))]
    print(f"ISPRS total error     {np.mean(errors):6.2f} %, each {np.round(errors, 1)}")
    print(f"Biomass, Chablais     {biomass_change([DATA / 'chablais/points.laz']):+6.2f} %")
    print(f"Biomass, Vercors      {biomass_change(sorted(DATA.glob('vercors/points/*')), crs=2154):+6.2f} %")


def speed(million_points: float, pdal: str | None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, tiles = Path(scratch), Path(scratch, "tiles")
        originals = [
            write_wiped(laspy.read(path), folder / f"wiped_{path.name}") for path in original_tiles(folder)
        ]
        millions = repeat_tiles(originals, tiles, million_points * 1e6) / 1e6
        ours = [
            sys.executable,
            "-m",
            "canopyslope",
            "classify",
            "-o",
            folder / "out",
            "--overwrite",
            "--quiet",
        ]
        measure([*ours, originals[0]])  # Numba compiles once after an install
        (folder / "las").mkdir()
        for tile in tiles.iterdir():
            laspy.read(tile).write(folder / "las" / f"{tile.stem}.las")
        runs = {
            "laspy, read and write": [measure([sys.executable, "-c", COPY, tiles, folder])],
            "canopyslope classify": [measure([*ours, tiles])],
            "the same, LAS to LAS": [measure([*ours, folder / "las"])],
        }
        if pdal:
            runs["PDAL, SMRF"] = []
            for tile in sorted(tiles.iterdir()):
                stages = [str(tile), {"type": "filters.smrf"}, str(folder / "smrf.laz")]
                (folder / "smrf.json").write_text(json.dumps(stages))
                runs["PDAL, SMRF"].append(measure([pdal, "pipeline", folder / "smrf.json"]))
    print(f"{millions:.1f} million points, from LAZ to LAZ")
    print(f"{'':<24}{'seconds':>8}{'CPU s a million':>17}{'peak MB':>9}")
    for name, parts in runs.items():
        seconds, cpu, peaks = np.transpose(parts)
        print(f"{name:<24}{seconds.sum():8.1f}{cpu.sum() / millions:17.2f}{peaks.max() / 1e6:9.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["accuracy", "speed"])
    parser.add_argument("million_points", type=float, nargs="?", default=20)
    parser.add_argument("--pdal", default=shutil.which("pdal"), help="left out if there is none")
    options = parser.parse_args()
    accuracy() if options.what == "accuracy" else speed(options.million_points, options.pdal)
