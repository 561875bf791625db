"""Fit your own slope-aware biomass model with scikit-learn, score it by spatial blocks, and map it.

    python recipes/biomass_model.py                  a synthetic forest, whose true biomass is known
    python recipes/biomass_model.py --dtm dtm/ --dsm dsm/ --at gedi.parquet --target agbd --like sentinel.tif

The footprints are polygons, or points with --radius. Their column --target holds biomass in Mg/ha.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import canopyslope as cs

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--dtm", help="the ground: a file, folder, glob or URL")
parser.add_argument("--dsm", help="the surface")
parser.add_argument("--at", help="field plots or GEDI footprints")
parser.add_argument("--target", default="agb", help="their column of biomass (default: agb)")
parser.add_argument("--radius", type=float, default=12.5, help="of points, in metres (default: 12.5)")
parser.add_argument(
    "--like", help="a raster on whose grid to map; its cells should be about a footprint wide"
)
parser.add_argument("-o", "--output", type=Path, default=Path("biomass_model"), help="the folder to write to")
args = parser.parse_args()
if any(own := [args.dtm, args.dsm, args.at, args.like]) and not all(own):
    parser.error("your own data needs --dtm, --dsm, --at and --like")

if args.dtm:
    survey, at, like = cs.open_survey(args.dtm, args.dsm), args.at, args.like
else:
    forest = cs.synthetic.forest(400, resolution=1.0, roughness=0.2, glades=0.3)
    survey = cs.open_survey(forest.dtm, forest.dsm)
    trees = forest.trees.assign(agb=0.016 * (forest.trees.height * 2 * forest.trees.crown_radius) ** 2 / 1000)
    like = forest.dtm.coarsen(x=25, y=25).mean()
    at = like.to_dataframe().reset_index()[["x", "y"]]
    near = (
        np.hypot(at.x.values[:, None] - trees.x.values, at.y.values[:, None] - trees.y.values) < args.radius
    )
    at[args.target] = near @ trees.agb.values / (np.pi * args.radius**2 / 10_000)

# 1. The predictors at the footprints that the survey covers.

run = cs.run(survey, args.output / "run", overwrite=True)
table = cs.predictors(run, at=at, radius=args.radius)
table = table[(table.surveyed_fraction > 0.9) & (table[args.target] >= 0)].dropna(subset="mean_slope")

# 2. Power laws, scored on blocks that they have not seen. Neighbours are alike, so random folds would flatter them.

CANDIDATES = {
    "plain heights": ["tch", "p95", "cover"],
    "plain heights and slope": ["tch", "p95", "cover", "area_factor", "dv_expected"],
    "corrected heights and trees": ["tch_corrected", "p95_corrected", "cover_corrected", "agb_mg_ha"],
}
logarithm = FunctionTransformer(lambda terms: np.log1p(np.maximum(terms, 0)))
model = make_pipeline(logarithm, StandardScaler(), PoissonRegressor(alpha=0.01, max_iter=1000))
centres = table.to_crs(run.crs).centroid if run.crs else table.centroid
blocks = 5 * pd.cut(centres.x, 5, labels=False) + pd.cut(centres.y, 5, labels=False)
observed, steep = table[args.target].to_numpy(float), table.mean_slope > table.mean_slope.median()

scores = pd.DataFrame(columns=["RMSE", "bias, gentler half", "bias, steeper half"], dtype=float)
for name, terms in CANDIDATES.items():
    folds = GroupKFold(min(5, blocks.nunique()))
    error = (
        cross_val_predict(model, table[terms].to_numpy(float), observed, groups=blocks, cv=folds) - observed
    )
    scores.loc[name] = np.sqrt(np.mean(error**2)), error[~steep].mean(), error[steep].mean()
print(f"In Mg/ha, on {len(table)} footprints in {blocks.nunique()} blocks:\n{scores.round(1)}")

# 3. The best of them on the grid, a chunk at a time.

terms = CANDIDATES[scores.RMSE.idxmin()]
model.fit(table[terms].to_numpy(float), observed)


def predict(*layers):
    cells = np.stack(layers, axis=-1)
    known, biomass = np.isfinite(cells).all(axis=-1), np.full(layers[0].shape, np.nan, "float32")
    if known.any():
        biomass[known] = model.predict(cells[known])
    return biomass


grid = cs.predictors(run, like=like)
biomass = xr.apply_ufunc(
    predict, *(grid[term] for term in terms), dask="parallelized", output_dtypes=["float32"]
)
biomass = biomass.where(grid.surveyed_fraction > 0.9).rename("agb")
biomass.attrs = {"units": "Mg/ha", "long_name": "Biomass"}
cs.to_cog(biomass, args.output / "biomass.tif", overwrite=True)
print(f"The model of {scores.RMSE.idxmin()} is mapped in {args.output / 'biomass.tif'}.")
