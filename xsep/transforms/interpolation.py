"""Values between the points of a grid."""

import numpy as np


def interpolate(values: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """`values` (..., point, any) at the points `new`: linear, and held level past the ends."""
    position = np.interp(new, old, np.arange(len(old)))
    below = position.astype(int)
    above = np.minimum(below + 1, len(old) - 1)
    part = (position - below).astype(values.dtype)[:, None]
    return values[..., below, :] * (1 - part) + values[..., above, :] * part


def vertex(before: np.ndarray, peak: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How far past `peak` the parabola through three values has its top, up to a step each way."""
    rise = (after - before) / 2
    return rise / np.maximum(np.maximum(2 * peak - before - after, abs(rise)), 1e-37)
