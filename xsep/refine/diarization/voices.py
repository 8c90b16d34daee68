"""Pitch and timbre: how far apart two voices are."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

_PITCHES = np.geomspace(400, 70, 96)  # Hz
_HARMONICS = 1500.0  # Hz below which they are read
_EVEN = np.r_[0, 50, 100, np.linspace(200, 4000, 24)]  # Hz, the edges of the mean spectrum's bands
_MEL = np.geomspace(900, 4600, 21) - 700  # and of those that make the cepstrum
_COEFFICIENTS = 12


class Voice(NamedTuple):
    pitches: np.ndarray  # how often it has each of _PITCHES
    ripple: np.ndarray  # dB from each band of the mean spectrum to the next
    detail: np.ndarray  # dB of that spectrum's narrow peaks
    cepstrum: np.ndarray  # the mean
    covariance: np.ndarray  # of the cepstrum
    glimpses: float  # how many it rests on

    @property
    def pitch(self) -> float:
        """The median, in Hz."""
        return float(_PITCHES[np.searchsorted(np.cumsum(self.pitches), 0.5)])


def voice_of(power: np.ndarray, hertz: np.ndarray, weights: np.ndarray) -> Voice:
    """From one source's `power` (band, glimpse), with each glimpse counted by its weight."""
    weights = ((weights + 1e-30) / (weights + 1e-30).sum()).astype(np.float32)
    power = power / (power.mean() + np.float32(1e-30))
    magnitude = np.cbrt(power[hertz <= _HARMONICS])
    combs = np.cos(np.outer(2 * np.pi / _PITCHES, hertz[: len(magnitude)]), dtype=np.float32)
    combed = combs @ (magnitude - uniform_filter1d(magnitude, 19, axis=0))
    voiced = combed.max(axis=0).clip(0) / (magnitude.sum(axis=0) + 1e-30)
    pitches = np.bincount(combed.argmax(axis=0), weights * voiced**2, len(_PITCHES))
    pitches = gaussian_filter1d(pitches, 3) + 1e-30

    def pooled(edges: np.ndarray) -> np.ndarray:
        starts = np.unique(np.searchsorted(hertz, edges[:-1]).clip(0, len(hertz) - 1))
        return np.add.reduceat(power, starts)

    # Roots keep a few loud syllables from deciding.
    ripple = np.diff(30 * np.log10(np.cbrt(pooled(_EVEN)) @ np.sqrt(weights) + 1e-9))
    level = 20 * np.log10(np.sqrt(power) @ np.sqrt(weights) + 1e-9)
    detail = (gaussian_filter1d(level, 2) - gaussian_filter1d(level, 12))[hertz > 300]
    mel = pooled(_MEL)
    cepstra = scipy.fft.dct(np.log(mel + 1e-3 * mel.mean(axis=0) + 1e-20), axis=0, norm="ortho")
    cepstra = cepstra[1 : 1 + _COEFFICIENTS]
    about = cepstra - (mean := cepstra @ weights)[:, None]
    covariance, glimpses = (about * weights) @ about.T, float(1 / (weights @ weights))
    return Voice(pitches / pitches.sum(), ripple, detail, mean, covariance, glimpses)


def distances(voices: list[Voice]) -> dict[str, np.ndarray]:
    """Measures (voice, voice) that are least for one talker, and how little speech they rest on."""
    pitches, ripple, detail, cepstrum, covariance, glimpses = map(
        np.array, zip(*voices, strict=True)
    )

    def apart(rows: np.ndarray) -> np.ndarray:
        return np.log(np.sqrt(np.mean((rows[:, None] - rows) ** 2, axis=2)) + 1e-3)

    # What varies from sound to sound within every voice says little of who speaks.
    within = np.average(covariance, 0, glimpses) + 0.05 * np.eye(cepstrum.shape[1])
    measures = {
        "pitch": apart(np.cumsum(pitches, axis=1)),
        "ripple": apart(ripple),
        "detail": apart(detail),
        "cepstrum": apart(np.linalg.solve(np.linalg.cholesky(within), cepstrum.T).T),
        "scarcity": np.log(1 / glimpses[:, None] + 1 / glimpses),
    }
    summed = measures["pitch"] / 2 + measures["ripple"] + measures["cepstrum"]
    return measures | {"unlike": summed - 1.5 * measures["scarcity"]}
