"""Draws the pictures of the manual from the real surveys in $CANOPYSLOPE_DATA: python ci/pictures.py"""

import contextlib
import os
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Arc
from PIL import Image
from tutorial import PAGE, RESULT, steps

import canopyslope as cs
from canopyslope.report.colours import CHM, GREY, INK, TRUE

HERE = Path(__file__).resolve().parents[1] / "docs/images"
WELLINGTON = Path(os.environ["CANOPYSLOPE_DATA"], "wellington").resolve()
SLOPE, RADIUS, HEIGHT = 45.0, 5.0, 15.0


def save(figure, name, dpi=150):
    figure.savefig(HERE / name, dpi=dpi, bbox_inches="tight", pad_inches=0.15)
    # A palette makes the file a third of the size.
    with Image.open(HERE / name) as image:
        small = image.convert("RGB").quantize(
            256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE
        )
    small.save(HERE / name, optimize=True)


def tutorial():
    """Its pictures and printed results, and the README's picture of the same forest."""
    printed = []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for number, (figure, text) in enumerate(steps(WELLINGTON / "dtm.tif", WELLINGTON / "dsm.tif"), 1):
            save(figure, f"tutorial-{number}.png", dpi=100)
            printed += [text] if text else []
        overview(cs.open_run("wellington"))
    PAGE.write_text(RESULT.sub(lambda _: printed.pop(0), PAGE.read_text("utf-8")), "utf-8")


def overview(run):
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5.4), layout="constrained")
    cs.figures.close_up(run, left)
    cs.figures.cross_section(run, right)
    left.set_title("A canopy height model moves treetops downhill")
    right.set_title("and makes the trees too tall")
    save(figure, "overview.png")


def effect():
    figure, (before, after) = plt.subplots(1, 2, figsize=(10, 5.2), sharey=True, layout="constrained")
    tan, (dh, dv) = np.tan(np.radians(SLOPE)), cs.models.sphere(SLOPE, RADIUS)
    around, across, centre = np.linspace(0, 2 * np.pi, 361), np.array([-6.5, 8.0]), HEIGHT - RADIUS
    x, y = RADIUS * np.cos(around), centre + RADIUS * np.sin(around)
    shoulder = centre + np.sqrt(RADIUS**2 - dh**2)

    # The right panel is the left one with the ground subtracted, which lifts every point by x·tan θ.
    for ax, lift, title in (before, 0, "A crown on a slope"), (after, tan, "After subtracting the ground"):
        ax.fill_between(across, -8, (lift - tan) * across, color="#ddd5c6", linewidth=0)
        ax.fill(x, y + lift * x, facecolor="#e3edda", edgecolor=CHM if lift else TRUE, linewidth=2)
        ax.plot([0, 0], [0, centre - RADIUS], color="#8a7b63", linewidth=5, solid_capstyle="butt", zorder=0)
        ax.plot([dh, dh], np.array([-tan * dh, shoulder]) + lift * dh, "--", color=CHM, linewidth=1.2)
        ax.scatter([0, dh], [HEIGHT, shoulder + lift * dh], 70, [TRUE, CHM], edgecolors="white", zorder=5)
        ax.text(-0.5, HEIGHT + 0.6, "apex", color=TRUE, ha="right")
        ax.set(title=title, xlim=(-8, 17), ylim=(-8, 21), aspect="equal")
        ax.set_axis_off()
        ax.title.set_x(0.35)

    def measure(ax, start, end):
        style = {"arrowstyle": "<->", "color": INK, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", start, end, arrowprops=style)

    measure(before, (0, centre), (-RADIUS, centre))
    before.text(-RADIUS / 2, centre + 0.4, "R", ha="center")
    before.plot([0, -6], [0, 0], color=INK, linewidth=0.8)
    before.add_patch(Arc((0, 0), 8, 8, theta1=180 - SLOPE, theta2=180, color=INK))
    before.text(-2.8, 0.6, "θ", ha="center")
    before.text(dh + 0.8, 0.5, "The downhill side\nis measured from\nlower ground", color=CHM, va="center")

    top = HEIGHT + dv
    after.plot(x, y, ":", color=TRUE, linewidth=1.2)
    for xs, ys in (
        ([0, 0], [HEIGHT, top + 2]),
        ([dh, dh], [top, top + 2]),
        ([0, 7], [HEIGHT] * 2),
        ([dh, 7], [top] * 2),
    ):
        after.plot(xs, ys, color=GREY, linewidth=0.8)
    measure(after, (0, top + 1.4), (dh, top + 1.4))
    measure(after, (6.4, HEIGHT), (6.4, top))
    after.text(dh / 2, top + 2.5, "DH = R·sin θ", ha="center")
    after.text(7.3, HEIGHT + dv / 2, "DV = R·(sec θ − 1)", va="center")
    save(figure, "effect.png")


if __name__ == "__main__":
    plt.rcParams |= {"font.size": 11.5, "axes.titlesize": 12, "axes.titleweight": "bold", "text.color": INK}
    tutorial()
    effect()
