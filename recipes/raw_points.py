"""From a drone's unclassified points to the report.

    python recipes/raw_points.py                    a synthetic scan
    python recipes/raw_points.py --points tiles/    your LAS or LAZ files

`canopyslope run --points tiles/ -o out` does the same in one step. Here the classified copies are kept, so that you
can look at the ground in a viewer, and mend it, before you trust what is built on it.
"""

import argparse
from pathlib import Path

import laspy

import canopyslope as cs

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--points", help="a file, folder, glob or URL")
parser.add_argument("--crs", help="of files that name none, such as EPSG:2193")
parser.add_argument("-o", "--output", type=Path, default=Path("raw_points"), help="the folder to write to")
args = parser.parse_args()
args.output.mkdir(parents=True, exist_ok=True)

points, forest = args.points, None
if points is None:
    forest, points = cs.synthetic.forest(120, roughness=0.1, glades=0.1), args.output / "scan.laz"
    forest.write_cloud(points)
    cloud = laspy.read(points)
    cloud.classification[:] = 1
    cloud.write(points)

# 1. Ground and noise.

copies = cs.classify(points, args.output / "classified", crs=args.crs, overwrite=True)

# 2. The DTM and the DSM, and everything that follows from them.

run = cs.run(cs.open_points(copies, crs=args.crs), args.output / "run", overwrite=True)
biomass = run.summary["biomass"]
print(f"{biomass['trees']:,} trees weigh {biomass['agb_mg']:,.0f} Mg, uncalibrated.")
print(f"The plain CHM would make it {biomass['agb_plain_mg']:,.0f} Mg.")

if forest is not None:
    found = cs.open_survey(args.output / "run/grid/dtm.tif").dtm
    ground_error = float(((cs.regrid(forest.dtm, found) - found) ** 2).mean() ** 0.5)
    print(f"The terrain is right to {ground_error:.2f} m.")
print(f"Open {args.output / 'run/report.html'} in a browser.")
