"""A tiled survey on a Dask cluster, written as Zarr and as cloud-optimised GeoTIFFs.

    python recipes/cluster_survey.py                        synthetic tiles, on two local worker processes
    python recipes/cluster_survey.py --dtm "dtm/*.tif" --dsm "dsm/*.tif" --scheduler tcp://host:8786 -o s3://bucket/run

Every worker must see the tiles and the output under the same names. If the run is cut short, the same command
carries on where it stopped.
"""

import argparse
from itertools import product
from pathlib import Path

from distributed import Client

import canopyslope as cs

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--dtm", help="the tiles of the ground: a folder, glob or URL")
parser.add_argument("--dsm", help="the tiles of the surface")
parser.add_argument("--scheduler", help="the address of a running cluster; by default a local one is started")
parser.add_argument("--workers", type=int, default=2, help="processes of the local cluster (default: 2)")
parser.add_argument("-o", "--output", default="cluster_survey", help="the folder or URL to write to")

# Local workers import this file, and must not start a cluster of their own.
if __name__ == "__main__":
    args = parser.parse_args()
    if bool(args.dtm) != bool(args.dsm):
        parser.error("give both --dtm and --dsm, or neither")
    if not args.dtm and "://" in args.output:
        parser.error("the synthetic tiles need a local --output")

    # 1. The tiles. Opening them reads only their headers, and joins them into one lazy grid.

    if args.dtm:
        survey = cs.open_survey(args.dtm, args.dsm)
    else:
        forest, tiles = cs.synthetic.forest(600, resolution=1.0, roughness=0.1), Path(args.output) / "tiles"
        for name, row, col in product(("dtm", "dsm"), (0, 300), (0, 300)):
            if not (path := tiles / name / f"{row}_{col}.tif").exists():
                cs.to_cog(getattr(forest, name)[row : row + 300, col : col + 300], path)
        # A small survey gets small chunks, so that both workers have work. Chunks change no result.
        survey = cs.open_survey(tiles / "dtm", tiles / "dsm", chunk_size=256)
    print(
        f"{survey.attrs['inputs']['dsm']['files']} tiles, {survey.sizes['x']:,} x {survey.sizes['y']:,} cells"
    )

    # 2. The run. As everywhere in Dask, the active client does the work.

    local = {"n_workers": args.workers, "threads_per_worker": 1, "dashboard_address": None}
    with Client(args.scheduler) if args.scheduler else Client(**local):
        run = cs.run(survey, f"{args.output}/run", format=["zarr", "cog"])

        # 3. The maps stay lazy, so the same cluster can answer further questions of them.

        too_tall = float((run.maps["dv_expected"] > 1).sum())

    cell = run.summary["grid"]["cell_size"]
    print(f"{run.summary['counts']['trees']:,} trees on {run.summary['grid']['valid_hectares']:,.1f} ha")
    print(
        f"Crowns that are expected to be over 1 m too tall cover {too_tall * cell['x'] * cell['y'] / 1e4:,.1f} ha"
    )
    print("maps.zarr, cog/, trees.parquet and report.html are in the folder run of the output.")
