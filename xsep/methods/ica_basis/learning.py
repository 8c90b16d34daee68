"""Learning a model of one kind of sound from examples of it."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import ceil
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from xsep import threads
from xsep.errors import XsepError, warn
from xsep.labels import Labels, Timeline, axis, timeline
from xsep.limits import MIN_SAMPLE_RATE
from xsep.methods.ica_basis.bands import (
    FRAME_SECONDS,
    LONG_FRAME_SECONDS,
    band_magnitude,
    frame_offsets,
    with_context,
)
from xsep.methods.ica_basis.bases import BASES
from xsep.methods.ica_basis.density import fit_density
from xsep.transforms import resample, stft

_MOST_SECONDS = 600.0
_LEAST_SECONDS = 1.0
_EXCERPT_SECONDS = 10.0
_SILENT = 1e-7  # RMS, below the last bit of 24
_LENGTHS = range(4, 257)  # of a basis, in samples; learning costs their square
_WINDOWS_PER_TAP = 500
_FLOOR = 0.1  # white noise under the windows, so that no filter trusts a band to stay empty
_EXEMPLARS = 600
_CONTEXT = np.array([-0.096, 0.0, 0.096])  # s


def learn(
    recordings: xr.DataArray | Sequence[xr.DataArray],
    *,
    basis: str = "ica",
    sample_rate: int = 8000,
    duration: float = 0.008,
    name: str | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """A model of the sound in the first channel of `recordings`, which may differ in rate.

    It holds the paper's `filters` (basis, lag), of the kind `basis` (ica, pca, dct or gabor) and
    `duration` seconds long at `sample_rate` Hz, with the `exponent` of each one's density; and the
    default's `exemplars` (exemplar, context, band) and `long_exemplars` (exemplar, long_band),
    which span the recordings' common bandwidth.
    Of long audio, ten minutes are read, in evenly spread excerpts.

    >>> import xsep
    >>> from xsep.scenes import voice
    >>> learn(xsep.from_numpy(voice(3, 8000), 8000), basis="pca").filters.shape
    (64, 64)
    """
    if basis not in BASES:
        raise XsepError(f"there is no basis {basis!r}; choose from {', '.join(BASES)}")
    if not sample_rate >= MIN_SAMPLE_RATE or sample_rate % 1:
        raise XsepError(f"sample_rate={sample_rate} must be whole Hz, {MIN_SAMPLE_RATE} or more")
    taps = round(np.nan_to_num(duration * sample_rate))
    if taps not in _LENGTHS:
        raise XsepError(
            f"a basis of {duration} s at {sample_rate} Hz is {taps} samples long, and must be "
            f"{_LENGTHS[0]} to {_LENGTHS[-1]}; change the rate (the default method hears the whole "
            "band at any rate) or the duration"
        )
    signals, magnitudes, long_magnitudes = [], [], []
    for excerpt in _excerpts(recordings):
        signals.append(resample(excerpt, sample_rate=sample_rate).values)
        magnitudes.append(_magnitude(excerpt, FRAME_SECONDS))
        long_magnitudes.append(_magnitude(excerpt, LONG_FRAME_SECONDS))
    seconds = sum(_sounding_seconds(signal, sample_rate) for signal in signals)
    if seconds < _LEAST_SECONDS:
        found = f"has only {seconds:.2f} s of sound" if seconds else "is silent"
        raise XsepError(
            f"the training audio {found} in its first channel; give at least "
            f"{_LEAST_SECONDS:g} s, and better 20 s or more"
        )
    if (lowest := min(int(each["sample_rate"]) for each in magnitudes)) < sample_rate:
        warn(f"training audio at {lowest} Hz teaches a {sample_rate} Hz basis only its low band")

    windows = _windows(signals, taps, np.random.default_rng(seed))
    with threads.serial_blas():
        filters = BASES[basis](windows)
        deviation, exponent = fit_density(filters.astype(np.float32) @ windows)
    filters = filters / deviation[:, None]
    order = np.argsort(abs(np.fft.rfft(filters, 8 * taps)).argmax(axis=-1), kind="stable")
    number = axis("basis", np.arange(taps), "basis function")
    lag = axis("lag", np.arange(taps) / sample_rate, "lag", "s")
    long_exemplars = _exemplars(long_magnitudes, np.zeros(1)).squeeze("context", drop=True)
    variables = {
        "filters": Labels("basis filter", axes=(number, lag)).attach(filters[order]),
        "exponent": Labels("density exponent", axes=(number,)).attach(exponent[order]),
        "exemplars": _exemplars(magnitudes, _CONTEXT),
        "long_exemplars": long_exemplars.rename(band="long_band"),
    }
    attrs = {"kind": basis, "training_seconds": round(seconds, 2)}
    model = xr.Dataset(variables, attrs=attrs | ({"name": name} if name else {}))
    rate = Timeline("time", int(sample_rate), 1).coords()["sample_rate"]
    return model.astype(np.float32).assign_coords(sample_rate=rate.variable)


def _excerpts(recordings: xr.DataArray | Sequence[xr.DataArray]) -> Iterator[xr.DataArray]:
    """Stretches (time,) in memory, with each recording brought to unit power."""
    given: list[Any] = list(recordings) if isinstance(recordings, list | tuple) else [recordings]
    if not given or not all(isinstance(each, xr.DataArray) for each in given):
        raise XsepError("learn takes one or more recordings; make them with xsep.open_audio")
    channels = [each.isel(mic=0, drop=True, missing_dims="ignore") for each in given]
    grids = [timeline(channel) for channel in channels]
    share = min(1.0, _MOST_SECONDS / sum(grid.duration for grid in grids))
    due = 0.5
    for channel, grid in zip(channels, grids, strict=True):
        if channel.dims != ("time",):
            raise XsepError(f"learn takes recordings with dims (mic, time), not {channel.dims}")
        edges = np.linspace(0, grid.samples, ceil(grid.duration / _EXCERPT_SECONDS) + 1).astype(int)
        read = []
        for start, stop in pairwise(edges):
            due += share
            if due >= 1:
                due -= 1
                samples = channel.variable[start:stop].values.astype(float)
                read.append((samples - samples.mean()).astype(np.float32))
        power = np.mean([np.mean(np.square(each, dtype=float)) for each in read] or [0])
        if not np.isfinite(power):
            raise XsepError("the training audio holds NaN or infinity; repair or cut those samples")
        for samples in read if power > _SILENT**2 else []:
            stretch = Timeline("time", grid.sample_rate, len(samples))
            yield Labels("excerpt").attach(samples / np.float32(power**0.5), stretch)


def _sounding_seconds(signal: np.ndarray, sample_rate: int) -> float:
    """How long a signal of about unit power is above −60 dB, in steps of 10 ms."""
    step = sample_rate // 100
    pieces = signal[: len(signal) // step * step].reshape(-1, step)
    return float((pieces.std(axis=-1) > 1e-3).sum() * step / sample_rate)


def _windows(signals: list[np.ndarray], taps: int, random: np.random.Generator) -> np.ndarray:
    """(lag, example): windows from random places."""
    every = sliding_window_view(np.concatenate(signals), taps)
    drawn = every[random.integers(len(every), size=_WINDOWS_PER_TAP * taps)].T
    return _FLOOR * random.standard_normal(drawn.shape, np.float32) + drawn


def _magnitude(excerpt: xr.DataArray, duration: float) -> xr.DataArray:
    return band_magnitude(stft(excerpt, duration=duration), spacing=1 / duration)


def _exemplars(magnitudes: list[xr.DataArray], context: np.ndarray) -> xr.DataArray:
    """Spectrogram patches in the order of time, of which louder stretches give more."""
    band = min((each["band"] for each in magnitudes), key=len)
    patches = np.concatenate(
        [with_context(m.values[: len(band)], frame_offsets(context, m)) for m in magnitudes], -1
    )
    weight = np.cumsum(np.sqrt(patches.sum(axis=(0, 1), dtype=float)))
    picked = np.searchsorted(weight, (np.arange(_EXEMPLARS) + 0.5) / _EXEMPLARS * weight[-1])
    axes = (
        axis("exemplar", np.arange(_EXEMPLARS), "exemplar"),
        axis("context", context, "time from the centre", "s"),
        band,
    )
    return Labels("band magnitude", axes=axes).attach(np.moveaxis(patches[..., picked], -1, 0))
