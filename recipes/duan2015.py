"""Duan et al. (2015): measure each crown from the ground at its stem, and see what that changes in plots.

    python recipes/duan2015.py                                    a synthetic forest
    python recipes/duan2015.py --dtm dtm.tif --dsm dsm.tif [--plots plots.csv --field trees.csv --crowns crowns.gpkg]

REPRODUCED: Table 2, which is geometry.
ONLY COMPARED: p_k, mean_k and the models of Lorey's height. The paper's 41 plots in Guangdong are not public, and
another forest gives other figures. The paper corrects points; this corrects the cells of the CHM.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import canopyslope as cs

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--dtm", help="the ground: a file, folder, glob or URL")
parser.add_argument("--dsm", help="the surface")
parser.add_argument(
    "--crowns", help="crown polygons, as the paper drew them; by default they are found on the DSM"
)
parser.add_argument(
    "--plots", help="a table of the centres of square plots; by default 7 x 7 over the survey"
)
parser.add_argument("--side", type=float, default=30.0, help="of the plots, in m (default: 30)")
parser.add_argument("--field", help="field trees with x, y, height and dbh, for Lorey's height")
parser.add_argument("-o", "--output", type=Path, default=Path("duan2015"), help="the folder to write to")
args = parser.parse_args()
if (args.dtm or args.dsm or args.crowns or args.plots or args.field) and not (args.dtm and args.dsm):
    parser.error("your own data needs both --dtm and --dsm")
if args.field and not args.plots:
    parser.error("--field needs the --plots in which the trees were measured")
args.output.mkdir(parents=True, exist_ok=True)

# 1. Table 2: the error at the edge of a crown, which is the largest of any of its cells.

diameters, slopes = np.array([3, 5, 10, 15]), np.array([5, 10, 20, 30, 40, 50])
published = [
    [0.13, 0.26, 0.54, 0.86, 1.26, 1.79],
    [0.22, 0.44, 0.91, 1.44, 2.10, 2.97],
    [0.44, 0.88, 1.82, 2.88, 4.20, 5.96],
    [0.66, 1.32, 2.73, 4.33, 6.29, 8.94],
]
errors = cs.models.edge_error(slopes, diameters[:, None] / 2)
print("Reproduced: Table 2, the largest height error in m, by crown diameter and slope")
print(pd.DataFrame(errors, [f"{d} m" for d in diameters], [f"{s}°" for s in slopes]).round(2))
print(f"Largest difference from the published table: {abs(errors - published).max():.3f} m")

# 2. The correction. The preset measures each crown whole, from the ground under its centre of gravity.

field = args.field
if args.dtm:
    survey = cs.open_survey(args.dtm, args.dsm)
else:
    forest = cs.synthetic.forest(210, crown_radius=(2, 5), roughness=0.1, glades=0.05)
    survey = cs.open_survey(forest.dtm, forest.dsm)
    field = forest.trees[["x", "y", "height"]].assign(dbh=10 * forest.trees["crown_radius"])
layers = "default,chm_error"
run = cs.run(
    survey, args.output / "run", preset="duan2015", crowns=args.crowns, layers=layers, overwrite=True
)

x, y = survey.x.to_numpy(), survey.y.to_numpy()
middle = run.maps.sel(x=slice(x.mean() - 25, x.mean() + 25), y=slice(y.mean() + 25, y.mean() - 25)).compute()
figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
heights = {"vmin": 0, "vmax": float(middle["chm"].fillna(0).max())}
for ax, (name, title, style) in zip(
    axes,
    [
        ("chm", "Before", heights),
        ("chm_corrected", "After", heights),
        ("chm_error", "Before minus after", {"cmap": "RdBu_r", "center": 0}),
    ],
    strict=True,
):
    middle[name].plot.imshow(ax=ax, cbar_kwargs={"label": "m"}, **style)
    ax.set(title=title, aspect="equal", xticks=[], yticks=[], xlabel="", ylabel="")
figure.savefig(args.output / "correction.png", dpi=150)

# 3. Per plot: the share p_k of heights that change by more than k, and their mean change mean_k.

centres = args.plots
if not centres:
    east, north = np.meshgrid(np.linspace(x[0], x[-1], 15)[1::2], np.linspace(y[0], y[-1], 15)[1::2])
    centres = pd.DataFrame({"x": east.ravel(), "y": north.ravel()})
plots = cs.plots(run, centres, field, side=args.side)

changes = pd.DataFrame(plots.summary["differences"], dtype=float)
changes.insert(2, "paper_p_k", [0.200, 0.110, 0.042, 0.022, 0.011, 0.0035])
changes["paper_mean_k"] = [0.58, 0.72, 0.97, 1.11, 1.21, 1.28]
print(f"\nOnly compared: means over {plots.summary['plots']['with_canopy']} plots here, and 41 in the paper")
print(changes.round(3).to_string(index=False))

figure, ax = plt.subplots(layout="constrained")
for k in 0.3, 0.8, 1.5:
    ax.scatter(plots.table["mean_slope"], 100 * plots.table[f"p_{k}"], label=f"k = {k} m")
ax.set(xlabel="Slope of the plot (degrees)", ylabel="Heights that change by more than k (%)")
ax.legend()
figure.savefig(args.output / "shares.png", dpi=150)

# 4. Lorey's height from the deciles and the mean of the canopy's heights, before and after.

regression = plots.summary["regression"]
if regression is None:
    print("\nLorey's height needs --plots and --field.")
elif regression["skipped"]:
    print(f"\n{regression['skipped']}")
else:
    scores = {"r2": "R²", "rmse": "RMSE, m", "cv_r2": "cross-validated R²"}
    table = pd.DataFrame({stage: [regression[stage][key] for key in scores] for stage in ("before", "after")})
    table = table.assign(paper_before=[0.61, 2.24, 0.52], paper_after=[0.77, 1.86, 0.62])
    print("\nOnly compared: the stepwise regression of Lorey's height")
    print(table.set_axis(list(scores.values())).round(2))
    cs.figures.plot_heights(run).figure.savefig(args.output / "lorey.png", dpi=150)
print(f"\nThe figures, run/plots.csv and run/report.html are in {args.output}.")
