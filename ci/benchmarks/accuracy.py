"""The figures of docs/accuracy.md.

python ci/benchmarks/accuracy.py [whole_real_trees] [crownwise] [planted_canopies] [synthetic_stands] ...
"""

import logging
import sys
import tempfile

import numpy as np
import pandas as pd
import planted
import real_trees
import whole_trees
from mirrored import DATA
from scipy.spatial import KDTree

import canopyslope as cs
from canopyslope.methods.field import matching


def site(name):
    return cs.open_survey(DATA / name / "dtm.tif", DATA / name / "dsm.tif")


def whole_real_trees(slopes=(20, 35, 45), cell=None, **settings):
    with tempfile.TemporaryDirectory() as folder:
        scores = {  # facing another way than in the fit
            name: whole_trees.against_level(forest, folder, slopes, 310, **settings)
            for name, forest in whole_trees.forests(cell=cell).items()
        }
    print("Whole trees against level ground, in per cent; `left` is a share of the CHM's error")
    print(pd.concat(scores).swaplevel().sort_index().round(2).to_string())


def coarse_cells():
    whole_real_trees([35], cell=2.0)


def crownwise():
    whole_real_trees([35], correction="crownwise")


def synthetic_stands():
    print(
        "Closed stands at 42°, window 3: found, real, height bias, that of CHM tops, error left, and by crownwise"
    )
    for shapes in ["sphere"], ["flattened"], ["cone"], ["sphere", "flattened", "cone"]:
        forest = cs.synthetic.forest(300, 0.5, slope=42, shapes=shapes)
        survey = cs.open_survey(forest.dtm, forest.dsm)
        trees = cs.find_trees(survey, window_radius=3)
        distance, nearest = KDTree(forest.trees[["x", "y"]]).query(trees[["x", "y"]])
        found = KDTree(trees[["x", "y"]]).query(forest.trees[["x", "y"]])[0] <= 1
        bias = trees[["height", "height_chm"]].sub(forest.trees.height.values[nearest], axis=0).mean()
        plain, blended, whole = (
            float(
                abs(cs.error_maps(survey, window_radius=3, correction=way)[layer] - forest.true_height).mean()
            )
            for layer, way in (("chm", None), ("chm_corrected", "blended"), ("chm_corrected", "crownwise"))
        )
        print(
            f"  {'+'.join(shapes):<22}{found.mean():7.1%}{np.mean(distance <= 1):8.1%}{bias.height:+7.2f}"
            f"{bias.height_chm:+7.2f}  {blended / plain:.3f}  {whole / plain:.3f}"
        )


def expected_error():
    print("Predicted minus measured DV of the paired trees: bias and RMSE")
    for name, radius, min_height in (
        ("wellington", 5, 10),
        ("wellington", 2.5, 10),
        ("wellington", "auto", 5),
        ("chablais", 2.5, 5),
        ("chablais", "auto", 5),
    ):
        trees = cs.find_trees(site(name), window_radius=radius, min_height=min_height).query(
            "status == 'paired'"
        )
        errors = trees[["dv_sphere", "dv_cone", "dv_expected"]].sub(trees.dv, axis=0)
        scores = ", ".join(
            f"{model} {e.mean():+.2f} {np.sqrt((e**2).mean()):.2f}" for model, e in errors.items()
        )
        print(
            f"  {name} {radius}: {len(trees)} trees, DV {trees.dv.mean():.2f} ± {trees.dv.std():.2f}; {scores}"
        )


def planted_canopies():
    sites = planted.canopies()
    with tempfile.TemporaryDirectory() as folder:
        rows = {
            (degrees, cut, name): planted.against_level(canopy, degrees, cut, folder)
            for degrees, cut in ((20, "usual"), *((35, cut) for cut in planted.CUTS), (45, "usual"))
            for name, canopy in sites.items()
        }
        table = pd.DataFrame(rows).T.round(3)
        print("Planted canopies against level ground, in per cent; `left` is a share of the CHM's error")
        print(table.loc[35].to_string(), table.groupby(level=[0, 1]).mean().round(3).to_string(), sep="\n")
        print("The worst site", table.abs().groupby(level=0).max().to_string(), sep="\n")
    with tempfile.TemporaryDirectory() as folder:
        left = {name: planted.bias_left(sites[name], folder) for name in ("Nouragues", "bc 1", "bc 2")}
        print(
            "Share of the bias that BiasModel leaves on the unseen half of a hill:",
            pd.Series(left).round(2).to_dict(),
        )


def field_trees():
    counts = {
        plot.name: real_trees.box_counts(plot, cs.error_maps(real_trees.neon_survey(plot)).crown_id.compute())
        for plot in real_trees.neon_plots()
    }
    for site in "MLBS", "OSBS", "TEAK", "":
        print(
            f"NEON {site or 'all'}: box F {real_trees.box_f(v for k, v in counts.items() if k.startswith(site)):.3f}"
        )
    print(f"  {sum(counts.values())[3]} crowns are in several pieces")
    vercors = real_trees.vercors_matches()
    steep = vercors[vercors.slope >= 30]
    for name, matches in (
        ("Vercors", vercors),
        ("from 30°", steep),
        ("Chablais", real_trees.chablais_matches()),
    ):
        print(
            f"{name}: F {{f_score:.3f}}, height RMSE {{height_rmse:.2f}} m".format(**matching.score(matches))
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # that the level ground is level
    of_real_data = [whole_real_trees, coarse_cells, crownwise, planted_canopies, expected_error, field_trees]
    parts = [*(of_real_data if DATA.is_dir() else []), synthetic_stands]
    for part in parts:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
