"""From places to sources: which are people at all, and which are the same person.

Two people in one output are far worse than one person in two, so places are joined only on strong
evidence. Weaker evidence is reported.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter1d
from scipy.special import expit, logit

from xsep.doa.tracking import windows
from xsep.refine.diarization import linking
from xsep.refine.diarization.places import CERTAIN, Places, Thresholds

_SAME_ECHOES = 0.65
_DENSE = 0.4  # seconds between glimpses, past which a short remark can fall between them
_PRESENT = 0.05  # of a place's clearest glimpse
_ASKED = 1.5  # the log odds of a source that a count adds, once it is met
_PERSUADED = 6.0  # the log odds that a count given by the user can overturn


@dataclass
class Stay:
    """A source while it is in one place, or on one walk."""

    where: Any  # a path (second,) of azimuths, or gains and delays
    evidence: np.ndarray  # (second,)
    present: np.ndarray  # (second,)
    power: float  # its share of the recording's
    odds: float = CERTAIN  # that it is a source
    place: int = -1  # among the Places, if it is one
    elevation: float = 0.0
    azimuth: float = np.nan  # of a place, if the receiver hears all round


@dataclass
class Company:
    """The stays, and the odds (stay, stay) that two are one person."""

    stays: list[Stay]
    same: np.ndarray
    places: Places | None = None
    moved_at: float = np.nan

    @classmethod
    def of(cls, stays: list[Stay]) -> "Company":
        return cls(stays, np.full((len(stays), len(stays)), -CERTAIN))

    def plus(self, stays: list[Stay]) -> "Company":
        same = np.pad(self.same, (0, len(stays)), constant_values=-CERTAIN)
        return replace(self, stays=self.stays + stays, same=same)


Locator = Callable[[Places, list[Stay]], None]  # fills in where each place is
Walks = Callable[[Company], Company]


def company_of(places: Places, where: Locator, walks: Walks | None = None) -> Company:
    """A stay for each place, and for each walk that the places bear out."""
    company = _seated(places, where)
    if places.fit.allowed is not None:
        return company
    company = walks(company) if walks else company
    if places.fit.votes.given or len(company.stays) > len(places.members):
        return company
    least = logit(places.fit.limits.heard)
    sure = np.flatnonzero(places.heard > least)
    moves = [_moved(places.cut(at, sure), at, where) for at in places.likely_moves(sure)]
    odds, moved = max(moves, key=lambda each: each[0], default=(-np.inf, company))
    return moved if odds > logit(places.fit.limits.joined) else company


def _moved(cut: Places, second: float, where: Locator) -> tuple[float, Company]:
    """The log odds that the recorder moved at the `second` of the cut, and the company if so."""
    early = cut.share_before(second) > 0.5
    across = np.ix_(early, ~early)
    if min(early.sum(), (~early).sum()) < 2 or cut.clusters.echoes[across].max() > _SAME_ECHOES:
        return -np.inf, Company.of([])  # somebody sounds as before
    moved = _seated(cut, where)
    azimuths = np.array([stay.azimuth for stay in moved.stays])
    turned = None if np.isnan(azimuths).any() else (azimuths[early], azimuths[~early])
    voices = cut.clusters.same_person(cut.members)
    odds, same = linking.across_a_move(voices[across], turned)
    moved.same[across], moved.same[np.ix_(~early, early)] = same, same.T
    for stay in moved.stays:
        stay.odds = max(stay.odds, logit(cut.fit.limits.heard) + 1)
    return odds, replace(moved, moved_at=second)


def _seated(places: Places, where: Locator) -> Company:
    clusters, members, heard = places.clusters, places.members, places.heard
    if not len(members):
        return Company([], np.zeros((0, 0)), places)
    clarity, power = members @ clusters.clarity, members @ clusters.power[:-1].sum(axis=1)
    clear = clarity >= _PRESENT * clarity.max(axis=1, keepdims=True)
    *present, density = _by_window(places.by_second(np.vstack([clear, np.ones(clear.shape[1])])))
    # Where glimpses are few, as while a microphone is off, anyone may be sounding.
    present = (np.array(present) > 0) | (density < 1 / _DENSE)
    rows = zip(places.evidence, present, power / clusters.power.sum(), heard, strict=True)
    stays = [Stay(None, *row, place) for place, row in enumerate(rows)]
    where(places, stays)
    # Between the names of turns, only where they sound from can raise a doubt.
    same = linking.between(places.odds, members, clusters.standing)
    likely = np.flatnonzero(heard > logit(places.fit.limits.heard) - _PERSUADED)
    if places.fit.allowed is None and len(likely):
        among = np.ix_(likely, likely)
        same[among] = np.maximum(same[among], clusters.same_person(members[likely]))
    return Company(stays, same, places)


def _by_window(values: np.ndarray) -> np.ndarray:
    """The mean of `values` (any, second) over the ten seconds that each is in."""
    spans = windows(values.shape[1])
    means = np.add.reduceat(values, [start for start, _ in spans], axis=1) / np.diff(spans).T
    return means.repeat(np.diff(spans)[:, 0], axis=1)


def people_of(
    company: Company, given: int, count: int | None, limits: Thresholds
) -> list[list[int]]:
    """The stays of each person: the `given` first, then the others from the loudest down.

    A `count` overturns the least certain decisions until it is met. If it cannot be, there are
    fewer people, or more, of whom the last are modelled but not returned.
    """
    odds, power = (
        np.array([getattr(s, name) for s in company.stays]) for name in ("odds", "power")
    )

    def grouped(more: float) -> list[list[int]]:
        kept = np.flatnonzero(odds > logit(limits.heard) - max(more, 0))
        same, least = company.same[np.ix_(kept, kept)], logit(limits.joined) + more
        members = linking.linked(same, power[kept], least, given)
        return [kept[each].tolist() for each in members]

    people = grouped(0)
    if count and not given and (way := np.sign(count - len(people))):
        # Those who are not asked for can stay in the residual, so joining needs the more evidence.
        for more in np.arange(0.25, _PERSUADED if way > 0 else _PERSUADED / 2, 0.25):
            if (count - len(people := grouped(way * more))) * way <= 0:
                break
        if not people and len(odds):
            people = [[int(each)] for each in np.argsort(-odds, kind="stable")[:count]]
    if count and len(people) >= count:
        for person in people:
            company.stays[max(person, key=odds.__getitem__)].odds += _ASKED
    rest = sorted(people[given:], key=lambda stays: -power[stays] @ expit(odds[stays]))
    return people[:given] + rest


def doubts_of(company: Company, people: list[list[int]], limits: Thresholds) -> dict[str, Any]:
    """For each person, an earlier one who may be the same, and the chance that they are rightly
    found: a source at all, not a part of one, and not two.
    """
    same_as, (certainty, mixed) = np.zeros(len(people), int), np.zeros((2, len(people)))
    odds, power = (
        np.array([getattr(s, name) for s in company.stays]) for name in ("odds", "power")
    )
    if people:
        members = np.array([np.isin(np.arange(len(odds)), each) for each in people])
        chances = expit(linking.between(company.same, members, power)) * (1 - np.eye(len(people)))
        loudness = members @ power
        for row, stays in enumerate(people):
            if chances[row, :row].max(initial=0) > limits.doubted:
                same_as[row] = 1 + chances[row, :row].argmax()
            main = stays[power[stays].argmax()]
            joined = expit(company.same[main, [s for s in stays if s != main]]).min(initial=1)
            whole = 1 - min(0.99, (chances[row] * (loudness > loudness[row] / 3)).max())
            # With more microphones a blurred place is nearly always one source in a live room.
            places, place = company.places, company.stays[main].place
            if places and place >= 0 and places.clusters.mixture.heard.order == 2:
                chance = places.mixed[place]
                mixed[row] = chance * (chance > limits.doubted)
            whole *= max(joined, 0.5) * (1 - mixed[row])
            if 1 - joined > limits.doubted / 2 and np.isnan(company.moved_at):
                mixed[row] = max(mixed[row], 1 - joined)
            certainty[row] = expit(odds[stays].max()) * whole
    return {"same_as": same_as, "certainty": certainty, "mixed": mixed}


def timetable(stays: list[Stay]) -> np.ndarray:
    """Which of its stays a source is in, in each second: that with the nearest evidence."""
    if len(stays) == 1:
        return np.zeros(len(stays[0].evidence), int)
    evidence = np.array([each.evidence / (each.evidence.max() + 1e-30) for each in stays])
    evidence = gaussian_filter1d(evidence, 0.5, axis=1)
    _, (nearest,) = distance_transform_edt(evidence.max(axis=0) < 0.25, return_indices=True)
    return evidence.argmax(axis=0)[nearest]
