"""A survey's glimpses as plain arrays, and as the whitened unit vectors that the cACGMM takes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from xsep.core import threads
from xsep.receivers.steering import working
from xsep.receivers.whitening import whitening
from xsep.refine.mwf.kernels import gather
from xsep.refine.mwf.packing import adjoint

DIMS = 6
_LOWEST = 150.0  # Hz; lower bands are learned, but have no say in who sounds
_STEADY = 0.01  # the weight of a bin that has not risen
_REPEATED = 0.8  # correlation of two spectra's fine detail


@dataclass(frozen=True)
class Glimpses:
    spectra: np.ndarray  # (mic, band, glimpse)
    rise: np.ndarray  # (band, glimpse)
    hertz: np.ndarray
    seconds: np.ndarray  # the middle of each stretch
    duration: int  # whole seconds in the recording
    is_array: bool

    def usable(self) -> tuple[np.ndarray, np.ndarray]:
        """The microphones to learn from, and the glimpses in which all of those run."""
        running: Any = self.spectra.any(axis=1)
        mics = np.arange(len(running))
        if self.is_array and running.any():
            mics = working(self.spectra)
            lasting = mics[running[mics].sum(axis=1) >= 0.4 * running.any(axis=0).sum()]
            mics = lasting if len(lasting) > 1 else mics
            return mics, running[mics].all(axis=0) & self.rise.any(axis=0)
        return mics, running.any(axis=0) & self.rise.any(axis=0)


@dataclass(frozen=True)
class Observations:
    """Spectra as unit vectors in coordinates that whiten them, and how far to trust each."""

    hertz: np.ndarray
    z: np.ndarray  # planes (band, 2, M, glimpse)
    weight: np.ndarray  # (band, glimpse)
    power: np.ndarray  # (band, glimpse)
    whiten: np.ndarray  # (band, M, mic), for steering vectors
    back: np.ndarray  # (band, mic, M)

    @classmethod
    def of(cls, spectra: np.ndarray, rise: np.ndarray, hertz: np.ndarray) -> "Observations":
        x = np.array(spectra.swapaxes(0, 1), np.complex64, order="C")
        reals = x.view(np.float32)
        reals /= max(reals.max(), -reals.min()) or 1
        power = _power(x)
        tiny = np.float32(1e-9 * power.mean() + 1e-30)
        level = np.sqrt(power + 0.1 * power.mean(axis=1, keepdims=True) + tiny)
        reals *= (1 / level).repeat(2, axis=1)[:, None]
        covariance = np.stack([band @ adjoint(band) for band in x])
        white = whitening(covariance.astype(complex), relative=1e-4, floor=1e-12, most=DIMS)
        whiten = white.whiten
        planes = np.empty((len(x), 2, whiten.shape[1], x.shape[2]), np.float32)
        for first in range(0, len(x), 32):
            z, part = whiten[first : first + 32] @ x[first : first + 32], planes[first : first + 32]
            part[:, 0], part[:, 1] = z.real, z.imag
            part /= np.sqrt(_power(z) + np.float32(1e-30))[:, None, None]
        audible = power / (power + np.median(power, axis=1, keepdims=True) + tiny)
        weight = audible * (rise + np.float32(_STEADY))
        return cls(hertz, planes, weight, power, white.for_guesses, white.back)

    @property
    def order(self) -> int:
        return self.z.shape[2]

    @property
    def identity(self) -> np.ndarray:
        return np.eye(self.order, dtype=np.float32).ravel()

    def telling(self) -> tuple["Observations", np.ndarray]:
        """The bands that say who sounds, and the nearest of them to each band.

        A window's neighbouring bins repeat each other, so every second one will do.
        """
        first = int(np.searchsorted(self.hertz, _LOWEST))
        fewer = replace(self, **{name: each[first::2].copy() for name, each in vars(self).items()})
        return fewer, ((np.arange(len(self.hertz)) - first) // 2).clip(0)

    def mean_outer(self, claims: np.ndarray) -> np.ndarray:
        """Mean zzᴴ (band, class, M²) less that of diffuse sound, scaled so that dot products are
        traces, and a single wave has length one.
        """
        mass = claims.sum(axis=-1, keepdims=True)
        centred = self.scatter(claims) - mass * self.identity / self.order
        return centred * np.sqrt((2 - self.identity) / (1 - 1 / self.order)) / (mass + 1)

    def scatter(self, claims: np.ndarray) -> np.ndarray:
        """Packed Σ claim·zzᴴ (band, class, M²)."""
        summed = np.empty((*claims.shape[:2], self.order**2), np.float32)
        claims = np.ascontiguousarray(claims, np.float32)
        threads.spread(gather, len(claims), self.z, claims, summed)
        return summed

    def originals(self) -> np.ndarray:
        """For each glimpse, the earliest that it repeats, as in a loop, or else itself.

        A chance overlap of two sources that comes round again would otherwise pass for a third.
        """
        detail = np.log(self.power / (self.power.mean() + 1e-30) + np.float32(1e-7))
        detail -= uniform_filter1d(detail, 15, axis=0)
        detail -= detail.mean(axis=1, keepdims=True)
        detail /= np.linalg.norm(detail, axis=0) + np.float32(1e-30)
        first = np.arange(detail.shape[1])
        for index, alike in enumerate(detail.T @ detail > _REPEATED):
            first[index] = first[min(index, alike.argmax())] if alike.any() else index
        return first


def _power(vectors: np.ndarray) -> np.ndarray:
    reals = vectors.view(np.float32)
    squares = np.einsum("fmt,fmt->ft", reals, reals)
    return squares[:, ::2] + squares[:, 1::2]
