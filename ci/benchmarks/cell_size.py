"""Do the same points weigh the same in cells of any size, and with half of their pulses?

python ci/benchmarks/cell_size.py
"""

import tempfile
from pathlib import Path

import laspy
import numpy as np
import pandas as pd
from mirrored import DATA

import canopyslope as cs

SITES = "atlantic", "chablais", "bc"


def tonnes(points, cell):
    return cs.find_trees(cs.open_points(points, resolution=cell).compute()).agb.sum() / 1000


def halved(points, folder):
    """A copy with a random half of the pulses; of the returns, where their times do not tell the pulses apart."""
    for path in sorted(points.glob("*.la?")):
        cloud = laspy.convert(laspy.read(path), file_version="1.4")
        times, pulse = np.unique(cloud.gps_time, return_inverse=True)
        pulse = pulse if len(times) > len(pulse) / 5 else np.arange(len(pulse))
        cloud.points = cloud.points[(np.random.default_rng(0).random(pulse.max() + 1) < 0.5)[pulse]]
        cloud.write(Path(folder, f"{path.stem}.las"))
    return folder


if __name__ == "__main__":
    rows = {}
    for site in SITES:
        rows[site] = {f"{cell:g} m": tonnes(DATA / site, cell) for cell in (0.25, 0.5, 0.75, 1, 2)}
        with tempfile.TemporaryDirectory() as folder:
            rows[site]["0.5 m, half the pulses"] = tonnes(halved(DATA / site, folder), 0.5)
    table = pd.DataFrame(rows)
    print("Biomass against that from cells of 0.5 m, in per cent")
    print((100 * (table / table.loc["0.5 m"] - 1)).round(1).to_string())
