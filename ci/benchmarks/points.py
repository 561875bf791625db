"""The commands on points, as whole processes, each against a peer.

    python ci/benchmarks/points.py grid [MILLION_POINTS] [--dsm-method max ...]    against decoding with laspy
    python ci/benchmarks/points.py run [MILLION_POINTS]     the same for run --points, and its memory and disk
    python ci/benchmarks/points.py zip [TILES]              classify on tiles in a ZIP, against a folder

The tiles are copies of the two real `bc` tiles, laid side by side; without the real data they are simulated.
"""

import argparse
import io
import math
import os
import shutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

import laspy
import numpy as np
from measure import Measurement, measure

DATA = Path(os.environ.get("CANOPYSLOPE_DATA", Path(__file__).parents[3] / "shared" / "data"))
DECODE = "import laspy, pathlib, sys\nfor tile in pathlib.Path(sys.argv[1]).iterdir(): laspy.read(tile)"
OFFSETS = 155  # where a header has the offsets of x, y and z, and then the bounds of x and y
SURVEY = 2e9  # points; 160 km² at 12 to the m²
SMALL_TILE = 8  # m


def original_tiles(folder: Path) -> list[Path]:
    if tiles := sorted((DATA / "bc").glob("*.laz")):
        return tiles
    from canopyslope.io.points.simulation import write_cloud
    from canopyslope.synthetic import forest

    print("The real tiles are absent, so these are simulated.", file=sys.stderr)
    stand = forest(250)
    write_cloud(stand.dtm, stand.dsm, folder / "simulated.laz")
    return [folder / "simulated.laz"]


def repeat_tiles(originals: list[Path], folder: Path, points: float) -> int:
    """Writes at least this many points, and says how many. A copy is moved by its header alone."""
    headers = [laspy.LasHeader.read_from(io.BytesIO(path.read_bytes())) for path in originals]
    corners = np.array([[*header.mins[:2], *header.maxs[:2]] for header in headers])
    width, height = np.round(corners[:, 2:].max(axis=0) - corners[:, :2].min(axis=0), 2)
    per_copy = sum(header.point_count for header in headers)
    copies = math.ceil(points / per_copy)
    columns = math.ceil(math.sqrt(copies * height / width))
    folder.mkdir()
    for index, path in enumerate(originals):
        content = path.read_bytes()
        places = np.frombuffer(content, "<f8", 7, OFFSETS)
        for copy in range(copies):
            x, y = copy % columns * width, copy // columns * height
            moved = (places + np.array([x, y, 0, x, x, y, y])).tobytes()
            (folder / f"{copy}_{index}{path.suffix}").write_bytes(
                content[:OFFSETS] + moved + content[OFFSETS + len(moved) :]
            )
    return copies * per_copy


def ours(folder: Path, command: str, *words) -> list:
    return [
        sys.executable,
        "-m",
        "canopyslope",
        command,
        "-o",
        folder / "out",
        "--overwrite",
        "--quiet",
        *words,
    ]


def size_of(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):  # the job has removed it meanwhile
                total += os.stat(os.path.join(parent, name)).st_size
    return total


def measure_afresh(command: list, output: Path) -> tuple[Measurement, int]:
    """With the most bytes that the output folder held, by a look every two seconds."""
    shutil.rmtree(output, ignore_errors=True)
    with ThreadPoolExecutor(1) as pool:
        job, disk = pool.submit(measure, command), 0
        while not wait([job], timeout=2).done:
            disk = max(disk, size_of(output))
    return job.result(), max(disk, size_of(output))


def compare(folder: Path, jobs: dict[str, tuple[list, int]], repeats: int) -> list[tuple[Measurement, int]]:
    """Prints each command's fastest time for its points, and that time for each point against the first's."""
    rounds = [
        [measure_afresh(command, folder / "out") for command, _ in jobs.values()] for _ in range(repeats)
    ]
    best, counts = [min(runs) for runs in zip(*rounds, strict=True)], [count for _, count in jobs.values()]
    print(f"{os.cpu_count()} cores")
    print(f"{'':<26}{'M points':>9}{'seconds':>9}{'× first':>9}{'CPU ×':>7}{'peak MB':>9}{'disk MB':>9}")
    for name, count, (run, disk) in zip(jobs, counts, best, strict=True):
        wall, cpu, _ = np.divide(run, best[0][0]) * counts[0] / count
        speed = f"{count / 1e6:9.1f}{run.seconds:9.1f}{wall:9.2f}{cpu:7.2f}"
        print(f"{name:<26}{speed}{run.peak_bytes / 1e6:9.0f}{disk / 1e6:9.0f}")
    return best


def grid(folder: Path, options: argparse.Namespace) -> None:
    originals, tiles = original_tiles(folder), folder / "tiles"
    count = repeat_tiles(originals, tiles, (options.size or 20) * 1e6)
    jobs = {"laspy.read alone": ([sys.executable, "-c", DECODE, tiles], count)}
    for method in options.dsm_method:
        measure(
            ours(folder, "grid", "--dsm-method", method, originals[0])
        )  # Numba compiles once after an install
        jobs[f"grid, tin and {method}"] = ours(folder, "grid", "--dsm-method", method, tiles), count
    compare(folder, jobs, options.repeats or 3)


def run(folder: Path, options: argparse.Namespace) -> None:
    originals, tiles, tenth = original_tiles(folder), folder / "tiles", folder / "tenth"
    count = repeat_tiles(originals, tiles, (options.size or 200) * 1e6)
    measure(ours(folder, "run", "--points", originals[0]))
    jobs = {
        "laspy.read alone": ([sys.executable, "-c", DECODE, tiles], count),
        "run --points, a tenth": (
            ours(folder, "run", "--points", tenth),
            repeat_tiles(originals, tenth, count / 10),
        ),
        "run --points": (ours(folder, "run", "--points", tiles), count),
    }
    (whole, disk), times = compare(folder, jobs, options.repeats or 1)[-1], SURVEY / count
    print(
        f"Two billion points at that rate: {whole.seconds * times / 60:.0f} minutes, and {disk * times / 1e9:.0f} GB "
        f"of disk at the most, of which {size_of(folder / 'out') * times / 1e9:.0f} GB stay."
    )


def zipped(folder: Path, options: argparse.Namespace) -> None:
    cloud, tiles = laspy.read(original_tiles(folder)[0]), folder / "tiles"
    corner = cloud[(cloud.xyz[:, :2] < cloud.header.mins[:2] + SMALL_TILE).all(axis=1)]
    corner.write(folder / "corner.laz")
    count = repeat_tiles([folder / "corner.laz"], tiles, (options.size or 2000) * len(corner))
    archive = shutil.make_archive(str(tiles), "zip", tiles)
    measure(ours(folder, "classify", folder / "corner.laz"))
    jobs = {
        f"classify, {name}": (ours(folder, "classify", source), count)
        for name, source in (("a folder", tiles), ("a ZIP", archive))
    }
    compare(folder, jobs, options.repeats or 1)


if __name__ == "__main__":
    benchmarks = {"grid": grid, "run": run, "zip": zipped}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=benchmarks)
    parser.add_argument("size", type=float, nargs="?", help="millions of points, or tiles")
    parser.add_argument("--dsm-method", nargs="+", default=["max"])
    parser.add_argument("--repeats", type=int, help="the fastest counts")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        benchmarks[arguments.what](Path(scratch), arguments)
