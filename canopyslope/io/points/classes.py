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

BUILDING, CHANGED = 6, 22  # the second marks what the flights did not agree on
STRUCTURES = (13, 14, 15, 16, 17, 19)  # wires, towers, bridges, and conveyors and the like
#: Left to each provider, who nearly always keeps structures or artefacts in them, as France does in 64 to 67.
FREE = range(23, 256)
#: Model key points, water, rails, roads, ignored ground and snow: all on the ground, and none to be renamed so.
SURFACES = (8, 9, 10, 11, 20, 21)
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
    """The classes that are no part of a forest, less those in which this survey keeps canopy.

    Canopy is much of a survey, and pulses go on from it. Before LAS 1.4 all these codes but the roofs' were free.
    """
    weights = [file.count / max(sample.classes.sum(), 1) for file, sample in zip(files, samples, strict=True)]
    counts, pierced = np.tensordot(weights, [(sample.classes, sample.pierced) for sample in samples], 1)
    is_old = any(file.point_format < 6 for file in files)
    is_leafy = (counts > 0) & (is_old | (pierced > 0.1 * counts))
    if not pierced.any() and counts[FREE].sum() > (counts.sum() - counts[GROUND]) / 2:
        is_leafy[FREE] = counts[FREE] > 0  # without second returns, only their number tells
    # A provider may spread the canopy over many classes, such as one for each species.
    kinds = [*([c] for c in STRUCTURES), [CHANGED] * is_old, FREE]
    leafy = ([c for c in kind if is_leafy[c]] for kind in kinds)
    kept = [c for kind in leafy if counts[kind].sum() > _TOO_MANY * counts.sum() for c in kind]
    if kept:
        notices.append(
            f"With {counts[kept].sum() / counts.sum():.0%} of the returns, {class_list(kept)} cannot be wires or "
            "bridges, and counts as vegetation. If it is none, give --drop-classes."
        )
    return tuple(c for c in (BUILDING, *STRUCTURES, CHANGED, *FREE) if c not in kept)


def roles(files: list[LasFile], samples: list[Sample], ground: str) -> list[Role]:
    """The `Role` of each file. One without ground in class 2 is filtered, unless others hold its ground."""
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
        Role.classified
        if sample.has_ground or (not sample.has_false_ground and is_covered(box))
        else Role.unclassified
        for sample, box in pairs
    ]
