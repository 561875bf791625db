"""Stems that lean downhill, which Alexander et al. (2018) name as an open question.

A stem of length H that leans by L·tan θ has its top about H·tan L·tan θ downhill of its foot, where the ground is
lower by that times tan θ. So a height from above is H·(1 + tan L·tan²θ), and L is the lean on a slope of 45°.
"""

from typing import Any

import numpy as np

STEEPEST = 45.0  # degrees; on steeper ground the excess grows no more


def lean_factor(slope: Any, lean: float) -> Any:
    """Height from above over the stem's own height; 1 where the slope is missing. Both angles are degrees."""
    tan = np.tan(np.radians(np.minimum(np.nan_to_num(slope), STEEPEST)))
    return 1 + float(np.tan(np.radians(lean))) * tan**2
