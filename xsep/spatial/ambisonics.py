"""Ambisonic conventions. Inside xsep a sound field is AmbiX: ACN order with SN3D gains."""

from math import factorial, isqrt, sqrt

import numpy as np
from numpy.typing import ArrayLike


def harmonics(acn: ArrayLike, azimuth: ArrayLike, elevation: ArrayLike = 0.0) -> np.ndarray:
    """The gains (..., channel) of the AmbiX channels `acn` for plane waves, given in degrees.

    These are the real spherical harmonics with SN3D gains and no Condon–Shortley phase.

    >>> harmonics([0, 1, 2, 3], azimuth=90).round(6)  # W, Y, Z, X of a source on the left
    array([1., 1., 0., 0.])
    """
    from scipy.special import lpmv

    around, up = np.broadcast_arrays(np.radians(azimuth), np.radians(elevation))
    gains = []
    for number in np.ravel(acn).tolist():
        order = isqrt(number)
        index = number - order * (order + 1)
        turns = abs(index)
        norm = sqrt((2 if turns else 1) * factorial(order - turns) / factorial(order + turns))
        # The sign undoes scipy's Condon–Shortley phase, and holds past the poles as well.
        legendre = np.where(np.cos(up) < 0, 1, -1) ** turns * lpmv(turns, order, np.sin(up))
        gains.append(norm * legendre * (np.sin if index < 0 else np.cos)(turns * around))
    return np.stack(gains, axis=-1)
