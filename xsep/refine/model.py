"""The full-rank spatial model (Duong et al., 2010) with low-rank variances (Sawada et al., 2013).

Each bin is Gaussian with covariance Σₖ vₖ(f, t) Rₖ(f): a variance and a spatial covariance for
each class. The last class is steady background noise, and the others are sources.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from xsep import threads
from xsep.refine import kernels

T = dict(
    load=3e-4,
    beta=0.9,
    gw=0.7,
    sub=1.0,
    fl=0.01,
    v0=0.1,
    nz=0.3,
    nq=0.1,
    side=0.3,
    warm=3,
    free=3,
    mp=2,
    dif=0.5,
)
_DIMENSIONS = 8  # more microphones are projected down to this many
_FLOOR = 1e-6  # of a variance, in whitened units
_SLAB = 128  # bins in a task; fixed, so that sums do not depend on the number of threads


@dataclass(frozen=True)
class Guess:
    """Sources as plane waves (frequency, source, look, mic), amid `diffuse` (frequency, mic, mic).

    A source that moves has several looks.
    """

    steering: np.ndarray
    diffuse: np.ndarray


def separate(
    spectrum: np.ndarray,
    start: Guess | np.ndarray,
    channels: int,
    bases: int,
    iterations: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the model to `spectrum` (frequency, mic, frame) and filter it.

    `start` is a Guess or masks (source, frequency, frame). The results are each source at the
    first `channels` microphones (source, mic, frequency, frame), and its share of the model's
    power at the first (source, frequency, frame).
    """
    model = _Model(spectrum, start)
    for _ in range(T["warm"] if isinstance(start, Guess) else 0):
        model.relax(sideways=0.5)
    model.factorise(bases, iterations, np.random.default_rng(seed))
    for _ in range(T["free"]):
        model.relax(sideways=T["side"])
    return model.filtered(channels)


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def _whitening(spectrum: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Matrices that whiten each frequency, that map back, and that whiten a steering vector.

    Whitening is what lets float32 invert the covariances of closely spaced microphones.
    """
    covariance = (spectrum @ _adjoint(spectrum)).astype(complex) / spectrum.shape[-1]
    basis = np.eye(spectrum.shape[1])
    if len(basis) > _DIMENSIONS:
        # The strongest subspace, with the first microphone itself, which is what we must return.
        strongest = np.linalg.eigh(covariance)[1][..., -_DIMENSIONS:]
        strongest[..., 0] = basis[0]
        basis = np.linalg.qr(strongest)[0]
    values, vectors = np.linalg.eigh(_adjoint(basis) @ covariance @ basis)
    values, vectors = values.clip(0), basis @ vectors
    floored = values + 1e-5 * values[:, -1:] + 1e-18
    whiten = _adjoint(vectors) / np.sqrt(floored)[..., None]
    back = vectors * np.sqrt(floored)[:, None]
    # Where the recording has nothing, as in a silent Z channel, a steering vector must not either.
    trusted = whiten * (values / floored)[..., None]
    return whiten.astype(np.complex64), back.astype(np.complex64), trusted


class _Model:
    """The parameters while they are fitted, in whitened coordinates."""

    def __init__(self, spectrum: np.ndarray, start: Guess | np.ndarray) -> None:
        bins, mics, frames = spectrum.shape
        order = min(mics, _DIMENSIONS)
        self.sources = start.steering.shape[1] if isinstance(start, Guess) else len(start)
        self.slabs = [slice(*edges) for edges in pairwise([*range(0, bins, _SLAB), bins])]
        self.x = np.empty((bins, 2, order, frames), np.float32)
        self.y = np.empty_like(self.x)
        self.back = np.empty((bins, mics, order), np.complex64)
        self.root = np.empty((bins, self.sources + 1, order, order), np.complex64)
        self.variance = np.empty((self.sources + 1, bins, frames), np.float32)
        self.pull = np.empty((2, *self.variance.shape), np.float32)
        threads.each(lambda slab: self._begin(spectrum[slab], start, slab), self.slabs)

    def _begin(self, spectrum: np.ndarray, start: Guess | np.ndarray, slab: slice) -> None:
        whiten, self.back[slab], trusted = _whitening(spectrum)
        z = whiten @ spectrum
        self.x[slab, 0], self.x[slab, 1] = z.real, z.imag
        order = z.shape[1]
        power = np.einsum("fpmt,fpmt->ft", self.x[slab], self.x[slab]) / order
        spatial = np.empty(self.root[slab].shape, complex)
        if isinstance(start, Guess):
            waves = trusted[:, None] @ start.steering[slab].swapaxes(-1, -2)
            spatial[:, -1] = trusted @ start.diffuse[slab] @ _adjoint(trusted)
            spatial[:, :-1] = waves @ _adjoint(waves) / waves.shape[-1] + T["dif"] * spatial[:, -1:]
            self.variance[:-1, slab] = power / self.sources
        else:
            weights = (start[:, slab] ** 2 / (power + 1e-3)).swapaxes(0, 1)
            spatial[:, :-1] = (z[:, None] * weights[:, :, None]) @ _adjoint(z)[:, None]
            spatial[:, -1] = 0
            self.variance[:-1, slab] = power * (start[:, slab] + 0.02)
        spatial += 1e-12 * np.eye(order)
        spatial *= order / np.einsum("fkii->fk", spatial).real[..., None, None]
        self.root[slab] = np.linalg.cholesky(spatial + 1e-5 * np.eye(order))
        quiet = int(T["nq"] * power.shape[1])
        self.variance[-1, slab] = T["nz"] * np.partition(power, quiet)[:, quiet, None]
        self.variance[:, slab] += _FLOOR

    def _expect(self, first: int, last: int, adapt: bool = False) -> None:
        state = self.x, self.variance, self.root
        kernels.expect(first, last, *state, T["load"], adapt, self.y, self.pull)

    def relax(self, sideways: float) -> None:
        """Let every bin's variances move on their own, under fixed spatial covariances."""
        threads.spread(self._expect, len(self.x))
        relaxed = np.empty_like(self.variance)
        relaxed[-1] = self.variance[-1]
        sources = self.variance[:-1], self.pull, sideways, _FLOOR, relaxed
        threads.spread(kernels.relax, len(self.x), *sources)
        self.variance = relaxed

    def factorise(self, bases: int, iterations: int, random: np.random.Generator) -> None:
        """Fit the spatial covariances, with each source's variance held to `bases` spectra.

        The spectra start as narrow bumps that tile the band. Each then ties a frequency to its
        neighbours, which carries a source's identity to where direction says little.
        """
        variance, noise, pull = self.variance[:-1], self.variance[-1], self.pull
        sources, bins, frames = variance.shape
        place = np.sqrt(np.arange(bins) / bins)[:, None] * bases - np.arange(bases) - 0.5
        bumps = (np.exp(-0.5 * (place / T["sub"]).clip(-8, 8) ** 2) + T["fl"]).astype(np.float32)
        spectra = bumps * (1 + random.random((sources, bins, bases), np.float32))
        gains = (bumps / bumps.sum(axis=0)).T @ variance
        gains *= 1 + T["v0"] * random.random((sources, bases, frames), np.float32)
        spectra *= variance.mean(axis=2, keepdims=True) / (spectra @ gains.mean(2, keepdims=True))

        def compose(slab: slice) -> None:
            np.matmul(spectra[:, slab], gains, out=variance[:, slab])
            variance[:, slab] += _FLOOR

        def improve(slab: slice) -> np.ndarray:
            compose(slab)
            self._expect(slab.start, slab.stop, adapt=True)
            on_gains = spectra[:, slab].swapaxes(1, 2) @ pull[:, :-1, slab]
            _scale(spectra[:, slab], pull[:, :-1, slab] @ across, T["gw"])
            _scale(noise[slab], pull[:, -1, slab].sum(axis=-1, keepdims=True), 0.5)
            return on_gains

        for _ in range(iterations):
            across = gains.swapaxes(1, 2).copy()
            _scale(gains, sum(threads.each(improve, self.slabs)), T["beta"])
        threads.each(compose, self.slabs)

    def filtered(self, channels: int) -> tuple[np.ndarray, np.ndarray]:
        """The multichannel Wiener filter vₖRₖΣ⁻¹x, and each source's share of the power."""
        images = np.empty((self.sources, channels, *self.variance.shape[1:]), np.complex64)
        shares = np.empty_like(self.variance[:-1])
        loading = np.float32(T["load"]) * np.eye(self.x.shape[2], dtype=np.float32)

        def filter_slab(slab: slice) -> None:
            self._expect(slab.start, slab.stop)
            back, variance = self.back[slab, None, :channels], self.variance[:, slab]
            rows = back @ (self.root[slab] @ _adjoint(self.root[slab]) + loading)
            y = np.empty(self.y[slab, 0].shape, np.complex64)
            y.real, y.imag = self.y[slab, 0], self.y[slab, 1]
            filtered = rows[:, :-1].reshape(len(y), -1, y.shape[1]) @ y
            filtered = filtered.reshape(len(y), self.sources, channels, -1).transpose(1, 2, 0, 3)
            images[:, :, slab] = filtered * variance[:-1, None]
            power = variance * np.vecdot(back[:, :, 0], rows[:, :, 0]).real.clip(0).T[..., None]
            shares[:, slab] = power[:-1] / (power.sum(axis=0) + np.float32(1e-36))

        threads.each(filter_slab, self.slabs)
        return images, shares


def _scale(parameters: np.ndarray, pulls: np.ndarray, exponent: float) -> None:
    """A multiplicative update. Exponents past ½ converge faster, and need the bounds."""
    parameters *= (pulls[0] / (pulls[1] + np.float32(1e-30))).clip(0.05, 20) ** exponent
    parameters.clip(1e-9, 1e9, out=parameters)
