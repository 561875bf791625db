"""Small LAS files whose every point is known."""

import laspy
import numpy as np
from pyproj import CRS

WEST, SOUTH = 500_000.0, 5_000_000.0


def plane(x, y):
    return 400 + 0.5 * (x - WEST) - 0.3 * (y - SOUTH)


def scatter(count, width, height=None, seed=0):
    """x and y to the centimetre, as a file stores them."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0.01, width - 0.01, count), rng.uniform(0.01, (height or width) - 0.01, count)
    return WEST + x.round(2), SOUTH + y.round(2)


def write_las(path, x, y, z, classes=2, *, crs=32632, version="1.4", point_format=6, records=(), **fields):
    header = laspy.LasHeader(version=version, point_format=point_format)
    header.scales = np.array([0.01, 0.01, 0.001])
    header.offsets = np.array([np.floor(min(x)), np.floor(min(y)), 0]) if len(x) else np.zeros(3)
    if crs is not None:
        header.add_crs(CRS(crs))
    header.vlrs.extend(records)
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = (np.asarray(values, float) for values in (x, y, z))
    for name, values in ({"classification": classes, "return_number": 1} | fields).items():
        cloud[name] = np.broadcast_to(values, len(x))
    cloud.write(path)
    return path


def write_slope(path, count=4000, width=30, **options):
    """Bare ground on the plane."""
    x, y = scatter(count, width)
    return write_las(path, x, y, plane(x, y), **options)


def on_plane(survey):
    return plane(*np.meshgrid(survey.x, survey.y))
