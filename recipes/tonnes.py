"""From a delivery, field plots and stands to a table of tonnes with their confidence intervals.

    python recipes/tonnes.py                  a synthetic forest
    python recipes/tonnes.py --dtm dtm/ --dsm dsm/ --plots plots.csv --stands stands.gpkg --exclude roads.gpkg

The plots are polygons, or centres with a column `radius`. Their column --target holds biomass, in Mg/ha
unless its name states another unit.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

import canopyslope as cs

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--dtm", help="the ground: a file, folder, glob or URL")
parser.add_argument("--dsm", help="the surface")
parser.add_argument("--plots", help="the field plots")
parser.add_argument("--target", default="agb", help="their column of biomass (default: agb)")
parser.add_argument("--stands", help="the polygons to report on")
parser.add_argument("--exclude", help="polygons of roads, villages and the like")
parser.add_argument("-o", "--output", type=Path, default=Path("tonnes"), help="the folder to write to")
args = parser.parse_args()
if any(own := [args.dtm, args.dsm, args.plots, args.stands]) and not all(own):
    parser.error("your own data needs --dtm, --dsm, --plots and --stands")

if args.dtm:
    survey, plots, stands = cs.open_survey(args.dtm, args.dsm), args.plots, args.stands
else:
    forest = cs.synthetic.forest(300, resolution=1.0, roughness=0.2, glades=0.3)
    rng = np.random.default_rng(0)
    survey = cs.open_survey(forest.dtm, forest.dsm)
    squares = forest.true_height.fillna(0).coarsen(x=20, y=20).mean().to_dataframe("height").reset_index()
    squares[args.target] = 4 * squares["height"] ** 1.3 * rng.gamma(100, 0.01, len(squares))
    plots = squares[["x", "y", args.target]].sample(40, random_state=0).assign(side=20)
    west, south, east, north = forest.dtm.rio.bounds()
    halves = [shapely.box(west, south, west + 140, north), shapely.box(west + 140, south, east, north)]
    stands = gpd.GeoDataFrame({"name": ["West", "East"]}, geometry=halves, crs=forest.dtm.rio.crs)

# 1. Corrected heights and trees, without what is no forest.

run = cs.run(survey, args.output, exclude=args.exclude, overwrite=True)

# 2. A small model from the plots. Its nested error is what to expect on a new plot.

summary = cs.calibrate(run, plots, target=args.target).summary
print(f"{summary['model']['formula']}, with a nested RMSE of {summary['nested_rmse']:.1f} Mg/ha.")
print(
    "The survey holds {total:,.0f} Mg ({total_ci_low:,.0f} to {total_ci_high:,.0f}).".format(
        **summary["survey"]
    )
)

# 3. Each stand.

table = cs.stands(run, stands)
columns = [table.columns[0], "area_ha", "total", "total_ci_low", "total_ci_high", "calibrated_co2e_mg"]
print(table[list(dict.fromkeys(columns))].round(1).to_string(index=False))
print(f"All columns are in {args.output / 'stands.csv'}, and the map is in {args.output / 'report.html'}.")
