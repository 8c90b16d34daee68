"""What the direction votes propose: a path of azimuths for each seat and each walk."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from xsep.core.labels import wrap_degrees
from xsep.doa import tracking
from xsep.doa.histogram import STEP, blurred
from xsep.doa.peaks import hints
from xsep.doa.trajectories import Walk
from xsep.receivers.geometry import mirrored
from xsep.refine.diarization.people import Company, Stay
from xsep.refine.diarization.places import CERTAIN

_STRIDE = 25.0  # degrees within which a walk meets a seat, or another walk
_ON_THE_WAY = 0.6  # of a place's evidence that comes while a walker passes it
_OWN_VOTES = 0.35  # of a second's highest peak
_ALONE = 0.2  # of a seat's evidence, at least, has such votes with no walker near
_BETTER = 1.1  # times the votes of the places on its way, which a walk needs
_ONE_VOICE = -1.5  # the mean log odds above which the places on a walk are one person's
_MEETING = 4.0  # and those that a walk adds for the seat at its end
_PAUSE = 6  # seconds for which a walker may be silent and still be followed
_COAST = 2  # seconds for which a walk is taken to go on past its votes


@dataclass(frozen=True)
class Bearings:
    """The direction votes as arrays (bearing, second), whose first row is at `first` degrees."""

    first: float
    facing: float | None
    still: np.ndarray  # the votes that no walk explains
    weight: np.ndarray
    height: np.ndarray
    present: np.ndarray

    @classmethod
    def of(
        cls,
        votes: np.ndarray,
        heights: np.ndarray,
        still: np.ndarray,
        first: float,
        facing: float | None,
    ) -> "Bearings":
        weight, height = blurred(votes), blurred(votes * heights)
        return cls(first, facing, still, weight, height, tracking.voted(still))

    def along(self, path: np.ndarray | float) -> Stay:
        """What they say of a source on a path (second,) of azimuths, or at one."""
        path = np.broadcast_to(path, self.weight.shape[1])
        rows = np.round((mirrored(path, self.facing) - self.first) / STEP).astype(int)
        cells = rows % len(self.weight), np.arange(len(path))
        elevation = self.height[cells].sum() / (self.weight[cells].sum() + 1e-20)
        return Stay(path, self.weight[cells], self.present[cells], 0.0, elevation=elevation)

    def hinted(self, taken: list[Stay]) -> list[Stay]:
        bearings = [(each.where[0] - self.first) / STEP for each in taken]
        return [self.along(self.first + STEP * each) for each in hints(self.still, bearings)]


def proposed_by(heard: Bearings, walks: list[Walk]) -> list[Stay]:
    tracks = [each for each in tracking.link(heard.still, heard.first) if each.is_source]
    proposed = [heard.along(each.path(heard.weight.shape[1])) for each in tracks]
    proposed += [_walking(walk, heard) for walk in walks]
    total = sum(each.evidence.sum() for each in proposed) + 1e-30
    for each in proposed:  # as a share, like a place's
        each.power = each.evidence.sum() / total
    return proposed


def _walking(walk: Walk, heard: Bearings) -> Stay:
    seconds = np.arange(heard.weight.shape[1])
    times = walk.first + np.arange(len(walk.bearings))
    azimuths = heard.first + STEP * walk.bearings
    before, after = (_COAST * np.diff(end).mean() for end in (azimuths[:4], azimuths[-4:]))
    knots = np.r_[times[0] - _COAST, times, times[-1] + _COAST]
    path = np.interp(seconds, knots, np.r_[azimuths[0] - before, azimuths, azimuths[-1] + after])
    walker, during = heard.along(path), np.isin(seconds, times)
    walker.evidence = during * walker.evidence[during].mean()
    walker.present = maximum_filter1d(during, 2 * _PAUSE + 1)
    return walker


def following(given: Sequence[float], proposed: list[Stay], heard: Bearings) -> list[Stay]:
    """A stay for each given azimuth, which takes out of `proposed` one that passes it."""
    fixed = [heard.along(azimuth) for azimuth in given]
    wanted = mirrored(np.array(given, float), heard.facing)
    gaps = np.reshape(
        [np.abs(wrap_degrees(wanted[:, None] - each.where)).min(axis=1) for each in proposed],
        (len(proposed), len(given)),
    )
    # A walker passes many azimuths, so it yields to a source that stays at one.
    costs = gaps + np.reshape([tracking.GATE * moves(each) for each in proposed], (-1, 1))
    rows, columns = tracking.paired(np.minimum(costs, 3 * tracking.GATE))
    for row, column in zip(rows[::-1], columns[::-1], strict=True):
        if gaps[row, column] < 1.5 * tracking.GATE:
            match = proposed.pop(row)
            fixed[column].present, fixed[column].elevation = match.present, match.elevation
            fixed[column] = match if moves(match) else fixed[column]
    return fixed


def with_walks(company: Company, walks: list[Stay], heard: Bearings) -> Company:
    """A walk gives a path to the person whose places it passes, and takes those over.

    People who speak in turn can leave a ridge in the votes too, and do if the recorder swings. Its
    places then hold several voices, or one place holds it all, and there was no walk.
    """
    for walk in sorted(walks, key=lambda each: -np.count_nonzero(each.evidence)):
        during = maximum_filter1d(walk.evidence > 0.1 * walk.evidence.max(), 2 * _COAST + 1)
        loudest, passed = heard.weight.max(axis=0) + 1e-30, []
        explained = np.zeros(len(during))
        for index, stay in enumerate(company.stays):
            near = during & (np.abs(wrap_degrees(walk.where - stay.where)) <= _STRIDE)
            votes = heard.along(stay.where).evidence
            explained = np.maximum(explained, votes * near * (stay.odds > 0))
            share = stay.evidence / (stay.evidence.sum() + 1e-30)
            alone = share[~near & (votes > _OWN_VOTES * loudest)].sum()
            if stay.place >= 0 and near.any() and share[during].sum() > _ON_THE_WAY:
                passed += [index] * bool(alone < _ALONE)
        real = [each for each in passed if company.stays[each].odds > 0]
        power = np.array([company.stays[each].power for each in real])
        if len(real) > 1:
            pairs = np.triu(np.outer(power, power), 1)
            walked = (
                np.average(company.same[np.ix_(real, real)].clip(None, 3), None, pairs) > _ONE_VOICE
            )
        else:
            walked = heard.along(walk.where).evidence[during].sum() > _BETTER * explained.sum()
            walked &= not real and bool(passed or not company.places)
        if not walked:
            continue
        for index in passed:
            company.stays[index].odds = -np.inf
        voice = np.average(company.same[real], 0, power) if real else np.zeros(len(company.same))
        meets = np.array([_meets(walk, stay) for stay in company.stays], bool)
        same = np.where(meets, voice + _MEETING, voice if real else -CERTAIN)
        company = company.plus([walk])
        company.same[-1, :-1] = company.same[:-1, -1] = same
    return company


def _meets(walk: Stay, other: Stay) -> bool:
    """A walk starts where its walker was last heard, and ends where they are heard next."""
    start, stop = np.flatnonzero(walk.evidence >= 0.2 * walk.evidence.max())[[0, -1]]
    weight = other.evidence / (other.evidence.max() + 1e-30)
    if stop - start > _COAST + 1 and weight[start + _COAST : stop - 1].mean() > 0.1:
        return False
    for end, beyond in ((start, np.arange(start + 1)[::-1]), (stop, np.arange(stop, len(weight)))):
        if len(sounding := beyond[weight[beyond] > 0.2]):
            pause = abs(sounding[0] - end) / _PAUSE if moves(other) else 0
            middle = (sounding[0] + end) // 2
            gap = abs(wrap_degrees(walk.where[middle] - other.where[middle]))
            if pause <= 1 and gap < _STRIDE * (1 + pause):
                return True
    return False


def moves(stay: Stay) -> bool:
    return bool(np.ptp(stay.where))
