"""One block through the spatial model: its frames, who is active, the fit and the filter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xsep.receivers.steering import working
from xsep.refine.diarization import activity
from xsep.refine.mwf import framing, model, wiener
from xsep.refine.mwf.initialisation import Block
from xsep.refine.mwf.scm import Guess, Spectrum
from xsep.transforms.fourier import hop_for

# From a Block and what is known to the sources that are heard, and their guess or their masks.
Begin = Callable[..., tuple[np.ndarray, Guess | np.ndarray]]
_EFFORT = (0.5, 0.9), (0.4, 1.0)  # the share of frames with several sources, and of the work
_WALKING = 0.26  # seconds of frame, at most, in which a walker keeps one covariance
_MOST_DIMS = 4  # that want frames of their own; the bass, where the power is, has no more
_SILENT = 1e-10  # of the mean frame's power


@dataclass(frozen=True)
class Settings:
    hertz: np.ndarray
    hop: int
    rate: int
    provisional: bool  # whether each block may take another frame length
    sources: int
    layout: str
    iterations: int
    bases: int
    seed: int
    channels: int
    active: float
    other: bool  # whether the last input is a spectrum to filter
    edge: int = 0  # as for a Spectrum

    @property
    def step(self) -> float:
        return self.hop / self.rate

    @property
    def overlap(self) -> int:
        return 2 * (len(self.hertz) - 1) // self.hop


def filter_block(
    spectrum: np.ndarray,
    unheard: np.ndarray,
    *known: np.ndarray,
    begin: Begin,
    settings: Settings,
    start: float,
) -> tuple[np.ndarray, ...]:
    """`_fit_block`, in the frames that suit the block's room and pace."""
    other, known = (known[-1], known[:-1]) if settings.other else (None, known)
    fit = partial(_fit_block, unheard=unheard, known=known, begin=begin)
    (mics, _, count), hop, overlap = spectrum.shape, settings.hop, settings.overlap
    seconds, frames = 1 / settings.hertz[1], np.arange(count)
    if settings.provisional:
        _, guess = begin(Block(np.arange(mics), frames, start + frames * settings.step), *known)
        if isinstance(guess, Guess):
            loudest = spectrum[np.abs(spectrum[:, ::16]).sum(axis=(1, 2)).argmax()]
            loudest = loudest * _gain(loudest)
            seconds = framing.suited(loudest, settings.hertz, overlap, min(mics, _MOST_DIMS))
            seconds = min(seconds, _WALKING) if guess.walking else seconds
    if not framing.worth_changing(seconds, settings.hertz):
        return *fit(spectrum, other, settings, start), np.full(count, 1 / settings.hertz[1])
    new_hop = hop_for(seconds / overlap, settings.rate)
    hertz = np.fft.rfftfreq(new_hop * overlap, 1 / settings.rate)
    stretch = partial(framing.stretched, hop=hop, overlap=overlap, other_hop=new_hop)
    filtered, share, sounding = fit(
        stretch(spectrum),
        None if other is None else stretch(other),
        replace(settings, hertz=hertz, hop=new_hop, edge=overlap),
        start - overlap * settings.step,
    )
    rows = np.round(settings.hertz / hertz[1]).astype(int)
    columns = np.round((frames + overlap) * hop / new_hop).astype(int)
    return (
        framing.restored(filtered, hop, overlap, new_hop, count),
        share.take(rows, axis=1, mode="clip").take(columns, axis=2),
        sounding[:, columns],
        np.full(count, 1 / hertz[1]),
    )


def _gain(spectrum: np.ndarray) -> np.float32:
    """A power of two scales without rounding, and keeps any level within float32 when squared."""
    reals = spectrum.view(np.float32)
    return np.float32(2.0 ** -np.frexp(max(reals.max(), -reals.min()))[1].clip(-120))


def _fit_block(
    spectrum: np.ndarray,
    other: np.ndarray | None,
    settings: Settings,
    start: float,
    unheard: np.ndarray,
    known: tuple[np.ndarray, ...],
    begin: Begin,
) -> tuple[np.ndarray, ...]:
    channels = settings.channels
    filtered = np.zeros((settings.sources, channels, *spectrum.shape[1:]), np.complex64)
    share = np.zeros((settings.sources, *spectrum.shape[1:]), np.float32)
    sounding = np.zeros((settings.sources, spectrum.shape[2]), bool)
    gain = _gain(spectrum)
    loudness = wiener.energies(spectrum.view(np.float32), gain)
    for frames in _runs(loudness, settings):
        # A slice, where nothing is left out, spares two copies of the block.
        kept = frames if len(frames) < loudness.shape[1] else slice(None)
        part = spectrum[..., kept]
        mics = working(part) if settings.layout == "array" else np.arange(len(part))
        part = part[mics] if len(mics) < len(part) else part
        heard, guess = begin(Block(mics, frames, (start + frames * settings.step).clip(0)), *known)
        heard, guess, gates = _while_active(heard, guess, part, settings)
        if not len(heard):
            continue
        sounding[np.ix_(heard, frames)] = gates[: len(heard)]
        target = None if other is None else np.ascontiguousarray(other[mics][..., kept])
        fitted = Spectrum(np.ascontiguousarray(part), settings.hertz, gain, target, settings.edge)
        # Frames that hold one source need next to no fit.
        effort = float(np.interp((gates.sum(axis=0) > 1).mean(), *_EFFORT))
        fit = settings.bases, settings.iterations, settings.seed, effort
        images, shares = model.separate(fitted, guess, min(channels, len(mics)), *fit)
        if len(heard) == settings.sources and images.shape == filtered.shape:
            return images, shares, sounding
        for index, source in enumerate(heard):  # rivals come after these, and are left out
            for mic, image in zip(
                mics.tolist() if channels > 1 else [0], images[index], strict=True
            ):
                filtered[source, mic][:, kept] = image
            share[source][..., kept] = shares[index]
    if unheard.any():
        rest = (spectrum if other is None else other)[:channels] - filtered.sum(axis=0)
        filtered[unheard] += rest / np.float32(unheard.sum())
    return filtered, share, sounding


def _while_active(
    heard: np.ndarray, guess: Guess | np.ndarray, spectrum: np.ndarray, settings: Settings
) -> tuple[np.ndarray, Guess | np.ndarray, np.ndarray]:
    """The sources that sound, their guess, and the frames of each, followed by those of rivals."""
    if not isinstance(guess, Guess) or not len(heard):
        return heard, guess, np.ones((len(heard), spectrum.shape[2]), bool)
    if settings.active and len(heard) > 1:
        active = activity.active(guess, spectrum, settings.hertz, settings.step, settings.active)
        active[: len(heard)] |= guess.told
        active[len(heard) :] = True
        sources, guess = guess.within(active)
        heard = heard[sources[sources < len(heard)]]
    return heard, guess, (guess.owner == np.unique(guess.owner)[:, None]) @ (guess.gate > 0)


def _runs(loudness: np.ndarray, settings: Settings) -> list[np.ndarray]:
    """The frames that hold sound, in groups with the same microphones running.

    Separate recorders start and stop at their own times, and are zeros outside them.
    """
    summed = loudness.sum(axis=0)
    frames = np.flatnonzero(summed > _SILENT * summed.mean())
    if settings.layout != "array" or not len(frames):
        return [frames] if len(frames) else []
    _, group, sizes = np.unique(
        loudness[:, frames] > 0, axis=1, return_inverse=True, return_counts=True
    )
    group = np.where(sizes[group] * settings.step < 1, sizes.argmax(), group)
    return [frames[group == each] for each in np.unique(group)]
