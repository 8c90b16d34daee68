"""The spatial model of a run of frequencies, in coordinates that whiten the recording."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import gammaincinv

from xsep.receivers.whitening import whitening
from xsep.refine.mwf import kernels, wiener
from xsep.refine.mwf.packing import adjoint, unpacked

FLOOR = 1e-6  # of a variance
_LOADING = 3e-4  # on the diagonals; bounds what float32 has to invert, and two dims need less
_ROOM = 0.3  # the diffuse power beside a guessed source
# Many microphones are projected onto a few dims. In the bass a compact array has even fewer that
# hold the sources, and the others, full of its own noise, would outvote them.
_BASS_DIMS, _DIMS = 4, 6
BASS = 330.0  # Hz
_QUIET = np.array([0.1, 0.4])  # quantiles of a bin's power
_NEIGHBOURS = 25  # bins over which their spread is taken
_STEADY = (0.7, 2.5), (1, 0)  # the dB by which that passes noise's own, and the belief in noise
_LOUD = (-16, -10), (0, 1)  # the dB of a block's floor; a fainter one may be a source's own hiss
_ABOVE_QUIET, _ABOVE_NOISE = 1.3, 2.0


@dataclass(frozen=True)
class Guess:
    """Where the classes are. A source that moves, or has several seats, has several classes.

    `waves(hertz)` gives vectors (frequency, class, look, mic) whose outer products sum to each
    class's covariance, and the covariance (frequency, mic, mic) of the room.
    """

    waves: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    owner: np.ndarray  # (class,): the source of each
    gate: np.ndarray  # (class, frame): how much of its source's sound comes from each
    told: np.ndarray | bool = False  # (source, frame): where the user's turns say that it sounds

    @property
    def walking(self) -> bool:
        """Whether any source fades from one class to another."""
        return bool(((self.gate > 0) & (self.gate < 1)).any())

    def within(self, active: np.ndarray) -> tuple[np.ndarray, "Guess"]:
        """The sources that are ever `active` (source, frame), and the guess for those frames."""
        gate = self.gate * active[self.owner]
        kept = np.flatnonzero(gate.any(axis=1))
        sources, owner = np.unique(self.owner[kept], return_inverse=True)

        def waves(hertz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            looks, diffuse = self.waves(hertz)
            return looks[:, kept], diffuse

        return sources, Guess(waves, owner, gate[kept])


@dataclass(frozen=True)
class Spectrum:
    """What a model is fitted to, and the `gain` that brings it near unit scale."""

    values: np.ndarray  # (mic, frequency, frame), in C order
    hertz: np.ndarray
    gain: np.float32
    other: np.ndarray | None = None  # what to filter in its place
    edge: int = 0  # frames at each end that are partly empty, and say nothing of the noise

    @cached_property
    def noisy(self) -> float:
        """From 0 to 1, whether its floor is loud enough to be in the way."""
        power = np.abs(self.values[0, ::4] * self.gain) ** 2
        floor = np.quantile(power, _QUIET[0], axis=1).sum() / gammaincinv(1, _QUIET[0])
        return float(np.interp(10 * np.log10(floor / (power.mean(1).sum() + 1e-30) + 1e-9), *_LOUD))


class Slab:
    """Fits the bins `cut` of `spectrum`, from a Guess or masks (source, frequency, frame).

    Each `group` of bins shares one model, which is fitted to `looks` of them.
    `variance` (source + 1, group, frame) has the background last.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        cut: slice,
        start: Guess | np.ndarray,
        group: int = 1,
        looks: int = 1,
    ) -> None:
        self._edges = np.r_[cut.start : cut.stop : group, cut.stop]
        within = (2 * np.arange(looks) + 1) * group // (2 * looks)
        fitted = np.minimum(self._edges[:-1, None] + within, cut.stop - 1)
        self._spectrum, hertz = spectrum, spectrum.hertz[fitted].mean(axis=1)
        bins, (mics, _, frames) = len(fitted), spectrum.values.shape
        owner = start.owner if isinstance(start, Guess) else np.arange(len(start))
        gate = start.gate if isinstance(start, Guess) else np.ones((len(start), frames))
        sources = owner.max() + 1
        self._owner = np.append(owner, sources)
        self._gate = np.vstack([gate, np.ones(frames)]).astype(np.float32)
        order = max(_BASS_DIMS if hertz[0] < BASS else _DIMS, sources)
        scaled = spectrum.values[:, fitted].reshape(mics, bins, -1).swapaxes(0, 1)
        scaled *= spectrum.gain
        self._whiten, self._back, trusted = _whitening(scaled, order)
        # Scaled so that a sum over the looks is their mean.
        each = np.repeat(self._whiten, looks, axis=0) * np.float32(looks**-0.5)
        reals = spectrum.values.view(np.float32)
        self._x, power = wiener.whitened(reals, fitted.ravel(), spectrum.gain, each)
        self._power = power.reshape(bins, looks, frames).sum(axis=1)
        self.variance = np.empty((sources + 1, bins, frames), np.float32)
        self.pull = np.empty((2, *self.variance.shape), np.float32)
        edge = spectrum.edge * (frames > 4 * spectrum.edge)
        terms = self._x.shape[2] * looks
        self.variance[-1] = (
            _noise(self._power[:, edge : frames - edge], terms, spectrum.noisy)[:, None] + FLOOR
        )
        if isinstance(start, Guess):
            self.variance[:-1] = self._power / np.float32(sources) + FLOOR
            self._set(_guessed(*start.waves(hertz), trusted, gate.mean(axis=1)))
        else:
            self.variance[:-1] = self._power * (start[:, fitted].mean(axis=2) + 0.02) + FLOOR
            self.learn_from_variances()

    def learn_from_variances(self) -> None:
        """Take each class's spatial covariance from the bins in which its variance leads."""
        variance = self.variance[self._owner] * self._gate[:, None]
        lead = (variance / variance.sum(axis=0)).clip(1e-3)
        for _ in range(3):
            lead *= lead
        bins, looks = len(self._power), len(self._x) // len(self._power)
        weights = (lead / (self._power + np.float32(1e-3))).swapaxes(0, 1).repeat(looks, axis=0)
        scatter = np.empty((*weights.shape[:2], self._x.shape[2] ** 2), np.float32)
        kernels.gather(0, len(weights), self._x, weights, scatter)
        self._set(unpacked(scatter.reshape(bins, looks, *scatter.shape[1:]).sum(axis=1)))

    def expect(self, adapt: bool = False) -> None:
        """Work out `pull`; `adapt` also moves the spatial covariances."""
        sums = np.empty((2 * adapt, *self._spatial.shape), np.float32)
        model = self.variance, self._spatial, self._owner, self._gate
        kernels.expect(self._x, *model, self.pull, sums)
        if adapt:
            seen, swept = (each.reshape(-1, each.shape[-1]).T.copy() for each in sums)
            kernels.adapt(self._root, seen, swept)
            self._pack()

    def relax(self, steps: int, sideways: float, bold: bool = False) -> None:
        """Let every bin's variances move on their own. A `bold` step is twice as long."""
        for _ in range(steps):
            self.expect()
            kernels.relax(self.variance[:-1], self.pull, sideways, FLOOR, bold)

    def filter(self, images: np.ndarray, shares: np.ndarray, last: bool = True) -> None:
        """Fill the slab's bins of `images` (source, mic, frequency, frame), and of their shares."""
        back = self._back[:, None, : images.shape[1]]
        rows = back @ unpacked(self._spatial)
        loudness = np.vecdot(back[:, :, 0], rows[:, :, 0]).real.clip(0)
        other, gain = self._spectrum.other, self._spectrum.gain
        spectrum = (other if last and other is not None else self._spectrum.values).view(np.float32)
        model = self._whiten, self.variance, self._spatial, self._owner, self._gate, rows, loudness
        wiener.filtered(spectrum, self._edges, gain, *model, images.view(np.float32), shares)

    def _set(self, covariances: np.ndarray) -> None:
        """Keep the Cholesky factors of (frequency, class, M, M), at a mean eigenvalue of one."""
        identity = np.eye(covariances.shape[-1])
        scaled = (covariances + 1e-30 * identity).reshape(-1, *identity.shape)
        scaled *= len(identity) / np.einsum("...ii", scaled).real[..., None, None]
        columns = np.linalg.cholesky(scaled + 1e-5 * identity).T
        self._root = np.stack([columns.real, columns.imag], axis=1).astype(np.float32, order="C")
        self._pack()

    def _pack(self) -> None:
        packed = kernels.covariances(self._root, _LOADING / (10 if len(self._root) <= 2 else 1))
        self._spatial = packed.T.copy().reshape(len(self._power), len(self._owner), -1)


def _noise(power: np.ndarray, terms: int, noisy: float) -> np.ndarray:
    """Where the background's variance starts, from `power` (bin, frame), a mean of so many `terms`.

    That is a little above the quietest tenth; any higher, it would take held notes. But where the
    quiet frames vary just as steady noise does, it starts above all of that noise, which a source's
    many spectra would otherwise learn.
    """
    ranks = (_QUIET * power.shape[1]).astype(int)
    low, high = np.partition(power, ranks)[:, ranks].T + np.float32(1e-30)
    expected = gammaincinv(terms, _QUIET) / terms
    excess = 10 * np.log10(high / low * expected[0] / expected[1])
    steady = noisy * np.interp(uniform_filter1d(excess, _NEIGHBOURS), *_STEADY)
    return np.asarray(low * _ABOVE_QUIET ** (1 - steady) * (_ABOVE_NOISE / expected[0]) ** steady)


def _whitening(spectrum: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Matrices that whiten into at most `order` dims, that map back, and that whiten a guess.

    Whitening is what lets float32 invert the covariances of closely spaced microphones.
    """
    basis = _strongest(spectrum, order) if spectrum.shape[1] > order else None
    within = spectrum if basis is None else adjoint(basis) @ spectrum
    covariance = (within @ adjoint(within)).astype(complex) / spectrum.shape[-1]
    white = whitening(covariance, relative=1e-5, basis=basis)
    return white.whiten, white.back, white.for_guesses


def _strongest(spectrum: np.ndarray, order: int) -> np.ndarray:
    """The strongest subspace, with the first microphone itself, which is what we must return."""
    mics = spectrum.shape[1]
    if mics <= 2 * order:
        basis = np.linalg.eigh((spectrum @ adjoint(spectrum)).astype(complex))[1][..., -order:]
    else:  # subspace iteration spares the cube of the microphones
        basis = np.eye(mics, dtype=np.complex64)[:, np.arange(order) * mics // order]
        for _ in range(3):
            basis = np.linalg.qr(spectrum @ adjoint(adjoint(basis) @ spectrum))[0]
        basis = basis[..., ::-1]
    basis[..., 0] = np.eye(mics)[0]
    return np.linalg.qr(basis)[0].astype(np.complex64)


def _guessed(
    waves: np.ndarray, diffuse: np.ndarray, whiten: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Whitened covariances (frequency, class, M, M): each with some room, then the room alone."""
    bins, classes, looks, mics = waves.shape
    white = (waves.reshape(bins, -1, mics) @ whiten.swapaxes(1, 2)).reshape(
        bins, classes, looks, -1
    )
    room = (whiten @ diffuse @ adjoint(whiten))[:, None]
    sources = white.swapaxes(2, 3) @ white.conj() + _ROOM * room
    # The recording is white here. Making the guesses' sum white too calibrates them to it.
    values, vectors = np.linalg.eigh(np.einsum("fkij,k->fij", sources, weights + 1e-3))
    scales = (values.clip(0) + 1e-6 * values[:, -1:] + 1e-20) ** -0.5
    calibrate = ((vectors * scales[:, None]) @ adjoint(vectors))[:, None]
    return calibrate @ np.concatenate([sources, room], axis=1) @ calibrate
