"""How well each candidate F0 explains the peaks of a spectrum."""

from functools import lru_cache

import numpy as np
from scipy import ndimage

STEPS_PER_OCTAVE = 48
_TEETH = 30
_HIGH_PASSED = 50.0  # Hz: many recordings are empty below this, which is no sign of a pitch
_PRIMES = (1, 2, 3, 5, 7, 11, 13, 17, 19, 23, 29)


def candidates(lowest: float, highest: float) -> np.ndarray:
    """Frequencies a quarter of a semitone apart that cover the range."""
    count = int(np.ceil(STEPS_PER_OCTAVE * np.log2(highest / lowest))) + 1
    return lowest * 2 ** (np.arange(count) / STEPS_PER_OCTAVE)


def masking(power: np.ndarray, noise: np.ndarray, spacing: float, hold: int) -> np.ndarray:
    """The level (frequency, frame) below which a peak means nothing.

    Beside the noise, that is 35 dB under the loudest peak within `hold` frames, which hides hum in
    pauses, and a share of the spectrum's envelope, so that a formant is not taken for a harmonic.
    """
    loudest = ndimage.maximum_filter1d(np.maximum(power - 4 * noise, 0).max(axis=0), hold)
    envelope = ndimage.uniform_filter1d(power - noise, 2 * round(160 / spacing) + 1, axis=0)
    return noise + 3e-4 * loudest + 0.3 * np.maximum(envelope, 0)


def near_harmonics(f0: np.ndarray, frequency: np.ndarray, lobe: float) -> np.ndarray:
    """(frequency, frame): 1 at the harmonics of `f0` (frame,), and a bell `lobe` Hz wide around.

    The bell widens with frequency, since no pitch is quite steady. An `f0` of 0 gives 0.
    """
    pitch = np.where(f0 > 0, f0, 1).astype(np.float32)
    frequency = frequency.astype(np.float32)[:, None]
    offset = frequency - np.maximum(1, np.rint(frequency / pitch)) * pitch
    variance = np.float32(lobe**2) + (0.008 * frequency) ** 2
    return np.exp(-0.5 * np.minimum(offset**2 / variance, 60)) * (f0 > 0)


def erase(prominence: np.ndarray, taken: np.ndarray, spacing: float, duration: float) -> np.ndarray:
    """Level the peaks at the harmonics of `taken` (source, frame) with what lies around them."""
    frequency = np.arange(len(prominence)) * spacing
    near = np.max([near_harmonics(f0, frequency, 1 / duration) for f0 in taken], axis=0)
    free = np.maximum(1 - 1.5 * near, 0)
    width = 2 * round(150 / spacing) + 1
    kept, area = ndimage.uniform_filter1d([prominence * free, free], width, axis=1)
    return free * prominence + (1 - free) * np.minimum(prominence, kept / (area + 0.02))


@lru_cache(maxsize=8)
def combs(lowest: float, highest: float, bins: int, spacing: float, duration: float) -> np.ndarray:
    """Weights (candidate, frequency) that add each harmonic and subtract what lies around it.

    Each tooth sums to zero, so a smooth spectrum scores nothing. Teeth fade with their number, and
    more where it is not prime (Camacho and Harris, 2008), which sets a pitch above its
    subharmonics. The dips half way between the teeth set it above its octave.
    """
    frequency = np.arange(bins) * spacing
    f0 = candidates(lowest, highest)
    weights = np.zeros((len(f0), bins), np.float32)
    for row, pitch in zip(weights, f0, strict=True):
        numbers = np.arange(1, np.clip(int(frequency[-1] / pitch - 0.5), 1, _TEETH) + 1)[:, None]
        width = np.hypot(0.45 / duration, 0.008 * numbers * pitch)
        offset = abs(frequency - numbers * pitch)
        dips = 0.3 * _bump(offset - pitch / 2, width) + 0.7 * _bump(offset - pitch / 2, pitch / 5)
        dips[:, frequency < _HIGH_PASSED] = 0
        dips /= dips.sum(axis=1, keepdims=True)
        fade = numbers**-0.6 * np.where(np.isin(numbers, _PRIMES), 1, 0.4)
        row[:] = (fade * (_bump(offset, width) - dips)).sum(axis=0)
    weights[abs(weights) < 1e-9] = 0  # subnormal products are slow
    return weights


def _bump(offset: np.ndarray, width: np.ndarray) -> np.ndarray:
    shape = np.exp(-0.5 * np.minimum((offset / width) ** 2, 60))
    return shape / shape.sum(axis=1, keepdims=True)
