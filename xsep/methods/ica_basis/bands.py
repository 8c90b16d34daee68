"""Spectra on one frequency axis for every sample rate: even at first, then logarithmic."""

from functools import partial

import numpy as np
import xarray as xr

from xsep import blocks
from xsep.labels import Labels, axis, timeline

FRAME_SECONDS = 0.128
LONG_FRAME_SECONDS = 0.256
_KNEE = 192  # bands one FFT bin wide; from there on, each is wider than the last
_HIGHEST = 16000.0  # Hz
_PASSBAND = 0.46  # of the sample rate; above it lies the slope of an anti-aliasing filter


def band_magnitude(
    spectrum: xr.DataArray, *, top: float = _HIGHEST, spacing: float = 1 / FRAME_SECONDS
) -> xr.DataArray:
    """The RMS (band, frame) of `spectrum` in each band up to `top` Hz that its rate can hold.

    The lowest bands lie `spacing` Hz apart.
    """
    grid = timeline(spectrum)
    number = np.arange(5 * _KNEE)
    centres = np.minimum(number, _KNEE) * (1 + 1 / _KNEE) ** np.maximum(0, number - _KNEE)
    centres *= spacing
    centres = centres[centres <= min(top + 1e-6, _PASSBAND * grid.sample_rate)]
    return blocks.apply(
        partial(_pool, bins=spectrum["frequency"].values, centres=centres),
        (spectrum, "frequency frame"),
        out=Labels("band magnitude", axes=(axis("band", centres, "band centre", "Hz"),)),
        along=grid,
    )


def _pool(spectrum: np.ndarray, bins: np.ndarray, centres: np.ndarray) -> np.ndarray:
    edges, below = _edges(centres), np.zeros((len(bins) + 1, spectrum.shape[1]))
    np.cumsum(np.square(abs(spectrum), dtype=float), axis=0, out=below[1:])
    power = np.diff(interpolate(below, _edges(bins), edges), axis=0)
    return np.sqrt(np.maximum(power, 0) * (bins[1] / np.diff(edges))[:, None]) / (len(bins) - 1)


def _edges(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def interpolate(values: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """`values` (..., frequency, any) at the frequencies `new`, held level past the ends."""
    position = np.interp(new, old, np.arange(len(old)))
    below = np.minimum(position.astype(int), len(old) - 2)
    part = (position - below).astype(values.dtype)[:, None]
    return values[..., below, :] * (1 - part) + values[..., below + 1, :] * part


def with_context(magnitude: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(context, band, frame): for each frame, those that lie `offsets` frames from it."""
    reach, frames = abs(offsets).max(), magnitude.shape[-1]
    padded = np.pad(magnitude, ((0, 0), (reach, reach)))
    return np.stack([padded[:, first : first + frames] for first in offsets + reach])


def without_context(patches: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(band, frame): the sum of what every patch (context, band, frame) says of each frame."""
    reach, (_, bands, frames) = abs(offsets).max(), patches.shape
    summed = np.zeros((bands, frames + 2 * reach), patches.dtype)
    for first, patch in zip(offsets + reach, patches, strict=True):
        summed[:, first : first + frames] += patch
    return summed[:, reach : reach + frames]


def frame_offsets(context: np.ndarray, magnitude: xr.DataArray) -> np.ndarray:
    """The seconds `context` as whole frames of `magnitude`."""
    return np.round(context / float(timeline(magnitude).step)).astype(int)
