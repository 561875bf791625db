"""The table of detectors, and the one that a user's settings select."""

import math

from canopyslope.methods.kernel import Spacing
from canopyslope.methods.treetops.auto import AutoDetector
from canopyslope.methods.treetops.morphological import MorphologicalDetector
from canopyslope.methods.treetops.window import Detector
from canopyslope.settings import LINEAR_WINDOW, PRESETS, Settings

MAX_WINDOW_RADIUS = 15.0  # m; where radii that grow with height stop


def _window(radius: float | str, min_height: float, spacing: Spacing) -> Detector:
    if not isinstance(radius, str):
        return Detector(radius, 0.0, radius, radius, min_height, spacing)
    neighbours = math.hypot(*spacing)
    if rule := LINEAR_WINDOW.fullmatch(radius):
        widest = max(MAX_WINDOW_RADIUS, neighbours)
        return Detector(float(rule[1]), float(rule[2]), neighbours, widest, min_height, spacing)
    return AutoDetector(1.0, 0.03, neighbours, max(8.0, neighbours), min_height, spacing)


def _morphological(radius: float | str, min_height: float, spacing: Spacing) -> Detector:
    papers = PRESETS["khosravipour2015"].settings["window_radius"]
    disk = max(papers if isinstance(radius, str) else radius, math.hypot(*spacing))
    return MorphologicalDetector(disk, 0.0, disk, disk, min_height, spacing)


DETECTORS = {"window": _window, "morphological": _morphological}


def choose_detector(settings: Settings, spacing: Spacing) -> Detector:
    return DETECTORS[settings.detector](settings.window_radius, settings.min_height, spacing)
