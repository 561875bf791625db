"""How well `calibrate` predicts real plots that it has not seen, and what the correction adds.

python ci/benchmarks/calibration.py [FOLDER]      keeps the runs there
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import rioxarray
from mirrored import DATA

import canopyslope as cs

with TemporaryDirectory() as scratch:
    folder = Path(sys.argv[1] if sys.argv[1:] else scratch)
    chm = rioxarray.open_rasterio(DATA / "nouragues/chm.tif", masked=True)[0].load()
    sites = {
        "nouragues": (cs.open_survey(chm * 0 + 100, chm=chm), "plots.gpkg", "agb"),
        "vercors": (cs.open_points(DATA / "vercors/points", crs=2154), "plots.csv", "basal_area"),
    }
    for site, (survey, plots, target) in sites.items():
        run = cs.run(survey, folder / site, overwrite=True, quiet=True)
        calibration = cs.calibrate(run, DATA / site / plots, target=target, quiet=True)
        correction, shared = calibration.summary["correction"], calibration.summary["residuals"]["shared"]
        print(site, calibration, correction["verdict"], sep="\n")
        print(
            f"Total from plain heights: {correction['total_uncorrected']:,.1f}. Shared residual: {shared:.2f}.\n"
        )
