"""Spectra on one frequency axis for every sample rate: even at first, then logarithmic."""

from functools import partial

import numpy as np
import xarray as xr

from xsep import blocks
from xsep.labels import Labels, axis, timeline
from xsep.transforms.fourier import analyse, hop_for
from xsep.transforms.interpolation import interpolate

PASSBAND = 0.46  # of the sample rate; above it lies the slope of an anti-aliasing filter
_KNEE = 400  # bands one FFT bin wide; from there on, each is wider than the last


def band_magnitude(spectrum: xr.DataArray, *, top: float) -> xr.DataArray:
    """The RMS (band, frame) of `spectrum` in each band up to `top` Hz that its rate can hold."""
    grid, bins = timeline(spectrum), spectrum["frequency"].values
    number = np.arange(len(bins))
    steps = np.minimum(number, _KNEE) * (1 + 1 / _KNEE) ** np.clip(number - _KNEE, 0, 9 * _KNEE)
    centres = steps * bins[1]
    centres = centres[centres <= min(top, PASSBAND * grid.sample_rate)]
    return blocks.apply(
        partial(_magnitude, bins=bins, bands=centres),
        (spectrum, "frequency frame"),
        out=Labels("band magnitude", axes=(axis("band", centres, "band centre", "Hz"),)),
        along=grid,
    )


def _magnitude(spectrum: np.ndarray, bins: np.ndarray, bands: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(pool(np.square(abs(spectrum), dtype=float), bins, bands), 0))


def pool(power: np.ndarray, bins: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """The mean (..., band, frame) of `power` (..., frequency, frame), on one scale at any rate."""
    edges = _edges(bands)
    below = np.zeros((*power.shape[:-2], len(bins) + 1, power.shape[-1]))
    np.cumsum(power, axis=-2, out=below[..., 1:, :])
    within = np.diff(interpolate(below, _edges(bins), edges), axis=-2)
    return within * (bins[1] / np.diff(edges) / (len(bins) - 1) ** 2)[:, None]


def _edges(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def spectra(samples: np.ndarray, sample_rate: int, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The STFT of plain `samples` in frames `step` seconds apart, and its frequencies."""
    hop = hop_for(step, sample_rate)
    return analyse(samples, 4 * hop, hop), np.fft.rfftfreq(4 * hop, 1 / sample_rate)
