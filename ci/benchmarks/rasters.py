"""canopyslope against the plain stack and against the I/O floor, as whole processes.

python ci/benchmarks/rasters.py [SQUARE_KM] [--jobs plain lean floor layers default cog] [--folder DIR]
"""

import argparse
import os
import shutil
import sys
import tempfile
from pathlib import Path

import mirrored
from measure import measure

EIGHT_LAYERS = "chm,slope,mean_slope,dh_sphere,dv_sphere,dv_cone,top_dsm,top_chm"
TITLES = {
    "plain": "plain stack, eight layers",
    "lean": "lean plain stack",
    "floor": "I/O floor",
    "layers": "canopyslope, eight layers",
    "cog": "the same, as COGs",
    "default": "canopyslope, default run",
}


def command(job: str, dtm: Path, dsm: Path, out: Path) -> list:
    if job in ("plain", "lean", "floor"):
        return [sys.executable, Path(__file__).with_name("peers.py"), job, dtm, dsm, out]
    run = [sys.executable, "-m", "canopyslope", "run", "--dtm", dtm, "--dsm", dsm, "-o", out, "--quiet"]
    if job == "default":
        return run
    run += ["--no-trees", "--layers", EIGHT_LAYERS, "--window-radius", "15"]
    return [*run, "--format", "cog" if job == "cog" else "zarr"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("square_km", type=float, nargs="?", default=40)
    parser.add_argument("--jobs", nargs="+", choices=TITLES, default=list(TITLES))
    parser.add_argument(
        "--repeats", type=int, default=3, help="the fastest counts; the plain stacks run once"
    )
    parser.add_argument("--folder", type=Path, help="where to keep the survey between calls")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        out = Path(scratch, "out")

        def timed(job: str, survey: list[Path]):
            shutil.rmtree(out, ignore_errors=True)
            return measure(command(job, *survey, out))

        survey = mirrored.make(options.folder or Path(scratch), options.square_km)
        if {"layers", "cog", "default"} & set(options.jobs):
            timed("default", mirrored.make(Path(scratch), 0.04))  # Numba compiles once after an install
        runs = {job: [] for job in options.jobs}
        for round_ in range(options.repeats):
            for job in options.jobs:
                if job not in ("plain", "lean") or round_ == 0:
                    runs[job].append(timed(job, survey))

    best = {job: min(measured) for job, measured in runs.items()}
    print(f"{options.square_km:g} km², {os.cpu_count()} cores, Python {sys.version.split()[0]}")
    print(f"{'':<27}{'seconds':>8}{'cores':>8}{'peak MB':>9}{'plain ÷':>9}{'÷ floor':>9}")
    peers = [best[job].seconds for job in ("plain", "lean") if job in best]
    for job, run in best.items():
        speed_up = f"{min(peers) / run.seconds:.1f}" if peers else ""
        over_floor = f"{run.seconds / best['floor'].seconds:.2f}" if "floor" in best else ""
        cores = run.cpu_seconds / run.seconds
        peak = max(one.peak_bytes for one in runs[job]) / 1e6
        print(f"{TITLES[job]:<27}{run.seconds:8.1f}{cores:8.2f}{peak:9.0f}{speed_up:>9}{over_floor:>9}")


if __name__ == "__main__":
    main()
