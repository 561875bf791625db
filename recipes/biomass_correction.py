"""From the error maps to a corrected biomass map.

    python recipes/biomass_correction.py                                two synthetic forests
    python recipes/biomass_correction.py --dtm dtm.tif --dsm dsm.tif    your survey
    python recipes/biomass_correction.py --dtm dtm.tif --dsm dsm.tif --biomass agb.tif --biomass-dtm region.tif

Where there is a DSM, a run gives the corrected biomass at once. From that it can also learn how the bias grows with
slope and height, and take it out of a map of similar forest for which there is only a DTM.

The map is in Mg/ha, and is taken to be summed from single trees on a CHM. One made from the mean canopy height has
less of this bias: give `apply` the keyword made_from="height".
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import canopyslope as cs

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--dtm", help="the survey's ground: a file, folder, glob or URL")
parser.add_argument("--dsm", help="the survey's surface")
parser.add_argument("--biomass", help="another biomass map to correct")
parser.add_argument("--biomass-dtm", help="the ground under that map; by default --dtm")
parser.add_argument(
    "--cell", type=float, default=30.0, help="of the survey's biomass map, in m (default: 30)"
)
parser.add_argument(
    "-o", "--output", type=Path, default=Path("biomass_correction"), help="the folder to write to"
)
args = parser.parse_args()
if (args.dtm or args.dsm or args.biomass) and not (args.dtm and args.dsm):
    parser.error("your own data needs both --dtm and --dsm")
args.output.mkdir(parents=True, exist_ok=True)

# 1. The survey's own biomass, from the true trees and from those of the plain CHM.

if args.dtm:
    survey = cs.open_survey(args.dtm, args.dsm)
else:
    forest = cs.synthetic.forest(360, resolution=1.0, roughness=0.1, glades=0.1)
    survey = cs.open_survey(forest.dtm, forest.dsm)
run = cs.run(survey, args.output / "run", biomass_cell=args.cell, overwrite=True)
total = run.summary["biomass"]
print(f"The survey holds {total['agb_mg']:,.0f} Mg. The CHM makes it {total['agb_plain_mg']:,.0f} Mg.")
print("The band agb of run/biomass.tif is its corrected map.")

# 2. The bias as a function of slope and height, scored on blocks of cells that the fit has not seen.

model = cs.BiasModel.fit(run)
model.save(args.output / "bias_model.json")
print(f"\n{'Cross-validated error, Mg/ha':<32}{'mean':>8}{'RMSE':>8}")
for name in "uncorrected", "constant", "model_without_height", "model":
    print(f"{name:<32}{model.scores[name]['mean_error']:+8.2f}{model.scores[name]['rmse']:8.2f}")

# 3. Another map. The synthetic one is of a second forest, whose own run tells what the answer should be.

if args.dtm:
    biomass, ground, truth = args.biomass, args.biomass_dtm or args.dtm, None
else:
    other = cs.synthetic.forest(300, resolution=1.0, roughness=0.1, glades=0.1, seed=1)
    other_survey = cs.open_survey(other.dtm, other.dsm)
    known = cs.run(other_survey, args.output / "other", biomass_cell=args.cell, overwrite=True).biomass
    biomass, ground, truth = known["agb_plain"], other.dtm, known["agb"]

if biomass is not None:
    corrected = model.apply(biomass, ground)
    cs.to_cog(corrected[["agb", "agb_bias", "relative_bias"]], args.output / "corrected.tif", overwrite=True)
    print("\nMean of the other map, Mg/ha")
    print(f"{'before':<32}{float((corrected['agb'] + corrected['agb_bias']).mean()):8.1f}")
    print(f"{'after':<32}{float(corrected['agb'].mean()):8.1f}")
    if truth is not None:
        print(f"{'from its true heights':<32}{np.nanmean(truth):8.1f}")

    figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    titles = {"mean_slope": "Slope (degrees)", "agb_bias": "Bias (Mg/ha)", "agb": "Corrected biomass (Mg/ha)"}
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        corrected[name].plot.imshow(ax=ax, cbar_kwargs={"label": ""})
        ax.set(title=title, aspect="equal", xticks=[], yticks=[], xlabel="", ylabel="")
    figure.savefig(args.output / "corrected.png", dpi=150)
print(f"\nThe results are in {args.output}.")
