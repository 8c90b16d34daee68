"""Wiener filters that lift a pitched sound out of steady noise.

Short windows suit consonants, warped ones a moving pitch, and long ones strings that ring on.
Each makes its own errors, so a blend of them beats the best.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from scipy import ndimage

from xsep import blocks
from xsep.errors import XsepError
from xsep.labels import Labels, timeline
from xsep.methods.harmonic.warping import Warp
from xsep.pitch.floor import base_hop, floor_on, hann_power
from xsep.pitch.salience import near_harmonics
from xsep.transforms.fourier import analyse, synthesise

# Windows are counted in hops of about 8 ms.
_SHORT = 4
_WARPED = {8: 0.33, 16: 0.52}  # and the weight of each; the short window has the rest


def follow_pitch(signal: xr.DataArray, floor: xr.DataArray, f0: xr.DataArray) -> xr.DataArray:
    """The signal (time,) less its noise, expecting power at the harmonics of `f0` (source, frame).

    What stands clear of the noise between harmonics or without any, as consonants do, is kept.
    """
    grid = timeline(signal)
    return blocks.apply(
        partial(_follow, rate=grid.sample_rate),
        (signal, "time"),
        (floor, "frequency frame"),
        (f0, "source frame"),
        out=Labels("signal, filtered along its pitch"),
        along=grid,
        halo=0.75,
    )


def hold_partials(
    signal: xr.DataArray,
    floor: xr.DataArray,
    pilot: xr.DataArray | None = None,
    *,
    windows: Sequence[float] = (0.128, 0.256, 0.512),
) -> xr.DataArray:
    """The signal (time,) less its noise, expecting partials that last, at any frequencies.

    It is the mean of one filter for each of `windows`, in seconds. A `pilot` (time,), which is an
    earlier estimate, says where to expect power; without one, the signal itself must.
    """
    if not len(windows) or not all(0.016 <= window <= 2 for window in windows):
        raise XsepError(f"windows={windows} must be one or more lengths from 0.016 to 2 seconds")
    grid = timeline(signal)
    lengths = tuple(2 ** round(np.log2(window / 0.008)) for window in windows)
    return blocks.apply(
        partial(_hold, hop=base_hop(grid.sample_rate), lengths=lengths),
        (signal, "time"),
        (floor, "frequency frame"),
        *([] if pilot is None else [(pilot, "time")]),
        out=Labels("signal, filtered for lasting partials"),
        along=grid,
        halo=2 * max(windows),
    )


def steadiness(signal: xr.DataArray, floor: xr.DataArray) -> xr.DataArray:
    """From 0 to 1 (frame,): how much less noise a long window must let through than a short one."""
    grid = timeline(signal)
    hop = base_hop(grid.sample_rate)
    return blocks.apply(
        partial(_compare_windows, hop=hop),
        (signal, "time"),
        (floor, "frequency frame"),
        out=Labels("steadiness"),
        along=grid.framed(hop),
        halo=1.5,
    )


def blend(first: xr.DataArray, second: xr.DataArray, weight: xr.DataArray) -> xr.DataArray:
    """`first` (..., time), giving way to `second` as far as `weight` (..., frame) says."""
    frames = timeline(weight)
    return blocks.apply(
        partial(_blend, hop=frames.hop),
        (first, "time"),
        (second, "time"),
        (weight, "frame"),
        out=Labels("blend of two estimates"),
        along=timeline(first),
        halo=float(frames.step),
    )


def smooth(cells: np.ndarray, bins: float, frames: float) -> np.ndarray:
    """A Gaussian blur of (frequency, frame)."""
    return ndimage.gaussian_filter(cells, (bins, frames), truncate=2.5, mode="nearest")


def _follow(samples: np.ndarray, floor: np.ndarray, f0: np.ndarray, rate: int) -> np.ndarray:
    hop = base_hop(rate)
    spacing = float(np.median(f0[f0 > 0])) if f0.any() else 200.0
    # Warping folds the top of the spectrum over, and gains nothing up there.
    corner = min(4000.0, 0.25 * rate)

    window = _SHORT * hop
    spectrum = analyse(samples, window, hop)
    snr = hann_power(spectrum, window) / floor_on(floor, window, hop, spectrum.shape)
    f0 = f0.take(np.arange(snr.shape[1]), axis=1, mode="clip")  # a cut stretch is one frame short
    gain = _harmonic_gain(snr, f0, spacing, rate / window, 1)
    frequency = np.fft.rfftfreq(window, 1 / rate).astype(np.float32)[:, None]
    share = 1 - sum(_WARPED.values()) * _below(frequency, corner)
    direct = synthesise(spectrum * (gain * share), hop)[: len(samples)]

    warp = Warp.following(f0, hop, len(samples))
    warped = warp.forwards(samples)
    filtered = np.zeros_like(warped)
    for hops, weight in _WARPED.items():
        window, stride = hops * hop, hops * hop // 4
        spectrum = analyse(warped, window, stride)
        centres = warp.original_at.take(np.arange(spectrum.shape[1]) * stride, mode="clip")
        frame = np.minimum(np.rint(centres / hop).astype(int), f0.shape[1] - 1)
        speed = warp.speed[frame].astype(np.float32)
        bins = int(1.4 * corner * window / rate)
        true_bin = np.arange(bins, dtype=np.float32)[:, None] * speed
        noise = floor_on(floor, window, hop, (2 * bins, f0.shape[1]))
        noise = speed * noise[np.rint(true_bin).astype(int), frame]
        snr = hann_power(spectrum[:bins], window) / noise
        gain = _harmonic_gain(snr, f0[:, frame] / speed, spacing, rate / window, hops // 4)
        spectrum[:bins] *= weight * gain * _below(true_bin * (rate / window), corner)
        spectrum[bins:] = 0
        filtered += synthesise(spectrum, stride)[: len(warped)]
    return direct + warp.backwards(filtered)


def _below(frequency: np.ndarray, corner: float) -> np.ndarray:
    return np.clip((1.1 - frequency / corner) / 0.3, 0, 1)


def _harmonic_gain(
    snr: np.ndarray, f0: np.ndarray, spacing: float, bin_width: float, stride: int
) -> np.ndarray:
    """Gains for power over noise (frequency, frame), in frames `stride` hops apart.

    The expected power is a comb plus a flat part, each pooled over the neighbouring harmonics,
    `spacing` Hz apart, and then corrected by each cell's own power.
    """
    frequency = np.arange(len(snr)) * bin_width
    comb = np.max([near_harmonics(each, frequency, 0.65 * bin_width) for each in f0], axis=0)
    pool = partial(pooled, bins=spacing / bin_width, frames=1.4 / stride)
    gaps = (1 - comb) ** 2
    flat = np.maximum(pool(snr * gaps) / (pool(gaps) + 1e-3) - 1.5, 0)
    peaks = np.maximum(pool((snr - 1 - flat) * comb) / (pool(comb**2) + 1e-2), 0)
    expected = peaks * comb + flat
    trust = (expected + 0.15) / (expected + 1.15)
    ratio = 0.4 * expected + 0.6 * trust**2 * smooth(snr, 0.4, 0.7)
    return ratio / (1 + ratio)


def pooled(cells: np.ndarray, bins: float, frames: float) -> np.ndarray:
    """Like `smooth`, at a cost that does not grow with `bins`."""
    width = 2 * round(np.sqrt(6 * bins**2 + 1) / 2 - 0.5) + 1
    for _ in range(2):
        cells = ndimage.uniform_filter1d(cells, width, axis=0, mode="nearest")
    return smooth(cells, 0, frames)


def _observe(
    samples: np.ndarray, floor: np.ndarray, window: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    spectrum = analyse(samples, window, window // 4)
    noise = floor_on(floor, window, window // 4, spectrum.shape)
    return spectrum, noise, hann_power(spectrum, window) / noise


def _hold(
    samples: np.ndarray,
    floor: np.ndarray,
    pilot: np.ndarray | None = None,
    *,
    hop: int,
    lengths: Sequence[int],
) -> np.ndarray:
    total = np.zeros_like(samples)
    for hops in lengths:
        spectrum, _, snr = _observe(samples, floor, hops * hop)
        if pilot is None:
            ratio = np.maximum(smooth(snr, 0.5, 2.0) - 1.7, 0)
        else:  # a Wiener estimate is too weak, so its power is raised
            ratio = 1.5 * smooth(_observe(pilot, floor, hops * hop)[2], 0.3, 0.5)
        total += synthesise(spectrum * (ratio / (1 + ratio)), hops * hop // 4)[: len(samples)]
    return total / len(lengths)


def _compare_windows(samples: np.ndarray, floor: np.ndarray, hop: int) -> np.ndarray:
    frames = np.arange(-(-len(samples) // hop) + 1)
    passed = []
    for hops in (8, 32):
        _, noise, snr = _observe(samples, floor, hops * hop)
        ratio = np.maximum(smooth(snr, 0.5, 1.0) - 2, 0)
        power = (noise * (ratio / (1 + ratio))).mean(axis=0, dtype=float)
        power = ndimage.gaussian_filter1d(power, 200 / hops, truncate=3)
        passed.append(np.interp(frames, np.arange(len(power)) * hops / 4, power) + 1e-40)
    return np.clip(0.25 + 4.5 * np.log(passed[0] / passed[1]), 0, 1)


def _blend(first: np.ndarray, second: np.ndarray, weight: np.ndarray, hop: int) -> np.ndarray:
    share = np.interp(np.arange(len(first)), np.arange(len(weight)) * hop, weight)
    return first + share * (second - first)
