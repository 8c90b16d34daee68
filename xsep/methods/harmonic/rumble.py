"""Taking out what lies below any pitch, before it can leak into short windows."""

from functools import partial

import numpy as np
import scipy.fft
import xarray as xr

from xsep import blocks
from xsep.errors import XsepError
from xsep.labels import Labels, timeline

_REACH = 0.15  # seconds on each side, for a transition about 16 Hz wide


def remove_rumble(signal: xr.DataArray, *, corner: float = 32.0) -> xr.DataArray:
    """The signal (time,) above `corner` Hz, with no delay."""
    if not 10 <= corner <= 500:
        raise XsepError(f"corner={corner} must be from 10 to 500 Hz")
    grid = timeline(signal)
    return blocks.apply(
        partial(_high_pass, rate=grid.sample_rate, corner=corner),
        (signal, "time"),
        out=Labels("signal"),
        along=grid,
        halo=_REACH,
    )


def _high_pass(samples: np.ndarray, rate: int, corner: float) -> np.ndarray:
    half = int(_REACH * rate)
    taps = np.sinc(2 * corner / rate * np.arange(-half, half + 1)) * np.kaiser(2 * half + 1, 8)
    # Mirrored ends keep an offset from turning into a thump.
    padded = np.pad(samples.astype(float), half, mode="reflect")
    size = scipy.fft.next_fast_len(len(padded), True)
    rumble = scipy.fft.irfft(scipy.fft.rfft(padded, size) * scipy.fft.rfft(taps, size), size)
    return samples - rumble[2 * half : len(padded)] / taps.sum()
