"""Khosravipour et al. (2015): slope moves the tops of round crowns, and leaves those of pointed ones.

    python recipes/khosravipour2015.py                                      a synthetic scan
    python recipes/khosravipour2015.py --points scan.laz [--field trees.csv]     your classified points

REPRODUCED: the sphere model (the paper's Fig. 2), and the method: pit-free surfaces on 0.15 m cells and the
morphological detector. Cells that small need a dense scan; the paper's had 160 points per m².
ONLY COMPARED: its Tables 2 and 3, whose data from the French Alps is not public. The paper tells crowns apart by
species, round Scots pines and pointed mountain pines. Here each crown's own fitted profile tells.

Needs the extra for points: pip install "canopyslope[points]"
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import canopyslope as cs

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--points", help="classified LAS or LAZ: a file, folder, glob or URL")
parser.add_argument("--field", help="field trees with x, y and crown_width")
parser.add_argument(
    "-o", "--output", type=Path, default=Path("khosravipour2015"), help="the folder to write to"
)
args = parser.parse_args()
if args.field and not args.points:
    parser.error("--field needs --points")
args.output.mkdir(parents=True, exist_ok=True)

points, field = args.points, args.field
if not points:
    forest = cs.synthetic.forest(60, resolution=0.15, shapes=["sphere", "cone"], crown_radius=(1.5, 3.0))
    points = args.output / "synthetic.laz"
    forest.write_cloud(points, density=40, deep_share=0.05)
    visible = forest.trees[forest.trees["visible"]]
    field = visible[["x", "y"]].assign(crown_width=2 * visible["crown_radius"])

# 1. Pit-free surfaces, and the morphological detector on both the DSM and the CHM.

survey = cs.open_points(points, preset="khosravipour2015")
run = cs.run(survey, args.output / "run", preset="khosravipour2015", overwrite=True)

# Pulses that go deep into a crown leave pits among the highest returns.
x, y = float(survey.x.mean()), float(survey.y.mean())
figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
for ax, (method, title) in zip(axes, {"max": "Highest returns", "pitfree": "Pit-free"}.items(), strict=True):
    patch = cs.open_points(points, resolution=0.15, dsm_method=method, bounds=(x - 8, y - 8, x + 8, y + 8))
    patch = patch.compute()
    (patch.dsm - patch.dtm).plot.imshow(ax=ax, vmin=0, cbar_kwargs={"label": "Canopy height (m)"})
    ax.set(title=title, aspect="equal", xticks=[], yticks=[], xlabel="", ylabel="")
figure.savefig(args.output / "surfaces.png", dpi=150)

# 2. Detection against field crowns (Table 2). The detector takes every bump of a crown for a top, so its commissions
# depend much on the scan. For an inventory, the default detector is the better choice.

if field is not None:
    rules = cs.validate(run, field).summary["rules"]
    if "crown" not in rules:
        parser.error("the paper's rule needs crown widths, and --field has none")
    print(f"\n{'Only compared: % of the field trees':<38}{'correct':>9}{'omitted':>9}{'committed':>11}")
    for surface, detector, published in [
        ("DSM", "apex", (83.4, 16.5, 4.8)),
        ("CHM", "chm", (82.1, 17.8, 6.0)),
    ]:
        score = rules["crown"]["overall"][detector]
        here = [
            100 * score[outcome] / score["field_trees"] for outcome in ("correct", "omitted", "committed")
        ]
        for source, shares in ("here", here), ("published", published):
            print(f"{f'{surface}, {source}':<38}{shares[0]:9.1f}{shares[1]:9.1f}{shares[2]:11.1f}")

# 3. Displacement by slope class and crown shape (Table 3).

trees = run.read_trees().dropna(subset=["dv", "mean_slope", "profile_gradient"]).query("not outlier")
# A crown's fitted drop is a·d + k·d². A cone has only the first term, and a dome only the second.
pointed = trees["profile_gradient"] > trees["profile_curvature"] * trees["crown_radius"]
trees["crown"] = np.where(pointed, "pointed", "round")
trees["slope"] = pd.cut(
    trees["mean_slope"], [0, 15, 30, 45, 90], right=False, labels=["0-15", "15-30", "30-45", "45-90"]
)
# Tops nearer than the range of the surface's semivariogram count as the same place.
same_place = run.summary["statistics"]["undisplaced_within"]
trees["moved"] = (trees["dh"] > 0) & (trees["dh"] >= same_place)
trees["sphere_dh"], trees["sphere_dv"] = cs.models.sphere(trees["mean_slope"], trees["crown_radius"])

groups = trees.groupby(["crown", "slope"], observed=True)
table = pd.DataFrame({"trees": groups.size(), "moved_%": 100 * groups["moved"].mean()})
moved = trees[trees["moved"]].groupby(["crown", "slope"], observed=True)
table = table.join(moved[["dh", "dv", "sphere_dh", "sphere_dv"]].mean()).reset_index()
published = pd.DataFrame(
    [
        ("round", "0-15", 2.2, 0.42, 0.10),
        ("round", "15-30", 11.2, 0.74, 0.16),
        ("round", "30-45", 46.6, 1.39, 0.97),
        ("pointed", "0-15", 0.0, np.nan, np.nan),
        ("pointed", "15-30", 2.6, 0.73, 0.10),
        ("pointed", "30-45", 0.0, np.nan, np.nan),
    ],
    columns=["crown", "slope", "paper_moved_%", "paper_dh", "paper_dv"],
)
table = table.merge(published, how="left")
table.to_csv(args.output / "displacement.csv", index=False)
print(
    f"\nOnly compared: mean DH and DV in m of the tops that moved {same_place:.2f} m or more (paper: 0.35 m)"
)
print(table.to_string(index=False, float_format="{:.2f}".format, na_rep="-"))

# 4. Against the sphere model. Both errors grow in step with the radius, so one curve serves all crowns.

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
slopes = np.linspace(0, 60, 121)
for ax, name in zip(axes, ("dh", "dv"), strict=True):
    for crown, group in trees.groupby("crown"):
        ax.scatter(group["mean_slope"], group[name] / group["crown_radius"], 12, alpha=0.6, label=crown)
    ax.plot(slopes, getattr(cs.models.sphere(slopes, radius=1), name), "k", label="sphere model")
    ax.set(xlabel="Slope (degrees)", ylabel=f"{name.upper()} / crown radius", ylim=(-0.1, 1.5))
    ax.legend()
figure.savefig(args.output / "displacement.png", dpi=150)
print(f"\nThe figures, displacement.csv and run/report.html are in {args.output}.")
