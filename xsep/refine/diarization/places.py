"""From glimpses to places: propose too many, fit a cACGMM, select clusters, and link them."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from xsep.core.errors import XsepError
from xsep.refine.diarization import linking, proposals, selection
from xsep.refine.diarization.cacgmm import Mixture
from xsep.refine.diarization.evidence import Clusters, log_odds
from xsep.refine.diarization.glimpses import DIMS, Glimpses, Observations

MOST_CLUSTERS = 64
CERTAIN = 9.0  # log odds
_DIVISIBLE = 0.03  # the chance of two sources in a place, at which a given count may divide it
_FAINT = -2.0  # the log odds of a source, above which such a count takes that instead
_ENOUGH = 24  # glimpses with sound; fewer teach nothing
_BRIEF = 5.0  # seconds of sound; in less, a true source's cluster often looks diffuse
_FEW = 3  # peaks in the votes of so little; a crowd gives more by chance


@dataclass(frozen=True)
class Thresholds:
    """The settings of diarisation. The last four are probabilities."""

    seeds: int = 24  # the most proposals from the glimpses alone
    same: float = 0.85  # the likeness at which two classes merge
    focused: float = 0.06  # the focus under which a class is dropped
    unexplained: float = 0.012  # the focus, beyond its classes', at which a remark gets its own
    apart: float = 0.3  # the likeness of its own echoes under which a class is split
    linked: float = 0.5  # that two clusters are one place
    heard: float = 0.5  # that a place is a source
    joined: float = 0.8  # that two places are one person, who gets one output
    doubted: float = 0.2  # of a join or a source that was not made, which gives a warning

    @classmethod
    def of(cls, settings: dict[str, float]) -> "Thresholds":
        names = [each.name for each in fields(cls)]
        for name, value in settings.items():
            if name not in names:
                raise XsepError(f"there is no threshold {name!r}; choose from {', '.join(names)}")
            if not 0 <= value <= (most := 32 if name == "seeds" else 1):
                raise XsepError(f"{name}={value} must be from 0 to {most}")
        return cls(**settings)  # type: ignore[arg-type]


class Proposals(NamedTuple):
    """What the votes and the user say, and how the receiver shows where a sound is."""

    # From Hz and microphones to plane waves (band, proposal, mic) and the room's covariance.
    waves: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    # From waves (place, band, look, mic), Hz and weights to the `points` of Clusters.
    points: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    given: int  # the first so many are the user's, and stay
    sure: int  # and those up to here are clear in the votes
    tried: int  # the rest are hints


class _Fit(NamedTuple):
    glimpses: Glimpses
    mics: np.ndarray
    seconds: np.ndarray
    first_heard: np.ndarray  # the same, but that a loop's second round counts as its first
    every_band: Observations
    nearest: np.ndarray
    votes: Proposals
    limits: Thresholds
    allowed: np.ndarray | None  # (place + 1, glimpse), by the turns

    def places(self, mixture: Mixture, cluster_of: np.ndarray, focus: np.ndarray) -> "Places":
        count, weights = len(mixture.shares) - 1, mixture.claims.sum(axis=(0, 2))[:-1]
        waves = self.at_all_mics(mixture.waves())
        points = (
            self.votes.points(waves, mixture.heard.hertz, weights) if count else np.zeros((0, 3))
        )
        hinted, sure = cluster_of[: self.votes.tried], cluster_of[: self.votes.sure]
        voted = np.isin(np.arange(count), hinted).astype(int) + np.isin(np.arange(count), sure)
        comparison = selection.compared(mixture, self.first_heard)
        clusters = Clusters(
            mixture, comparison, points, voted, self.seconds, self.every_band, self.nearest
        )
        odds = log_odds("place", clusters.one_place()) if count else np.zeros((0, 0))
        members = linking.linked(
            odds, clusters.standing, logit(self.limits.linked), self.votes.given
        )
        return Places(self, clusters, members, odds, cluster_of, focus, waves)

    def at_all_mics(self, waves: np.ndarray) -> np.ndarray:
        padded = np.zeros((*waves.shape[:2], DIMS, len(self.glimpses.spectra)), np.complex64)
        padded[:, :, : waves.shape[2], self.mics] = waves
        return padded


@dataclass(frozen=True)
class Places:
    """Groups of clusters, each a spot at which a head may turn. The given ones come first."""

    fit: _Fit
    clusters: Clusters
    members: np.ndarray  # (place, cluster)
    odds: np.ndarray  # (cluster, cluster): that two are one place
    cluster_of: np.ndarray  # (proposal,), or −1
    proposal_focus: np.ndarray
    cluster_waves: np.ndarray  # (cluster, band, look, mic), in the mixture's bands

    @cached_property
    def evidence(self) -> np.ndarray:
        """(place, second): how clearly each leads."""
        return self.by_second(self.members @ self.clusters.clarity)

    @cached_property
    def heard(self) -> np.ndarray:
        """The log odds that each is a source."""
        if not len(self.members):
            return np.zeros(0)
        odds = self.clusters.heard(self.members)
        return np.where(np.arange(len(odds)) < self.fit.votes.given, CERTAIN, odds)

    @cached_property
    def mixed(self) -> np.ndarray:
        """The chance that each holds two sources. The user's turns are taken at their word."""
        if not len(self.members) or self.fit.allowed is not None:
            return np.zeros(len(self.members))
        return expit(log_odds("two", self.clusters.two_sources(self.members, self.odds)))

    def divided(self) -> "Places | None":
        """With the place that likeliest holds two sources made two, if any may."""
        chances = self.mixed * (self.heard > 0) * (self.members.sum(axis=1) > 1)
        if chances.max(initial=0) < _DIVISIBLE:
            return None
        whole, standing = self.members[index := chances.argmax()], self.clusters.standing
        main = (whole * standing).argmax()
        others = whole & (np.arange(len(whole)) != main)
        rival = (others * standing * expit(-self.odds[main] / 2)).argmax()
        part = others & (self.odds[rival] > self.odds[main])
        part[rival] = True
        members = np.vstack([self.members, part])
        members[index] &= ~part
        return replace(self, members=members)

    def likely_moves(self, kept: np.ndarray) -> list[float]:
        """The seconds at which the recorder may have moved, going by the `kept` places."""
        if len(kept) < 2:
            return []
        which, clusters = self.members[kept].any(axis=0), self.clusters
        at = linking.likely_moves(clusters.clarity[which], clusters.standing[which] ** 0.5)
        return self.fit.seconds[at].tolist()

    def share_before(self, second: float) -> np.ndarray:
        """How much of each place's evidence comes before `second`."""
        clarity = self.members @ self.clusters.clarity
        return clarity[:, self.fit.seconds < second].sum(axis=1) / clarity.sum(axis=1)

    def cut(self, second: float, kept: np.ndarray) -> "Places":
        """The `kept` places alone, with each that sounds on both sides of `second` made two."""
        mixture, early = self.clusters.mixture, self.fit.seconds < second
        before = self.share_before(second)[kept]
        rows, sides = np.nonzero(np.column_stack([before, 1 - before]) > 1 - linking.ONE_SIDE)
        allowed = np.vstack([np.array([early, ~early])[sides], np.ones(len(early))]).astype(
            np.float32
        )
        joins = np.pad(self.members[kept[rows]], (0, 1)).astype(np.float32)
        joins[-1, -1] = 1
        mixture = Mixture.from_claims(mixture.heard, joins @ mixture.claims * allowed).fitted(
            2, allowed
        )
        cluster_of = np.r_[np.where(joins.any(axis=0), joins.argmax(axis=0), -1)[:-1], -1][
            self.cluster_of
        ]
        found = self.fit.places(mixture, cluster_of, self.proposal_focus)
        return replace(found, members=np.eye(len(rows), dtype=bool))

    def waves(self, kept: np.ndarray) -> np.ndarray:
        """(place, band, look, mic) for the `kept` places, fitted in every band."""
        clusters, mixture = self.clusters, self.clusters.mixture
        rest = ~self.members[kept].any(axis=0)
        joins = np.zeros((len(kept) + 2, len(mixture.shares)), np.float32)
        joins[: len(kept), :-1], joins[-2, :-1], joins[-1, -1] = self.members[kept], rest, 1
        posterior = joins @ mixture.claims / (mixture.heard.weight[:, None] + np.float32(1e-30))
        claims = posterior[clusters.nearest]
        claims *= clusters.every_band.weight[:, None]
        fitted = Mixture.from_claims(clusters.every_band, claims)
        return self.fit.at_all_mics(fitted.fitted(3, fitted.shares > 0).waves()[:-1])

    def outside_turns(self) -> float:
        """The share of the places' evidence that falls outside their turns, if they are let go."""
        if self.fit.allowed is None:
            return np.nan
        mixture = self.clusters.mixture
        free = replace(mixture, shares=np.ones_like(mixture.shares)).fitted(3)
        clarity = (free.claims.sum(axis=0) * free.shares**2)[:-1]
        return float(clarity[self.fit.allowed[:-1] == 0].sum() / (clarity.sum() + 1e-30))

    def by_second(self, values: np.ndarray) -> np.ndarray:
        """Sums (any, second) of `values` (any, glimpse)."""
        duration = self.fit.glimpses.duration
        column = np.minimum(self.fit.seconds.astype(int), duration - 1)
        return np.reshape([np.bincount(column, row, duration) for row in values], (-1, duration))


def find_places(
    glimpses: Glimpses,
    votes: Proposals,
    limits: Thresholds,
    fewest: int = 0,
    turns: np.ndarray | None = None,
) -> Places | None:
    """The places, or None if there is too little sound to learn from, or to overrule the votes.

    With `turns` (turn, 3), of source from 1, start and stop, there is a place for each source.
    """
    mics, kept = glimpses.usable()
    if kept.sum() < _ENOUGH:
        return None
    spectra = glimpses.spectra if len(mics) == len(glimpses.spectra) else glimpses.spectra[mics]
    which = slice(None) if kept.all() else kept
    every_band = Observations.of(spectra[..., which], glimpses.rise[:, which], glimpses.hertz)
    heard, nearest = every_band.telling()
    seconds = glimpses.seconds[kept]
    first_heard, allowed = seconds[every_band.originals()], None
    if turns is None:
        seeds = int(min(limits.seeds, max(8 + glimpses.duration // 4, fewest + 4)))
        mixture = proposals.proposed(heard, first_heard, *votes.waves(heard.hertz, mics), seeds)
        rules = limits.same, limits.focused, votes.given, fewest
        mixture, cluster_of, focus = selection.selected(mixture.fitted(4), first_heard, *rules)
        room = min(8, MOST_CLUSTERS + 1 - len(mixture.shares))
        mixture = mixture.fitted(1)
        remarks = proposals.with_remarks(mixture, seconds, limits.unexplained, room)
        if remarks is not mixture:
            mixture, into, _ = selection.selected(remarks, first_heard, *rules)
            cluster_of = np.r_[into, -1][cluster_of]
        room = min(12, MOST_CLUSTERS + 1 - len(mixture.shares))
        mixture = selection.split(mixture, limits.apart, room)
    else:
        slack = 0.05 + (glimpses.seconds[1] - glimpses.seconds[0]) / 2
        source, start, stop = turns.T[..., None]
        inside = (seconds >= start - slack) & (seconds <= stop + slack)
        named = (np.arange(1, votes.given + 1)[:, None] == source.T) @ inside
        allowed = np.vstack([named, np.full(len(seconds), 0.3)]).astype(np.float32)
        claims = (allowed / allowed.sum(axis=0)) ** 2 * heard.weight[:, None]
        mixture = Mixture.from_claims(heard, claims).fitted(6, allowed)
        cluster_of, focus = np.arange(votes.given), np.full(votes.given, np.nan)

    fit = _Fit(glimpses, mics, seconds, first_heard, every_band, nearest, votes, limits, allowed)
    places = fit.places(mixture, cluster_of, focus)
    while not votes.given and sum(places.heard > _FAINT) < fewest and (more := places.divided()):
        places = more
    brief = turns is None and len(seconds) * (glimpses.seconds[1] - glimpses.seconds[0]) < _BRIEF
    return None if brief and sum(places.heard > 0) < votes.sure <= _FEW else places
