"""Stretching time so that a gliding pitch stands still, and its harmonics fit long windows."""

from dataclasses import dataclass

import numpy as np
import soxr
from numba import njit
from scipy import ndimage

from xsep.methods.harmonic.fundamentals import glides

_LIMIT = np.log(1.25)


@dataclass(frozen=True)
class Warp:
    """A clock that runs `speed` (frame,) times as fast as the recording's."""

    speed: np.ndarray
    warped_at: np.ndarray  # the warped position of each sample
    original_at: np.ndarray  # the original position of each warped sample

    @classmethod
    def following(cls, f0: np.ndarray, hop: int, length: int) -> "Warp":
        """The clock of the pitch in `f0` (source, frame), wherever just one source has one."""
        alone = f0.sum(axis=0) * ((f0 > 0).sum(axis=0) == 1)
        steps = np.diff(np.log(np.maximum(alone, 1))) * glides(alone)
        contour = ndimage.gaussian_filter1d(np.append(0, np.cumsum(steps)), 1.5)
        # Only the movement within a window matters, so the slow drift is taken out.
        contour -= ndimage.gaussian_filter1d(contour, 30)
        speed = np.exp(_LIMIT * np.tanh(contour / _LIMIT))
        samples = np.arange(length)
        each = np.interp(samples, np.arange(len(speed)) * hop, speed)
        warped_at = np.cumsum(each) - each[0]
        return cls(speed, warped_at, np.interp(np.arange(warped_at[-1] + 1), warped_at, samples))

    def forwards(self, samples: np.ndarray) -> np.ndarray:
        return _read(soxr.resample(np.pad(samples, (0, 2)), 1, 2), 2 * self.original_at)

    def backwards(self, warped: np.ndarray) -> np.ndarray:
        return _read(soxr.resample(np.pad(warped, (0, 2)), 1, 2), 2 * self.warped_at)


@njit(cache=True, nogil=True)
def _read(samples: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Cubic Lagrange interpolation, which is close to exact on an oversampled signal."""
    values = np.empty(len(positions), np.float32)
    last = len(samples) - 1
    for index, position in enumerate(positions):
        at = min(int(position), last)
        x = position - at
        a, b = samples[max(at - 1, 0)], samples[at]
        c, d = samples[min(at + 1, last)], samples[min(at + 2, last)]
        outer = x * (x - 1) * (d * (x + 1) - a * (x - 2)) / 6
        values[index] = outer + (x + 1) * (x - 2) * (b * (x - 1) - c * x) / 2
    return values
