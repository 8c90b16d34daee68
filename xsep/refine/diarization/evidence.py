"""The four questions of diarisation, each answered by a logistic regression on a few measures.

Are two clusters one place? Is a place a source? Does it hold two? Are two places one person?
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from xsep.refine.diarization import voices
from xsep.refine.diarization.cacgmm import Mixture
from xsep.refine.diarization.glimpses import Observations
from xsep.refine.diarization.selection import Comparison

Measures = dict[str, np.ndarray]
_TREBLE = 1700.0  # Hz
_BESIDE = 0.15  # radians
_BLUR = 0.4  # of a neighbour's focus
_OVERLAP = 0.25  # the correlation in time past which no likeness of voice makes two places one
# Seconds between glimpses, the most that the weights were fitted on. Sparser glimpses are smoothed
# as if they were this close, or each one would pass for a turn.
_SPARSEST = 0.2
# From measures to log odds, by `python -m pipelines.benchmarks.diarization_weights`.
WEIGHTS: dict[str, dict[str, float]] = {
    "place": {
        "one": 6.4,
        "gap": -19.22,
        "likeness": 5.37,
        "pair": -2.53,
        "echoes": 6.42,
        "together": 1.29,
        "within": -4.15,
        "at once, apart": 5.89,
        "at once, sharp": -1.16,
        "voices": -1.07,
        "detail": 0.89,
        "both voted": -2.28,
    },
    "source": {
        "one": 8.76,
        "focus": 3.5,
        "own bands": 4.33,
        "treble": -2.03,
        "lead": 6.02,
        "burst": 5.95,
        "takes turns": 4.14,
        "voted": 2.25,
        "gap": 3.93,
        "mass": 0.42,
        "echo": -4.95,
        "own voice": 0.53,
        "quiet": 2.59,
        "above floor": 4.07,
        "places": -3.77,
    },
    "two": {
        "one": -3.64,
        "focus": -3.76,
        "mass": 0.74,
        "discord": 0.65,
        "pair": 1.11,
        "seconds": -0.84,
    },
    "person": {
        "one": 21.49,
        "clear voices": -1.54,
        "pitch": -1.31,
        "ripple": -4.39,
        "detail": -4.53,
        "cepstrum": -3.43,
        "scarcity": 6.8,
        "focus": 6.34,
        "level": -1.3,
        "quiet": -0.38,
        "one after the other": 6.73,
        "together": -8.25,
        "echoes": 8.08,
        "places": -2.74,
    },
}


def log_odds(question: str, measures: Measures) -> np.ndarray:
    weights = WEIGHTS[question]
    return np.asarray(
        sum(weights.get(name, 0) * each for name, each in measures.items()) + weights["one"]
    )


@dataclass(frozen=True)
class Clusters:
    """What is known of the clusters. `members` (group, cluster) says which make up each group."""

    mixture: Mixture
    comparison: Comparison
    points: np.ndarray  # (cluster, any): of the direct sound, about a radian apart for a radian
    voted: np.ndarray  # (cluster,): 2 if the votes clearly proposed it, 1 if they hinted at it
    seconds: np.ndarray  # (glimpse,)
    every_band: Observations
    nearest: np.ndarray  # the mixture's band for each of those

    @cached_property
    def mass(self) -> np.ndarray:
        return self.mixture.claims.sum(axis=0)[:-1]

    @cached_property
    def clarity(self) -> np.ndarray:
        """How clearly each leads in each glimpse."""
        return self.mass * self.mixture.shares[:-1] ** 2 + np.float32(1e-20)

    @cached_property
    def power(self) -> np.ndarray:
        """(cluster + 1, glimpse), with the background last."""
        heard = self.mixture.heard
        each = heard.power / (heard.weight + np.float32(1e-30))
        return np.einsum("fkt,ft->kt", self.mixture.claims, each).astype(float) + 1e-30

    @cached_property
    def quiet(self) -> float:
        """The log of the quietest glimpses' power over the mean, which is high in noise."""
        total = self.power.sum(axis=0)
        return float(np.log(np.quantile(total, 0.1) / total.mean()).clip(-4))

    @cached_property
    def gaps(self) -> np.ndarray:
        return np.linalg.norm(self.points[:, None] - self.points, axis=2)

    @cached_property
    def echoes(self) -> np.ndarray:
        """Those of the comparison, for clusters near enough to share any: in the open they lie."""
        return self.comparison.echoes * np.interp(self.gaps, [0.6, 1.0], [1, 0])

    @cached_property
    def standing(self) -> np.ndarray:
        """How much say each has when they are linked. A diffuse one resembles every other."""
        return self.clarity.sum(axis=1) * self.comparison.focus.clip(0.03) ** 2

    def voice(self, member: np.ndarray) -> voices.Voice:
        if (key := member.tobytes()) not in self._voices:
            clarity = self.clarity[member].sum(axis=0)
            count = min(200, np.count_nonzero(clarity >= clarity.max() / 30))
            clear = np.argsort(-clarity, kind="stable")[:count]
            claims = sum(self.mixture.claims[:, each, clear] for each in np.flatnonzero(member))
            posterior = claims / (self.mixture.heard.weight[:, clear] + np.float32(1e-30))
            power = posterior[self.nearest] * self.every_band.power[:, clear]
            self._voices[key] = voices.voice_of(power, self.every_band.hertz, clarity[clear])
        return self._voices[key]

    @cached_property
    def _voices(self) -> dict[bytes, voices.Voice]:
        return {}

    def _smoothed(self, values: np.ndarray, seconds: float) -> np.ndarray:
        step = min(np.ptp(self.seconds) / len(self.seconds), _SPARSEST)
        return gaussian_filter1d(values.astype(float), max(seconds / step, 0.5))

    def _together(self, clarity: np.ndarray, seconds: float) -> np.ndarray:
        smooth = self._smoothed(clarity, seconds)
        smooth /= np.linalg.norm(smooth, axis=1, keepdims=True)
        return smooth @ smooth.T

    def one_place(self) -> Measures:
        """(cluster, cluster). A head that turns keeps its direction and some of its echoes.

        It also keeps its voice, which shows only in clusters that have moments of their own.
        """
        focus, likeness = self.comparison[:2]
        apart = voices.distances([self.voice(each) for each in np.eye(len(focus), dtype=bool)])
        gap, at_once = np.minimum(self.gaps, 0.3), self._together(self.clarity, 0.3)
        turns = self._smoothed(self.clarity, 0.7)
        turns = np.minimum(4 * turns / turns.max(axis=1, keepdims=True), 1)
        within = self.clarity @ turns.T / self.clarity.sum(axis=1, keepdims=True)
        return {
            "gap": gap,
            "likeness": likeness,
            "pair": likeness * (self.mixture.heard.order == 2),  # anything is alike in two dims
            "echoes": self.echoes,
            "together": np.log(self._together(self.clarity, 1.0) + 0.02),
            "within": np.maximum(within, within.T),
            # A blur of a source sounds with it, from further off; two sharp ones are two people.
            "at once, apart": at_once * gap,
            "at once, sharp": at_once * np.log(np.minimum.outer(focus, focus).clip(0.03) / 0.1),
            "voices": (1 - at_once) * apart["unlike"],
            "detail": apart["detail"],
            "both voted": np.outer(self.voted == 2, self.voted == 2),
        }

    def a_source(self, members: np.ndarray) -> Measures:
        """(group,). Reverberation, overlaps and crowds are diffuse, and have no moment alone."""
        focus = (members * self.comparison.focus).max(axis=1)
        main, sharper = (members * self.standing).argmax(axis=1), focus > focus[:, None]
        by_band, claimed = self.comparison.by_band[:, main], self.mixture.claims.sum(axis=2)
        treble = self.mixture.heard.hertz > min(_TREBLE, self.mixture.heard.hertz[-2])
        mass, everyone = members @ self.mass, self.mass.sum(axis=0)
        turns = self._smoothed(mass, 1.5) + 1e-30
        around = self._smoothed(everyone, 0.15) + 0.3 * everyone.mean() + 1e-30
        clarity, total = members @ self.clarity, self.power.sum(axis=0)
        over_floor = np.log(total / np.quantile(total, 0.1))
        timbre = voices.distances([self.voice(each) for each in members])["cepstrum"]
        return {
            "focus": np.log(self.comparison.focus[main].clip(0.02)),
            # Music fills few bands, and reverberation is nearest to a wave in the treble.
            "own bands": np.log(np.average(by_band, 0, claimed[:, main] + 1e-30).clip(0.01)),
            "treble": np.log(by_band[treble].mean(axis=0).clip(0.01)),
            "lead": np.sort(members @ self.mixture.shares[:-1])[:, -10:].mean(axis=1),
            "burst": (self._smoothed(mass, 0.15) / around).max(axis=1),
            "takes turns": np.log((turns**2).mean(axis=1) / turns.mean(axis=1) ** 2),
            "voted": (members * self.voted).max(axis=1) == 2,
            "gap": np.where(sharper, self.gaps[np.ix_(main, main)], 1).min(axis=1).clip(0, 0.25),
            "mass": np.log(mass.sum(axis=1) / everyone.sum() + 1e-3),
            "echo": (sharper * self.comparison.echoes[np.ix_(main, main)]).max(axis=1),
            "own voice": np.where(sharper, timbre, 0).min(axis=1).clip(None, -0.5),
            "quiet": np.full(len(main), self.quiet),
            # In a long pause, glimpses of the noise make clusters of their own.
            "above floor": (clarity @ over_floor / clarity.sum(axis=1)).clip(0, 1.2),
            "places": np.full(len(main), np.log(len(main))),
        }

    def heard(self, members: np.ndarray) -> np.ndarray:
        """The log odds of `a_source`. A blur that sounds with a far sharper neighbour, and has no
        votes of its own, is that neighbour in the moments when others overlap it.
        """
        measures, main = self.a_source(members), (members * self.standing).argmax(axis=1)
        focus = (members * self.comparison.focus).max(axis=1)
        blur = (focus[:, None] < _BLUR * focus) & (self.gaps[np.ix_(main, main)] < _BESIDE)
        blur &= self._together(members @ self.clarity, 0.3) > _OVERLAP / 2
        odds = log_odds("source", measures)
        return np.where(blur.any(axis=1) & ~measures["voted"], odds.clip(None, -3), odds)

    def two_sources(self, members: np.ndarray, odds: np.ndarray) -> Measures:
        """(group,), given the `odds` that clusters are one place.

        Two who are too close, or too quick, to be told apart make one large and blurred place.
        """
        shares = members * self.standing / (members @ self.standing)[:, None]
        return {
            "focus": np.log(self.comparison.focus[shares.argmax(axis=1)].clip(0.03)),
            "mass": np.log(members @ self.mass.sum(axis=1) / self.mass.sum() + 1e-3),
            "discord": np.log(np.vecdot(shares @ expit(-odds), shares) + 1e-3),
            "pair": np.full(len(members), self.mixture.heard.order == 2),
            "seconds": np.full(len(members), np.log(np.ptp(self.seconds).clip(8, 120))),
        }

    def one_person(self, members: np.ndarray) -> Measures:
        """(group, group). Nobody sounds in two places at once, or keeps hopping between them."""
        clarity = members @ self.clarity
        done = np.cumsum(clarity, axis=1) / clarity.sum(axis=1, keepdims=True)
        before = np.array([np.minimum(each, 1 - done).max(axis=1) for each in done])
        apart = voices.distances([self.voice(each) for each in members])
        focus, leads = (members * self.comparison.focus).max(axis=1), self.mixture.shares[:-1] ** 2
        focus = np.log(np.minimum.outer(focus, focus).clip(0.03) / 0.3)
        level = np.log(
            members @ np.vecdot(self.power[:-1], leads) / (members @ leads.sum(1) + 1e-9)
        )
        return {
            "clear voices": apart.pop("unlike") * focus,  # a blurred place holds others' voices
            **apart,
            "focus": focus,
            "level": abs(level[:, None] - level).clip(0, 2),
            "quiet": np.full(before.shape, self.quiet),
            "one after the other": (np.maximum(before, before.T) - 0.8).clip(0),
            "together": self._together(clarity, 0.3),
            "echoes": np.array([[self.echoes[a][:, b].max() for a in members] for b in members]),
            "places": np.full(before.shape, np.log(len(members))),
        }

    def same_person(self, members: np.ndarray) -> np.ndarray:
        """The log odds of `one_person`. Two like instruments have one voice, and are still two."""
        measures = self.one_person(members)
        most = 12 * (1 - measures["together"] / _OVERLAP)
        return np.minimum(log_odds("person", measures), most.clip(-9))
