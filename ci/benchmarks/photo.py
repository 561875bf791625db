"""Crowns from an orthophoto: against drawn boxes, with each site left out of the choice of constants, or timed.

python ci/benchmarks/photo.py accuracy|constants
python ci/benchmarks/photo.py speed [SQUARE_KM]
"""

import itertools
import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
import real_trees
import rioxarray
from measure import measure
from rasterio.windows import Window

import canopyslope as cs
from canopyslope.engine.patches.maps import lazy_layers
from canopyslope.methods.crowns import orthophoto
from canopyslope.settings import Settings
from canopyslope.workflows.study import inputs

SITES = "MLBS", "OSBS", "TEAK"
DECODE = "import rasterio, sys; f = rasterio.open(sys.argv[1]); [f.read(window=w).sum() for _, w in f.block_windows()]"


def image(plot, east=0.0, north=0.0, brightness=1.0):
    photo = rioxarray.open_rasterio(plot / "rgb.tif").load()
    photo = photo.copy(data=(photo.values * brightness).astype(photo.dtype))
    return photo.assign_coords(x=photo.x + east, y=photo.y + north)


def by_site(counts):
    return {site: sum(own for plot, own in counts.items() if plot.name.startswith(site)) for site in SITES}


def show(title, sites, more=""):
    scores = [real_trees.box_f(sites.values()), *(real_trees.box_f([own]) for own in sites.values())]
    print(f"{title:<22}" + "".join(f"{score:7.3f}" for score in scores), more)


def accuracy():
    surveys = {plot: real_trees.neon_survey(plot) for plot in real_trees.neon_plots()}
    ways = {
        "LiDAR alone": lambda plot: {},
        "with the orthophoto": lambda plot: {"ortho": plot / "rgb.tif"},
        "shifted by 1.5 m": lambda plot: {"ortho": image(plot, 1.2, -0.9)},
        "half as bright": lambda plot: {"ortho": image(plot, brightness=0.5)},
        "by segments": lambda plot: {"ortho": plot / "rgb.tif", "ortho_method": "segments"},
        "the drawn boxes": lambda plot: {"crowns": plot / "boxes.csv"},
    }
    print(f"{'Box F':<22}{'all':>7}" + "".join(f"{site:>7}" for site in SITES), "tonnes")
    for title, options in ways.items():
        counts, tonnes = {}, 0
        for plot, survey in surveys.items():
            crowns = cs.error_maps(survey, layers="crown_id", **options(plot)).crown_id.compute()
            counts[plot] = real_trees.box_counts(plot, crowns)
            tonnes += cs.find_trees(survey, **options(plot)).agb.sum() / 1000
        show(title, by_site(counts), f"{tonnes:6.0f}")


def constants():
    studies, scores = {}, {}
    for plot in real_trees.neon_plots():
        study = inputs.open_study(real_trees.neon_survey(plot), Settings(ortho=image(plot)), None)
        studies[plot] = inputs.fitted(study)
    for choice in itertools.product((1, 2, 4), (6, 12), (8, 12), ((1, 0.1), (2.5, 0.15))):
        orthophoto.TOPS, orthophoto.BORDERS, orthophoto.BASE, orthophoto.LEAST_LIT = choice
        crowns = {
            plot: lazy_layers(study, ["crown_id"]).crown_id.compute() for plot, study in studies.items()
        }
        scores[choice] = by_site({plot: real_trees.box_counts(plot, ids) for plot, ids in crowns.items()})
    unseen = {}
    for site in SITES:
        best = max(scores, key=lambda c: real_trees.box_f(v for s, v in scores[c].items() if s != site))
        unseen[site] = scores[best][site]
        print(f"Without {site}: {best}")
    show("each site left out", unseen)


def speed(square_km=4):
    """A synthetic forest in 0.5 m cells, and its picture in 0.2 m pixels as JPEG in TIFF, without overviews."""
    forest, side = cs.synthetic.forest(200, roughness=0.3, glades=0.1), round(1000 * square_km**0.5)
    layers = {
        "dtm": forest.dtm.values[None],
        "dsm": forest.dsm.values[None],
        "ortho": forest.orthophoto().values,
    }
    with tempfile.TemporaryDirectory() as folder:
        paths = {name: Path(folder, f"{name}.tif") for name in layers}
        for name, cells in layers.items():
            _write_mirrored(
                paths[name], cells, side, *((0.2, "jpeg") if name == "ortho" else (0.5, "deflate"))
            )
        run = [sys.executable, "-m", "canopyslope", "run", "--dtm", paths["dtm"], "--dsm", paths["dsm"]]
        run += ["-o", Path(folder, "out"), "--overwrite", "--quiet"]
        with_photo = [*run, "--ortho", paths["ortho"]]
        jobs = {"decoding the image": [sys.executable, "-c", DECODE, paths["ortho"]], "run without it": run}
        jobs |= {"run with it": with_photo, "by segments": [*with_photo, "--ortho-method", "segments"]}
        measured = {title: min(measure(command) for _ in range(2)) for title, command in jobs.items()}
    peer = measured["decoding the image"].seconds + measured["run without it"].seconds
    print(f"{f'{square_km:g} km²':<22}{'seconds':>8}{'peak MB':>9}{'÷ the first two':>17}")
    for title, job in measured.items():
        print(f"{title:<22}{job.seconds:8.1f}{job.peak_bytes / 1e6:9.0f}{job.seconds / peer:17.2f}")


def _write_mirrored(path, cells, metres, size, compress):
    count = round(metres / size)
    places = np.pad(np.arange(cells.shape[1]), (0, 2 * metres), "symmetric")
    places = places[((np.arange(count) + 0.5) * size / 0.5).astype(int)]
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(size, 0, 450_000, 0, -size, 5_150_000)}
    layout = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": compress, "dtype": cells.dtype}
    layout |= {"photometric": "ycbcr"} if compress == "jpeg" else {}
    with rasterio.open(path, "w", "GTiff", count, count, len(cells), **place, **layout) as file:
        for top in range(0, count, 512):
            band = cells[:, places[top : top + 512]][:, :, places]
            file.write(band, window=Window(0, top, count, band.shape[1]))


if __name__ == "__main__":
    logging.getLogger("canopyslope").setLevel(logging.ERROR)
    {"accuracy": accuracy, "constants": constants, "speed": speed}[sys.argv[1]](*map(float, sys.argv[2:]))
