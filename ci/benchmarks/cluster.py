"""The default run on two worker processes against two threads, all of them warm.

python ci/benchmarks/cluster.py [SQUARE_KM] [--repeats N] [--folder DIR]
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import mirrored
import psutil
from distributed import Client, LocalCluster, get_task_stream

import canopyslope as cs


def cpu_seconds() -> float:
    """Of this process, which holds the scheduler, and of the workers."""
    return sum(sum(one.cpu_times()[:2]) for one in [psutil.Process(), *psutil.Process().children(True)])


def timed(survey: list[Path], out: Path, **where) -> tuple[float, float]:
    shutil.rmtree(out, ignore_errors=True)
    start, cpu = time.perf_counter(), cpu_seconds()
    cs.run(cs.open_survey(*survey), out, quiet=True, **where)
    return time.perf_counter() - start, cpu_seconds() - cpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("square_km", type=float, nargs="?", default=40)
    parser.add_argument("--repeats", type=int, default=3, help="the fastest counts")
    parser.add_argument("--folder", type=Path, help="where to keep the survey between calls")
    options = parser.parse_args()
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        out, folder = Path(scratch, "out"), options.folder or Path(scratch)
        small, large = (
            mirrored.make(folder, min(options.square_km, 4)),
            mirrored.make(folder, options.square_km),
        )
        timed(small, out, workers=2)
        threads, processes = [], []
        for _ in range(options.repeats):
            threads.append(timed(large, out, workers=2))  # with no idle cluster beside them
            with LocalCluster(**local) as cluster, Client(cluster):
                timed(small, out)
                with get_task_stream() as stream:
                    processes.append(timed(large, out))
        chunks = cs.open_run(out).maps.chm.data.npartitions

    print(f"{f'{options.square_km:g} km²':<22}{'seconds':>8}{'CPU':>8}{'÷ threads':>11}")
    for title, (seconds, cpu) in ("two threads", min(threads)), ("two worker processes", min(processes)):
        print(f"{title:<22}{seconds:8.1f}{cpu:8.1f}{seconds / min(threads)[0]:11.2f}")
    print(f"{len(stream.data):,} tasks for {chunks} chunks: {len(stream.data) / chunks:.1f} for each")


if __name__ == "__main__":
    main()
