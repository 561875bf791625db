"""How far a slope moves the top of a crown of known shape, in closed form.

Subtracting a plane of slope θ from a crown adds d·tan θ to the point d metres downhill of the apex. The top
of the height model is where that gain most exceeds the crown's own drop. Every function takes floats, NumPy
arrays or xarray objects, lazy ones too. Lengths are metres and angles degrees.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

__all__ = [
    "Displacement",
    "area_factor",
    "cone",
    "edge_error",
    "ellipsoid",
    "paraboloid",
    "profile",
    "sphere",
]

_Values = Any  # a float, a NumPy array or an xarray object


class Displacement(NamedTuple):
    """The top of the height model lies `dh` metres downhill of the apex, and is `dv` metres too tall."""

    dh: _Values
    dv: _Values


class _Angle:
    """Degrees with their sine and cosine. The models take one in place of a slope, and so share the work."""

    def __init__(self, degrees: _Values) -> None:
        if isinstance(degrees, list | tuple):
            degrees = np.asarray(degrees)
        elif hasattr(degrees, "drop_attrs"):  # or xarray would hand the slope's units on to lengths
            degrees = degrees.drop_attrs(deep=False)
        radians = degrees * (np.pi / 180)
        self.degrees, self.sin, self.sec = degrees, np.sin(radians), 1 / np.cos(radians)

    @property
    def tan(self) -> _Values:
        # NumPy's sine and cosine are vectorised on every processor, and its tangent is not.
        return self.sin * self.sec


def _angle(degrees: _Values) -> _Angle:
    return degrees if isinstance(degrees, _Angle) else _Angle(degrees)


def sphere(slope: _Values, radius: _Values) -> Displacement:
    """DH = R·sin θ and DV = R·(sec θ − 1). Khosravipour et al. (2015), Alexander et al. (2018)."""
    theta = _angle(slope)
    return Displacement(radius * theta.sin, radius * (theta.sec - 1))


def cone(slope: _Values, radius: _Values, angle: _Values) -> Displacement:
    """DH = R if θ > ψ, else 0, and DV = DH·(tan θ − tan ψ). Alexander et al. (2018).

    `angle` is ψ, the angle of the crown's side to the horizontal.
    """
    theta, psi = _angle(slope), _angle(angle)
    steeper = theta.tan - psi.tan
    # Adding 0 × steeper keeps a missing angle missing, which the comparison alone does not.
    dh = radius * (0 * steeper + (theta.degrees > psi.degrees))
    return Displacement(dh, dh * abs(steeper))


def paraboloid(slope: _Values, radius: _Values, curvature: _Values) -> Displacement:
    """For a crown that drops k·d²: DH = min(tan θ / 2k, R) and DV = DH·tan θ − k·DH²."""
    tan = _angle(slope).tan
    # The floor sends the top of a flat crown (k = 0) to its edge, and leaves it at home on flat ground.
    dh = np.minimum(tan / np.maximum(2 * curvature, 1e-30), radius)
    return Displacement(dh, dh * tan - curvature * dh**2)


def ellipsoid(slope: _Values, radius: _Values, half_height: _Values) -> Displacement:
    """With s = √(c² + R²·tan²θ) for the half-height c: DH = R²·tan θ / s and DV = s − c."""
    lift = edge_error(slope, radius)
    s = np.hypot(half_height, lift)
    return Displacement(radius * lift / np.maximum(s, 1e-30), s - half_height)


def profile(slope: _Values, radius: _Values, drop: Callable[[_Values], _Values]) -> Displacement:
    """For a crown that lies `drop(d)` below its apex: the d ≤ R that maximises d·tan θ − drop(d).

    The search takes a thousand equal steps from the apex to the edge, so DH is good to R/2000.
    """

    def search(tan: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        dh = dv = 0.0 * tan * radius
        for share in np.linspace(0, 1, 1001)[1:]:
            d = share * radius
            gain = d * tan - drop(d)
            dh, dv = np.where(gain > dv, d, dh), np.where(gain > dv, gain, dv)
        return dh[()], dv[()]

    import xarray as xr

    return Displacement(
        *xr.apply_ufunc(
            search,
            _angle(slope).tan,
            radius,
            output_core_dims=[[], []],
            dask="parallelized",
            output_dtypes=[float, float],
        )
    )


def edge_error(slope: _Values, radius: _Values) -> _Values:
    """R·tan θ: a crown's downhill edge is this much too high, its uphill edge too low. Duan et al. (2015)."""
    return radius * _angle(slope).tan


def area_factor(slope: _Values) -> _Values:
    """sec θ: the area of the ground over its area on the map."""
    return _angle(slope).sec
