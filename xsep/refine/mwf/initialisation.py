"""From what `located` says of the sources to the classes that a block's model starts with."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsep.core import blocks
from xsep.doa.direct_path import signature
from xsep.receivers.steering import Manifold, delayed
from xsep.refine.mwf.scm import Guess

STATION = 20.0  # degrees from one class of a moving source to the next
_DELAY_STATION = 1.2e-4  # and seconds of TDOA, at a pair with no geometry
_MOST_STATIONS = 12
_WAVES = "place band look mic"
_LEARNED = (300.0, 600.0), (0.0, 0.7)  # Hz, and the weight there of a place beside its plane wave
_LEAD, _RING = 0.2, 0.4  # seconds by which a source is heard before and after its turn
_ROUGH = 0.8  # and by which a turn may be out besides, if the sound says so


@dataclass(frozen=True)
class Block:
    """The part of a block that the model sees."""

    mics: np.ndarray
    frames: np.ndarray
    seconds: np.ndarray  # of each frame, from the start of the recording


class _Class(NamedTuple):
    owner: int
    gate: np.ndarray  # (frame,)
    place: int  # from 1, or 0 for none
    where: tuple[Any, Any]  # azimuth and elevation, or gains and delays


class _Seating(NamedTuple):
    present: np.ndarray  # (source, column)
    place: np.ndarray  # (source, second), from 1, or 0 for none
    waves: np.ndarray  # (place, band, look, mic)
    hertz: np.ndarray  # (band,)
    length: np.ndarray  # of a column, in seconds
    turns: np.ndarray  # (turn, 3): source from 1, start and stop

    def at(self, source: int, block: Block) -> np.ndarray:
        """The place of `source` in each frame."""
        return self.place[source].take(block.seconds.astype(int), mode="clip")

    def in_turn(self, block: Block, slack: float = 0.0) -> np.ndarray:
        """(source, frame)"""
        source, start, stop = self.turns.T[..., None]
        inside = (block.seconds >= start - _LEAD - slack) & (block.seconds <= stop + _RING + slack)
        return (np.arange(1, len(self.present) + 1)[:, None] == source.T) @ inside


def seating(located: xr.Dataset, spectrum: xr.DataArray) -> list[blocks.Input]:
    """The inputs that make a _Seating. A user's stage may leave out any of them."""
    starts = located.block.values if "present" in located else np.zeros(1)
    nowhere = xr.DataArray(np.zeros((1, 1, 1, spectrum.sizes["mic"])), dims=_WAVES.split())
    unseated = xr.DataArray(np.zeros((located.sizes["source"], 1), int), dims=("source", "second"))
    waves = located.get("place_waves", nowhere)
    turns = np.zeros((0, 3))
    if "turn_source" in located:
        turns = located[["turn_source", "turn_start", "turn_stop"]].to_dataarray().values.T
    return [
        (
            located.get("present", xr.ones_like(unseated, bool).rename(second="block")),
            "source block",
        ),
        (located.get("seat", unseated), "source second"),
        (waves, _WAVES),
        (xr.DataArray(waves.band.values, dims="band"), "band"),
        (xr.DataArray(starts[1] - starts[0] if len(starts) > 1 else np.inf), ""),
        (xr.DataArray(turns, dims=("turn", "field")), "turn field"),
    ]


def from_directions(
    block: Block,
    tracks: np.ndarray,
    elevation: np.ndarray,
    rivals: np.ndarray,
    *seated: np.ndarray,
    receiver: Manifold,
) -> tuple[np.ndarray, Guess]:
    """The sources that are heard in the block, and their classes, followed by those of rivals."""
    seats = _Seating(*seated)
    columns = np.minimum(block.seconds.astype(int), tracks.shape[1] - 1)
    heard, sounding = _sounding(block, seats)
    classes = []
    for number, source in enumerate(heard):
        seat = seats.at(source, block)
        for place in np.unique(seat[sounding[number]]):
            within = sounding[number] & (seat == place)
            path = tracks[source, columns[within]]
            if not place:
                seconds = np.arange(tracks.shape[1]) + 0.5
                unwrapped = np.unwrap(tracks[source], period=360)
                path = np.interp(block.seconds[within], seconds, unwrapped)
            for azimuth, gate in _stations(path, within):
                classes.append(_Class(number, gate, place, (azimuth, elevation[source])))
    unwanted = [each for each in rivals.take(columns, 1, mode="clip") if np.isfinite(each).any()]
    for number, path in enumerate(unwanted if len(heard) else (), len(heard)):
        within = np.isfinite(path)
        for azimuth, gate in _stations(np.unwrap(path[within], period=360), within):
            classes.append(_Class(number, gate, 0, (azimuth, 0.0)))

    def plane(hertz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        towards = np.array([each.where for each in classes]).T
        steering = receiver.steering(hertz, *towards)[..., block.mics]
        diffuse = receiver.diffuse(hertz)[:, block.mics[:, None], block.mics]
        level = np.einsum("fii->f", diffuse).real[:, None, None] / len(block.mics)
        return steering, diffuse + 0.01 * level * np.eye(len(block.mics))  # no two are quite alike

    return heard, _guess(classes, plane, seats, block, heard)


def from_signatures(
    block: Block, gains: np.ndarray, delays: np.ndarray, tracks: np.ndarray, *seated: np.ndarray
) -> tuple[np.ndarray, Guess]:
    """As `from_directions`, with no geometry."""
    seats = _Seating(*seated)
    heard, sounding = _sounding(block, seats)
    classes = []
    for number, source in enumerate(heard):
        if np.isfinite(tracks[source]).all():
            seconds = np.arange(tracks.shape[1]) + 0.5
            path = np.interp(block.seconds[sounding[number]], seconds, tracks[source])
            for delay, gate in _stations(path, sounding[number], _DELAY_STATION):
                classes.append(_Class(number, gate, 0, (gains[source], [0, delay])))
            continue
        seat = seats.at(source, block)
        for place in np.unique(seat[sounding[number]]):
            where = gains[source], delays[source]
            if place and np.ptp(seats.place[source]):  # one signature cannot stand for two seats
                where = signature(seats.waves[place - 1], seats.hertz)
            classes.append(_Class(number, sounding[number] & (seat == place), place, where))

    def plane(hertz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gain, delay = np.array([each.where for each in classes]).swapaxes(0, 1)
        steering = (gain * delayed(hertz, delay))[..., block.mics]
        # With no geometry, the sources' own directions stand in for the room.
        around = steering.swapaxes(1, 2) @ steering.conj() / len(classes)
        return steering, 0.5 * around + 0.03 * np.eye(len(block.mics)) / len(block.mics)

    return heard, _guess(classes, plane, seats, block, heard)


def _sounding(block: Block, seats: _Seating) -> tuple[np.ndarray, np.ndarray]:
    """The sources that may sound in the block, and for each, the frames in which it may."""
    sounding = seats.present.take((block.seconds // seats.length).astype(int), 1, mode="clip")
    if len(seats.turns):
        sounding = seats.in_turn(block, _ROUGH)
    # A frame or two at the edge belong to the next block's columns, and are too few to fit.
    heard = np.flatnonzero(sounding.sum(axis=1) > min(2, len(block.seconds) - 1))
    return heard, sounding[heard]


def _stations(
    path: np.ndarray, within: np.ndarray, apart: float = STATION
) -> list[tuple[float, np.ndarray]]:
    """Points along a `path` of the frames `within`, and gates that fade from each to the next."""
    count = min(_MOST_STATIONS, 1 + round(np.ptp(path) / apart))
    stations = np.linspace(path.min(), path.max(), count) if count > 1 else [np.median(path)]
    gates = np.zeros((count, len(within)))
    gates[:, within] = [np.interp(path, stations, one) for one in np.eye(count)]
    return [(station, gate) for station, gate in zip(stations, gates, strict=True) if gate.any()]


def _guess(
    classes: list[_Class],
    plane: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    seats: _Seating,
    block: Block,
    heard: np.ndarray,
) -> Guess:
    """Each class as its plane wave and, where one was learned, its place.

    The bass has too few onsets, and too much of the room's own noise, to learn a place from.
    """
    index = np.array([each.place for each in classes], int) - 1

    def waves(hertz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steering, diffuse = plane(hertz)
        if hertz[0] > seats.hertz[-1] or not (index >= 0).any():
            return steering[:, :, None], diffuse
        nearest = np.interp(hertz, seats.hertz, np.arange(len(seats.hertz))).round().astype(int)
        learned = seats.waves[index[None], nearest[:, None]][..., block.mics]
        learned = learned * np.linalg.norm(steering, axis=-1)[..., None, None]
        weight = np.outer(np.interp(hertz, *_LEARNED), index >= 0)[..., None, None]
        looks = learned * np.sqrt(weight), steering[:, :, None] * np.sqrt(1 - weight)
        return np.concatenate(looks, axis=2), diffuse

    owners = np.array([each.owner for each in classes])
    return Guess(waves, owners, np.array([c.gate for c in classes]), seats.in_turn(block)[heard])
