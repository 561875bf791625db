"""Which returns are the ground, and which are no part of a forest."""

from __future__ import annotations

import re
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import shapely

from canopyslope.errors import InputError
from canopyslope.io.points.inspection import Sample
from canopyslope.io.points.las import GROUND, LasFile, Role

BUILDING, STRUCTURES = 6, range(13, 18)  # wires, towers and bridges
_TOO_MANY = 0.05  # of all returns, for a class to be wires or bridges


def parse_classes(value: Any) -> tuple[int, ...] | None:
    """The sorted LAS classes of text such as "6,13-17" or "none", or of numbers."""
    if value is None:
        return None
    text = str(value) if isinstance(value, str | Integral) else ",".join(map(str, value))
    classes: set[int] = set()
    for part in [] if text.strip().lower() in ("", "none") else text.split(","):
        span = re.fullmatch(r"\s*([0-9]{1,3})(?:\s*[-–]\s*([0-9]{1,3}))?\s*", part)
        if not span or not int(span[1]) <= int(span[2] or span[1]) <= 255:
            raise InputError(
                f"--drop-classes cannot be '{text}'. Give classes from 0 to 255, as in 6,13-17, or none."
            )
        classes.update(range(int(span[1]), int(span[2] or span[1]) + 1))
    if GROUND in classes:
        raise InputError(
            "--drop-classes cannot hold 2, the ground. To find the ground anew, give --ground filter."
        )
    return tuple(sorted(classes))


def class_list(classes: Iterable[int]) -> str:
    """As in "classes 6, 13 and 14"."""
    *others, last = map(str, classes)
    return f"classes {', '.join(others)} and {last}" if others else f"class {last}"


def usual_drops(files: list[LasFile], samples: list[Sample], notices: list[str]) -> tuple[int, ...]:
    """The classes of roofs, wires and bridges, less those in which this survey keeps canopy, as old ones may."""
    weights = [file.count / max(sample.classes.sum(), 1) for file, sample in zip(files, samples, strict=True)]
    counts, pierced = np.tensordot(weights, [(sample.classes, sample.pierced) for sample in samples], 1)
    is_old = any(file.point_format < 6 for file in files)
    kept = [
        c
        for c in STRUCTURES
        if counts[c] > _TOO_MANY * counts.sum() and (is_old or pierced[c] > 0.1 * counts[c])
    ]
    if kept:
        notices.append(
            f"With {counts[kept].sum() / counts.sum():.0%} of the returns, {class_list(kept)} cannot be wires or "
            "bridges, and counts as vegetation. If it is none, give --drop-classes."
        )
    return BUILDING, *(c for c in STRUCTURES if c not in kept)


def roles(files: list[LasFile], samples: list[Sample], ground: str) -> list[Role]:
    """The `Role` of each file. One without class 2 is filtered, unless other files hold the ground under it."""
    if any(file.role is Role.ground for file in files):
        return [Role.ground if file.role is Role.ground else Role.canopy for file in files]
    if ground != "auto":
        return [Role.unclassified if ground == "filter" else Role.classified] * len(files)
    boxes = shapely.box(*np.transpose([file.bounds for file in files]))
    grounded = boxes[[sample.has_ground for sample in samples]]
    index = shapely.STRtree(grounded)

    def is_covered(box: Any) -> bool:
        return bool(
            len(near := index.query(box)) and (box & shapely.union_all(grounded[near])).area >= box.area / 2
        )

    pairs = zip(samples, boxes, strict=True)
    return [
        Role.classified if sample.has_ground or is_covered(box) else Role.unclassified
        for sample, box in pairs
    ]
