"""Alexander et al. (2018): how far slope moves treetops in a canopy height model, and how much it adds to them.

    python recipes/alexander2018.py                                 a synthetic forest
    python recipes/alexander2018.py --dtm dtm.tif --dsm dsm.tif     your survey

REPRODUCED: the cone and sphere models, which are geometry (the paper's Figs. 6 to 8).
ONLY COMPARED: the statistics of the trees. The paper's survey in Sumatra is not public, and another forest gives
other figures.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import canopyslope as cs

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--dtm", help="the ground: a file, folder, glob or URL")
parser.add_argument("--dsm", help="the surface")
parser.add_argument("-o", "--output", type=Path, default=Path("alexander2018"), help="the folder to write to")
args = parser.parse_args()
if bool(args.dtm) != bool(args.dsm):
    parser.error("give both --dtm and --dsm, or neither")
args.output.mkdir(parents=True, exist_ok=True)

# 1. The models. A cone's top jumps to its edge once the ground is steeper than its side; a sphere's slides.

print(f"{'Reproduced: DV in m':<40}{'here':>8}   published")
for case, dv, published in [
    ("cone, R = 2 m, 15° side, 75° slope", cs.models.cone(slope=75, radius=2, angle=15).dv, "almost 7"),
    ("cone, R = 12 m, 15° side, 75° slope", cs.models.cone(slope=75, radius=12, angle=15).dv, "over 40"),
    ("sphere, R = 3.5 m, 85° slope", cs.models.sphere(slope=85, radius=3.5).dv, "over 35"),
]:
    print(f"{case:<40}{dv:8.2f}   {published}")

figure, (curves, cones, spheres) = plt.subplots(3, 2, figsize=(10, 11), layout="constrained")
slopes = np.linspace(0, 75, 301)
crowns = {"Sphere": cs.models.sphere(slopes, 3.5), "Cone, ψ = 45°": cs.models.cone(slopes, 3.5, 45)}
for ax, name in zip(curves, ("dh", "dv"), strict=True):
    for label, displacement in crowns.items():
        ax.plot(slopes, getattr(displacement, name), label=label)
    ax.set(title="R = 3.5 m", xlabel="Slope θ (degrees)", ylabel=f"{name.upper()} (m)")
    ax.legend()

slope, angle = np.meshgrid(slopes, np.linspace(15, 75, 121))
for ax, radius in zip(cones, (2, 12), strict=True):
    surface = ax.contourf(slope, angle, cs.models.cone(slope, radius, angle).dv, 14, cmap="magma_r")
    figure.colorbar(surface, label="DV (m)")
    ax.set(title=f"Cones of R = {radius} m", xlabel="Slope θ (degrees)", ylabel="Crown angle ψ (degrees)")

slope, radius = np.meshgrid(slopes, np.linspace(2, 12, 101))
for ax, name in zip(spheres, ("dh", "dv"), strict=True):
    surface = ax.contourf(slope, radius, getattr(cs.models.sphere(slope, radius), name), 14, cmap="magma_r")
    figure.colorbar(surface, label=f"{name.upper()} (m)")
    ax.set(title="Spheres", xlabel="Slope θ (degrees)", ylabel="Crown radius R (m)")
figure.savefig(args.output / "models.png", dpi=150)

# 2. Tops on the DSM against tops on the CHM, in the paper's window of 15 m radius and above its 10 m.

if args.dtm:
    survey = cs.open_survey(args.dtm, args.dsm)
else:
    forest = cs.synthetic.forest(1000, resolution=1.0, crown_radius=(5, 12), roughness=0.2)
    survey = cs.open_survey(forest.dtm, forest.dsm)
run = cs.run(survey, args.output / "run", preset="alexander2018", overwrite=True)

# The paper keeps only the trees that have a top on both surfaces.
paired = run.summary["statistics"]["paired"]
print(f"\n{'Only compared':<40}{'here':>8}{'Sumatra':>12}")
print(f"{'paired trees':<40}{paired['trees']:8,}{11_442:12,}")
for name, here, published in [
    ("mean height on the DSM, m", paired["height"]["mean"], 31.39),
    ("mean height on the CHM, m", paired["height_chm"]["mean"], 31.86),
    ("mean DH, m", paired["dh"]["mean"], 1.46),
    ("standard deviation of DH, m", paired["dh"]["std"], 1.84),
    ("share with DH = 0", paired["undisplaced_share"], 0.44),
    ("mean DV, m", paired["dv"]["mean"], 0.47),
    ("standard deviation of DV, m", paired["dv"]["std"], 0.87),
    ("largest DV, m", paired["dv"]["max"], 16.6),
    ("r of DH and slope", paired["correlation"]["dh_slope"], 0.47),
    ("r of DV and slope", paired["correlation"]["dv_slope"], 0.54),
    ("r of DH and DV", paired["correlation"]["dh_dv"], 0.74),
]:
    print(f"{name:<40}{np.float64(here):8.2f}{published:12.2f}")  # what too few trees cannot tell is nan
print(f"{'p of the paired t-test of the heights':<40}{np.float64(paired['t_test']['p']):8.1g}{'< 0.001':>12}")

if paired["trees"]:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    figure.suptitle("All measured trees, also those that the paper's pairing loses")
    cs.figures.dh_against_slope(run, left)
    cs.figures.dv_against_slope(run, right)
    figure.savefig(args.output / "displacements.png", dpi=150)
print(f"\nThe figures and run/report.html are in {args.output}.")
