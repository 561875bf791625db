"""The figures of docs/accuracy.md.

python ci/benchmarks/accuracy.py
"""

import tempfile

import numpy as np
from mirrored import DATA
from scipy.spatial import KDTree

import canopyslope as cs


def site(name):
    return cs.open_survey(DATA / name / "dtm.tif", DATA / name / "dsm.tif")


def synthetic_stands():
    print(
        "Closed stands at 42°, window 3: found, real, height bias, that of CHM tops, error left in the canopy"
    )
    for shapes in ["sphere"], ["flattened"], ["cone"], ["sphere", "flattened", "cone"]:
        forest = cs.synthetic.forest(300, 0.5, slope=42, shapes=shapes)
        survey = cs.open_survey(forest.dtm, forest.dsm)
        trees = cs.find_trees(survey, window_radius=3)
        distance, nearest = KDTree(forest.trees[["x", "y"]]).query(trees[["x", "y"]])
        found = KDTree(trees[["x", "y"]]).query(forest.trees[["x", "y"]])[0] <= 1
        bias = trees[["height", "height_chm"]].sub(forest.trees.height.values[nearest], axis=0).mean()
        maps = cs.error_maps(survey, window_radius=3)[["chm", "chm_corrected"]].compute()
        error = abs(maps - forest.true_height).mean()
        print(
            f"  {'+'.join(shapes):<22}{found.mean():7.1%}{np.mean(distance <= 1):8.1%}{bias.height:+7.2f}"
            f"{bias.height_chm:+7.2f}  {error.chm_corrected:.3f} of {error.chm:.2f} m"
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


def field_trees():
    print("Chablais by Monnet's rule: correct, committed, F, height RMSE; and Wellington's trees a hectare")
    for radius in "auto", 1.5, "1+0.03*h":
        with tempfile.TemporaryDirectory() as folder:
            run = cs.run(site("chablais"), folder, window_radius=radius, quiet=True)
            scores = cs.validate(run, DATA / "chablais/field_trees.csv").summary["rules"]["height"]["overall"]
        apexes = cs.find_trees(site("wellington"), window_radius=radius).query("status != 'unresolved'")
        sides = [
            f"{k} {s['correct']} {s['committed']} {s['f_score']:.3f} {s['height_rmse']:.2f}"
            for k, s in scores.items()
        ]
        print(f"  {radius}: {', '.join(sides)}; {len(apexes) / 5.421:.0f}")


if __name__ == "__main__":
    synthetic_stands()
    if DATA.is_dir():
        expected_error()
        field_trees()
