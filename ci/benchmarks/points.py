"""Gridding against decoding the same files with laspy alone, as whole processes.

    python ci/benchmarks/points.py [MILLION_POINTS] [--dsm-method max ...]

The tiles are copies of the two real `bc` tiles, laid side by side; without the real data they are simulated.
"""

import argparse
import math
import os
import sys
import tempfile
from pathlib import Path

import laspy
import numpy as np
from measure import measure

DATA = Path(os.environ.get("CANOPYSLOPE_DATA", Path(__file__).parents[3] / "shared" / "data"))
DECODE = "import laspy, pathlib, sys\nfor tile in pathlib.Path(sys.argv[1]).iterdir(): laspy.read(tile)"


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
    """Writes at least this many points, and says how many."""
    clouds = [laspy.read(path) for path in originals]
    corners = np.array([[*cloud.header.mins[:2], *cloud.header.maxs[:2]] for cloud in clouds])
    width, height = corners[:, 2:].max(axis=0) - corners[:, :2].min(axis=0)
    per_copy = sum(map(len, clouds))
    copies = math.ceil(points / per_copy)
    columns = math.ceil(math.sqrt(copies * height / width))
    folder.mkdir()
    for index, cloud in enumerate(clouds):
        x, y = np.array(cloud.x), np.array(cloud.y)
        for copy in range(copies):
            cloud.x, cloud.y = x + copy % columns * width, y + copy // columns * height
            cloud.write(folder / f"{copy}_{index}.laz")
    return copies * per_copy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("million_points", type=float, nargs="?", default=20)
    parser.add_argument("--dsm-method", nargs="+", default=["max"])
    parser.add_argument("--repeats", type=int, default=3, help="the fastest counts")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        folder, tiles = Path(scratch), Path(scratch, "tiles")
        originals = original_tiles(folder)
        count = repeat_tiles(originals, tiles, options.million_points * 1e6)
        commands = {"laspy.read alone": [sys.executable, "-c", DECODE, str(tiles)]}
        for method in options.dsm_method:
            grid = [sys.executable, "-m", "canopyslope", "grid", "-o", str(folder / "grid")]
            grid += ["--dsm-method", method, "--overwrite", "--quiet"]
            measure([*grid, str(originals[0])])  # Numba compiles once after an install
            commands[f"grid, tin and {method}"] = [*grid, str(tiles)]
        rounds = [[measure(command) for command in commands.values()] for _ in range(options.repeats)]

    best = [min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)]
    print(f"{count / 1e6:.1f} million points, {os.cpu_count()} cores")
    print(f"{'':<24}{'seconds':>8}{'× laspy':>9}{'CPU ×':>7}{'M points/s':>12}{'peak MB':>9}")
    for name, run in zip(commands, best, strict=True):
        print(
            f"{name:<24}{run.seconds:8.1f}{run.seconds / best[0].seconds:9.2f}"
            f"{run.cpu_seconds / best[0].cpu_seconds:7.2f}{count / 1e6 / run.seconds:12.1f}"
            f"{run.peak_bytes / 1e6:9.0f}"
        )


if __name__ == "__main__":
    main()
