"""Model selection on held-out glimpses: like classes merge, diffuse ones go, mixed ones split.

What is left are clusters. Each is a spatial covariance in every band, so it holds distance and
the room's first reflections as well as direction, and needs no geometry.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from xsep.refine.diarization.cacgmm import Mixture
from xsep.refine.diarization.glimpses import Observations
from xsep.refine.mwf.packing import adjoint, packed, unpacked

_FOLD = 0.5  # seconds; alternate stretches of this length make the two halves
_GROUPS = 15  # of bands, within each of which likeness is scaled
_SMOOTH = 11  # bands over which the direct sound changes little, and reflections much
_SPELLS = 8  # into which a class's time is cut, to see whether it changes


class Comparison(NamedTuple):
    """Each compares one half of the glimpses with the other, so that chance adds nothing."""

    focus: np.ndarray  # (class,): from 0 for sound from all sides to 1 for a single wave
    likeness: np.ndarray  # (class, class), from −1 to 1
    echoes: np.ndarray  # the likeness of the reflections alone, which tells near spots apart
    by_band: np.ndarray  # (band, class): the focus in each


class Selection(NamedTuple):
    mixture: Mixture
    cluster: np.ndarray  # (proposal,): the one that it became or joined, or −1
    focus: np.ndarray  # (proposal,): when its fate was decided


def selected(
    mixture: Mixture, seconds: np.ndarray, same: float, focused: float, given: int, fewest: int
) -> Selection:
    """Merge classes that are the `same`, and drop those not `focused`, until none changes.

    The first `given` stay whatever the glimpses say, and none is dropped of the last `fewest`.
    """
    cluster = np.arange(len(mixture.shares) - 1)
    scores = np.zeros(len(cluster))
    while True:
        focus, alike = _products(*np.split(_halves(mixture, seconds), 2, axis=1))
        scores[cluster >= 0] = focus[cluster[cluster >= 0]]
        into = np.arange(len(focus))
        failing = given + np.argsort(focus[given:], kind="stable")[: sum(focus[given:] < focused)]
        into[failing[: max(0, len(focus) - fewest)]] = -1
        margin = np.triu(alike - same, 1) * np.outer(into >= 0, into >= 0)
        margin[:, :given] = 0
        while margin.max(initial=0) > 0:
            pair = list(np.unravel_index(margin.argmax(), margin.shape))
            into[pair[1]] = pair[0]
            margin[pair] = margin[:, pair] = 0
        kept = np.flatnonzero(into == np.arange(len(into)))
        if len(kept) == len(into):
            return Selection(mixture, cluster, scores)
        into = np.where(into < 0, -1, np.searchsorted(kept, into))
        cluster, mixture = np.r_[into, -1][cluster], mixture.joined(into).fitted(1)


def split(mixture: Mixture, apart: float, room: int) -> Mixture:
    """Up to `room` more classes, from those whose reflections at some times are `apart` from those
    at others. Two who use one direction at different times would otherwise share a class.
    """
    clarity = mixture.claims.sum(axis=0) * mixture.shares**2
    sides = {}
    for index in np.argsort(-clarity[:-1].sum(axis=1), kind="stable")[:room]:
        done = np.cumsum(clarity[index]) / (clarity[index].sum() + 1e-30)
        spells = (done * _SPELLS).astype(int).clip(0, _SPELLS - 1) == np.arange(_SPELLS)[:, None]
        parts = mixture.heard.mean_outer(mixture.claims[:, [index]] * spells)
        rows = _reflections(mixture.heard, parts).swapaxes(0, 1).reshape(_SPELLS, -1)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True) + np.float32(1e-30)
        gram = rows @ rows.T * (1 - np.eye(_SPELLS))
        side = np.linalg.eigh(gram - gram.mean())[1][:, -1] > 0
        if 2 <= side.sum() <= _SPELLS - 2:
            within = min(gram[s][:, s].sum() / sum(s) / (sum(s) - 1) for s in (side, ~side))
            if within > 0.15 and gram[side][:, ~side].mean() < apart * within:
                sides[index] = side @ spells
    if not sides:
        return mixture
    moved = mixture.claims[:, [*sides]] * np.array([*sides.values()])
    claims = np.concatenate([mixture.claims[:, :-1], moved, mixture.claims[:, -1:]], axis=1)
    claims[:, [*sides]] -= moved
    return Mixture.from_claims(mixture.heard, claims).fitted(2)


def compared(mixture: Mixture, seconds: np.ndarray) -> Comparison:
    halves = _halves(mixture, seconds)
    echoes = _products(*np.split(3 * _reflections(mixture.heard, halves), 2, axis=1))[1]
    one, other = np.split(halves, 2, axis=1)
    return Comparison(*_products(one, other), echoes.clip(-0.3, 1), np.vecdot(one, other))


def _halves(mixture: Mixture, seconds: np.ndarray) -> np.ndarray:
    """`mean_outer` for each class on one half of the glimpses, then for each on the other."""
    early, claims = seconds // _FOLD % 2 == 0, mixture.claims[:, :-1]
    return np.hstack([mixture.heard.mean_outer(claims * half) for half in (early, ~early)])


def _reflections(heard: Observations, centred: np.ndarray) -> np.ndarray:
    """What changes quickly with frequency, once every band is turned back to the microphones."""
    axes = (heard.back / np.linalg.norm(heard.back, axis=1, keepdims=True))[:, None, :8]
    turned = packed(axes @ unpacked(centred / np.sqrt(2 - heard.identity)) @ adjoint(axes))
    return turned - uniform_filter1d(turned, _SMOOTH, axis=0)


def _products(one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each class's product with itself, and each two's correlation."""
    products = one @ other.swapaxes(1, 2)
    products = (products + products.swapaxes(1, 2)) / 2
    groups = np.array_split(products, min(_GROUPS, len(products)))
    pooled = np.stack([group.mean(axis=0) for group in groups])
    own = np.einsum("gkk->gk", pooled).clip(1e-3)
    return own.mean(axis=0), pooled.sum(axis=0) / (np.sqrt(own).T @ np.sqrt(own))
