"""The time and memory of a whole process."""

import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

# A child inherits its parent's peak memory, so a fresh, small parent stands between it and the benchmark.
_GO_BETWEEN = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status != 0)
"""


class Measurement(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_bytes: int


def measure(command: list) -> Measurement:
    os.sync()  # so that no run pays for writing out what the one before it left in the page cache
    with tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-S", "-c", _GO_BETWEEN, *map(str, command)],
            stdout=subprocess.PIPE,
            stderr=errors,
        )
        seconds = time.perf_counter() - start
        if done.returncode:
            errors.seek(0)
            raise SystemExit(f"{' '.join(map(str, command))} failed:\n{errors.read()}")
    cpu_seconds, peak_bytes = done.stdout.split()
    return Measurement(seconds, float(cpu_seconds), int(peak_bytes))
