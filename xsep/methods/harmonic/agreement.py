"""Leaning on the paper's harmonic model where it fits the sound."""

from functools import partial

import numpy as np
import xarray as xr
from scipy import ndimage

from xsep import blocks
from xsep.labels import Labels, timeline
from xsep.transforms.framing import frames


def model_weight(
    signal: xr.DataArray,
    foreground: xr.DataArray,
    shares: xr.DataArray,
    extracted: xr.DataArray,
    steady: xr.DataArray,
) -> xr.DataArray:
    """From 0 to 1 (source, frame): how far the `extracted` harmonics should replace the `shares`.

    The model lets less noise through than a filter does, but misses all that is not harmonic. So it
    counts where the two differ by much less than the noise that was removed.
    """
    grid = timeline(steady)
    return blocks.apply(
        partial(_weigh, hop=grid.hop),
        (signal, "time"),
        (foreground, "time"),
        (shares, "time"),
        (extracted, "time"),
        (steady, "frame"),
        out=Labels("weight of the harmonic model"),
        along=grid,
        halo=0.25,
    )


def _weigh(
    signal: np.ndarray,
    foreground: np.ndarray,
    share: np.ndarray,
    extracted: np.ndarray,
    steady: np.ndarray,
    hop: int,
) -> np.ndarray:
    def around(samples: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter1d(frame_energy(samples, hop), 3.0)[: len(steady)] + 1e-40

    misfit = around(share - extracted) / around(signal - foreground)
    # Where the model has much less than the filter, as in a consonant, it is not a second opinion.
    covered = np.minimum(1, around(extracted) / around(share) / 0.7)
    return covered * (0.25 + 0.7 * steady) / (1 + (misfit / 0.5) ** 2)


def frame_energy(samples: np.ndarray, hop: int) -> np.ndarray:
    """The sum of squares (frame,) within half a hop of each frame's centre."""
    return (frames(samples.astype(float), hop, hop) ** 2).sum(axis=1)
