"""Crowns from the boxes that DeepForest finds in an orthophoto.

    python recipes/boxes_from_deepforest.py --dtm dtm.tif --dsm dsm.tif --ortho rgb.tif
    python recipes/boxes_from_deepforest.py --dtm dtm.tif --dsm dsm.tif --ortho rgb.tif --predictions boxes.csv

The first needs `pip install deepforest`, and an 8-bit RGB image with pixels of about 0.1 m. The second takes the table
that its `predict_tile` gave elsewhere. Either way the boxes count pixels, and must be brought to map coordinates.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import pandas as pd
import rasterio
import shapely

import canopyslope as cs

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--dtm", required=True, help="the ground: a file, folder, glob or URL")
parser.add_argument("--dsm", required=True, help="the surface")
parser.add_argument("--ortho", required=True, help="one image")
parser.add_argument("--predictions", help="a CSV with xmin, ymin, xmax and ymax in pixels")
parser.add_argument("-o", "--output", type=Path, default=Path("from_boxes"), help="the folder to write to")
args = parser.parse_args()

if args.predictions:
    found = pd.read_csv(args.predictions) if Path(args.predictions).read_bytes().strip(b'"\r\n ') else None
else:
    from deepforest import main

    model = main.deepforest()
    model.load_model("weecology/deepforest-tree")
    found = model.predict_tile(args.ortho, patch_size=400, patch_overlap=0.1)

if found is None or found.empty:  # DeepForest gives None where it sees no tree
    found = pd.DataFrame(columns=["xmin", "ymin", "xmax", "ymax"], dtype=float)

with rasterio.open(args.ortho) as image:
    (west, north), (east, south) = (
        image.transform @ (found[f"x{end}"], found[f"y{end}"]) for end in ("min", "max")
    )
    boxes = gpd.GeoDataFrame(geometry=shapely.box(west, south, east, north), crs=image.crs)

# The heights shape each box into a crown. The image is given only for the report's close-up.
run = cs.run(cs.open_survey(args.dtm, args.dsm), args.output, crowns=boxes, ortho=args.ortho, overwrite=True)
print(
    f"{len(boxes):,} boxes gave {run.summary['biomass']['trees']:,} trees. Open {args.output / 'report.html'}."
)
