"""What limits a large or an awkward survey.

python ci/benchmarks/scale.py serial [SQUARE_KM] [--folder DIR]      the time in which only one core can work
python ci/benchmarks/scale.py stands [SQUARE_KM] [--folder DIR]      stands, calibrate and correct against the run
python ci/benchmarks/scale.py predictors [SQUARE_KM] [--folder DIR]  a 25 m grid and 100,000 footprints against it
python ci/benchmarks/scale.py scattered                              plots far apart against the same side by side
python ci/benchmarks/scale.py apart                                  sums on two tiles 300 km apart, and side by side
python ci/benchmarks/scale.py first                                  a run that compiles against the next
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import geopandas as gpd
import laspy
import mirrored
import numpy as np
import rasterio
import rioxarray
import shapely
from measure import Measurement, measure

import canopyslope as cs

COMMAND = [sys.executable, "-m", "canopyslope"]


def serial(folder: Path, scratch: Path, square_km: float) -> None:
    """From the task stream of two worker processes. A task that ran alone counts as serial, and so does a pause."""
    from distributed import Client, LocalCluster, get_task_stream

    small, large = mirrored.make(scratch, 4), mirrored.make(folder, square_km)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        cs.run(cs.open_survey(*small), scratch / "warm", quiet=True)  # the workers import and compile
        with get_task_stream() as stream:
            start = time.time()
            cs.run(cs.open_survey(*large), scratch / "out", quiet=True)
            stop = time.time()
    moments = np.arange(start, stop, 0.001)
    busy = {}
    for task in stream.data:
        own = busy.setdefault(task["worker"], np.zeros(len(moments), bool))
        for span in task["startstops"]:
            own[slice(*np.searchsorted(moments, [span["start"], span["stop"]]))] = True
    workers = np.sum(list(busy.values()), axis=0)
    # While chunks wait, a worker that rests is held up by the scheduler or by transfers, and not by the job.
    chunks = [s for task in stream.data if "chunk" in str(task["key"]) for s in task["startstops"]]
    among = (moments >= min(s["start"] for s in chunks)) & (moments <= max(s["start"] for s in chunks))
    before, after = moments < moments[among][0], moments > moments[among][-1]
    print(f"{square_km:g} km² on two worker processes: {stop - start:.1f} s, {len(stream.data):,} tasks")
    for title, part in (
        ("before the first chunk", before),
        ("among the chunks", among),
        ("after the last", after),
    ):
        alone = np.mean(part & (workers < 2))
        print(f"  fewer than two at work, {title:<23}{alone * (stop - start):6.2f} s {alone:6.1%}")
    print(f"  work: {workers.sum() / 1000:.1f} s")


def stands(folder: Path, scratch: Path, square_km: float) -> None:
    dtm, dsm = mirrored.make(folder, square_km)
    out, rng = scratch / "out", np.random.default_rng(0)
    jobs = {"run": measure([*COMMAND, "run", "--dtm", dtm, "--dsm", dsm, "-o", out])}
    run = cs.open_run(out)
    west, south, east, north = run.maps.rio.bounds()
    seeds = shapely.points(rng.uniform([west + 30, south + 30], [east - 30, north - 30], (10_000, 2)))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds)))
    outlines = shapely.segmentize(shapely.clip_by_rect(cells, west, south, east, north), 10)
    gpd.GeoDataFrame({"stand": range(len(cells))}, geometry=outlines, crs=run.crs).to_file(
        scratch / "stands.gpkg"
    )
    plots = gpd.GeoDataFrame(geometry=shapely.buffer(seeds[:100], 15), crs=run.crs)
    plots["agb"] = cs.stands(run, plots).tch_corrected ** 1.5 * rng.gamma(25, 0.16, len(plots))
    plots.to_file(scratch / "plots.gpkg")
    cs.to_cog(run.biomass.agb_plain, scratch / "agb.tif")
    for title, words in {
        "stands": ["stands", out, "--stands", scratch / "stands.gpkg"],
        "calibrate": ["calibrate", out, "--plots", scratch / "plots.gpkg", "--target", "agb"],
        "stands, calibrated": ["stands", out, "--stands", scratch / "stands.gpkg"],
        "correct": ["correct", scratch / "agb.tif", "--run", out, "-o", scratch / "corrected.tif"],
    }.items():
        jobs[title] = measure([*COMMAND, *words])
    show(jobs, f"{square_km:g} km², 10,000 stands")
    print(f"report.html: {(out / 'report.html').stat().st_size / 1e6:.1f} MB")


def write_grid(path: Path, run: cs.Run, cell: float) -> None:
    """A raster without cells, on a grid over the run."""
    west, south, east, north = run.maps.rio.bounds()
    shape = round((east - west) / cell), round((north - south) / cell)
    transform = rasterio.Affine(cell, 0, west, 0, -cell, north)
    rasterio.open(
        path, "w", "GTiff", *shape, 1, run.crs, transform, "uint8", tiled=True, sparse_ok=True
    ).close()


def predictors(folder: Path, scratch: Path, square_km: float) -> None:
    dtm, dsm = mirrored.make(folder, square_km)
    out, count = scratch / "out", round(100_000 * square_km / 160)
    jobs = {"run": measure([*COMMAND, "run", "--dtm", dtm, "--dsm", dsm, "-o", out])}
    run = cs.open_run(out)
    write_grid(scratch / "grid.tif", run, 25)
    x, y = np.random.default_rng(0).uniform(*np.reshape(run.maps.rio.bounds(), (2, 2)), (count, 2)).T
    shots = gpd.GeoDataFrame(
        {"shot_number": 2**57 + np.arange(count)}, geometry=shapely.points(x, y), crs=run.crs
    )
    shots.to_crs(4326).to_parquet(scratch / "shots.parquet")
    for title, words in {
        "a 25 m grid": ["--like", scratch / "grid.tif", "-o", scratch / "p.tif"],
        f"{count:,} footprints": [
            "--at",
            scratch / "shots.parquet",
            "--radius",
            12.5,
            "-o",
            scratch / "p.parquet",
        ],
    }.items():
        jobs[title] = best([*COMMAND, "predictors", out, *words, "--overwrite"])
    show(jobs, f"{square_km:g} km²")


def apart(folder: Path, scratch: Path, square_km: float) -> None:
    """Two tiles of 1 km², the second to the east of the first or 300 km to the south-east, under one stand."""
    tiles = {
        name: rioxarray.open_rasterio(path)[0]
        for name, path in zip(("dtm", "dsm"), mirrored.make(folder, 1), strict=True)
    }
    jobs: dict[str, dict] = {}
    for title, (east, south) in {"side by side": (1000, 0), "300 km apart": (212_000, 212_000)}.items():
        home, rng = scratch / title, np.random.default_rng(0)
        for name, tile in tiles.items():
            cs.to_cog(tile, home / name / "first.tif")
            cs.to_cog(tile.assign_coords(x=tile.x + east, y=tile.y - south), home / name / "second.tif")
        run = cs.run(cs.open_survey(home / "dtm", home / "dsm"), home / "out", quiet=True)
        gpd.GeoSeries([shapely.box(*run.maps.rio.bounds())], crs=run.crs).to_file(home / "stand.gpkg")
        centres = rng.uniform(*np.reshape(tile.rio.bounds(), (2, 2)), (60, 2))
        centres[30:] += east, -south
        plots = gpd.GeoDataFrame(geometry=shapely.buffer(shapely.points(centres), 15), crs=run.crs)
        plots["agb"] = cs.predictors(run, at=plots, quiet=True).tch_corrected ** 1.5 * rng.gamma(25, 0.16, 60)
        plots.to_file(home / "plots.gpkg")
        write_grid(home / "grid.tif", run, 25)
        for task, (command, *words) in {
            "stands": ["stands", "--stands", home / "stand.gpkg"],
            "calibrate": ["calibrate", "--plots", home / "plots.gpkg", "--target", "agb", "--unit", "Mg/ha"],
            "stands, calibrated": ["stands", "--stands", home / "stand.gpkg"],
            "predictors": ["predictors", "--like", home / "grid.tif", "-o", home / "p.tif", "--overwrite"],
        }.items():
            jobs.setdefault(task, {})[title] = best([*COMMAND, command, run.path, *words])
    for task, both in jobs.items():
        show(both, task)


def best(command: list) -> Measurement:
    """Of two tries, since the first may have to compile."""
    return min(measure(command), measure(command))


def scattered(folder: Path, scratch: Path, square_km: float) -> None:
    (scratch / "together").mkdir()
    for number, path in enumerate(sorted(mirrored.DATA.glob("vercors/points/*"))):
        cloud = laspy.read(path)
        corner = np.array([900_000 + 32 * (number % 7), 6_450_000 + 32 * (number // 7)])
        x, y = (cloud.xyz[:, :2] - cloud.header.mins[:2].round() + corner).T
        cloud.header.offsets = cloud.points.offsets = np.array([*corner, cloud.header.offsets[2]], float)
        cloud.x, cloud.y = x, y
        cloud.write(scratch / "together" / path.name)
    run = [*COMMAND, "run", "--crs", "EPSG:2154", "-o", scratch / "out", "--points"]
    jobs = {}
    for title, points in (
        ("side by side", scratch / "together"),
        ("in place", mirrored.DATA / "vercors/points"),
    ):
        jobs[title] = min(measure([*run, points, "-o", scratch / f"{title} {n}"]) for n in range(2))
    show(jobs, "Vercors, 48 plots")


def first(folder: Path, scratch: Path, square_km: float) -> None:
    os.environ["NUMBA_CACHE_DIR"] = str(scratch / "kernels")
    dtm, dsm = (mirrored.DATA / f"wellington/{name}.tif" for name in ("dtm", "dsm"))
    cold, warm = (measure([*COMMAND, "run", "--dtm", dtm, "--dsm", dsm, "-o", scratch / out]) for out in "ab")
    show({"the second run": warm, "after an install": cold}, "Wellington")


def show(jobs: dict, title: str) -> None:
    print(f"{title:<26}{'seconds':>8}{'CPU s':>8}{'peak MB':>9}{'÷ the first':>13}")
    for name, job in jobs.items():
        ratio = job.seconds / next(iter(jobs.values())).seconds
        print(f"{name:<26}{job.seconds:8.1f}{job.cpu_seconds:8.1f}{job.peak_bytes / 1e6:9.0f}{ratio:13.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["serial", "stands", "predictors", "scattered", "apart", "first"])
    parser.add_argument("square_km", type=float, nargs="?", default=160)
    parser.add_argument("--folder", type=Path, help="where to keep the survey between calls")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        globals()[options.what](options.folder or Path(scratch), Path(scratch), options.square_km)
