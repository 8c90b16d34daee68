"""Too many places to start the cACGMM from: the votes' plane waves, and groups of like glimpses."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xsep.refine.diarization import kernels
from xsep.refine.diarization.cacgmm import Mixture
from xsep.refine.diarization.glimpses import Observations

_NEIGHBOURS = 8  # glimpses that make a seed
_ECHO = 0.3  # seconds within which glimpses are alike whatever their source
_CELL, _CELLS = 0.5, 5  # seconds, and how many such make a remark


def proposed(
    heard: Observations, seconds: np.ndarray, steering: np.ndarray, diffuse: np.ndarray, seeds: int
) -> Mixture:
    """A class for each plane wave in `steering` (band, wave, mic), then up to `seeds` more."""
    count, shares = steering.shape[1], _seeds(heard, seconds, seeds)
    claims = np.empty((len(heard.z), count + len(shares), len(seconds)), np.float32)
    np.multiply(shares, heard.weight[:, None], out=claims[:, count:])
    if count:
        start = Mixture.from_waves(heard, steering[:, :, None], diffuse)
        claims[:, :count] = start.fitted(2).claims[:, :-1] / 2
    return Mixture.from_claims(heard, claims)


def with_remarks(mixture: Mixture, seconds: np.ndarray, least: float, most: int) -> Mixture:
    """Up to `most` more classes, for the short stretches that the present ones explain worst.

    One who says a single thing has too few glimpses to win a seed, and ends in a neighbour's class.
    A stretch needs the focus `least` beyond what its classes explain.
    """
    _, starts, cell = np.unique(seconds // _CELL, return_index=True, return_inverse=True)
    if len(starts) < 2 * _CELLS or most < 1:
        return mixture
    heard, claims = mixture.heard, mixture.claims[:, :-1]
    means = heard.mean_outer(claims).swapaxes(1, 2)

    def halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each stretch's sums over its even cells, and over its odd ones."""
        cells = sliding_window_view(np.add.reduceat(values, starts, axis=-1), _CELLS, axis=-1)
        parts = np.moveaxis(cells.reshape(-1, *cells.shape[-2:]), -1, 0)
        return sum(parts[2::2], parts[0]), sum(parts[3::2], parts[1])

    products = np.zeros((2, 2, len(starts) - _CELLS + 1))
    for bands in np.array_split(np.arange(len(means)), 8):
        both = halves(_outer(heard, bands)), halves(means[bands] @ claims[bands])
        products += [[np.einsum("ft,ft->t", a[0], b[1]) for b in both] for a in both]
    (seen, across), (back, expected) = products
    scores = seen - across * back / expected.clip(1e-9)
    scores /= np.einsum("ft,ft->t", *halves(heard.weight)) + len(means) / 4
    taken: list[np.ndarray] = []
    while len(taken) < most and scores.max() > least:
        first = scores.argmax()
        taken.append((cell >= first) & (cell < first + _CELLS))
        scores[max(0, first - _CELLS + 1) : first + _CELLS] = 0
    if not taken:
        return mixture
    moved = 0.9 * np.array(taken, np.float32)
    parts = claims * (1 - moved.sum(axis=0)), claims.sum(axis=1, keepdims=True) * moved
    return Mixture.from_claims(heard, np.hstack([*parts, mixture.claims[:, -1:]])).fitted(2)


def _outer(heard: Observations, bands: np.ndarray | slice) -> np.ndarray:
    """Weighted outer products (band, M², glimpse), centred as by `Observations.mean_outer`."""
    outer = kernels.outer_products(heard.z[bands])
    outer -= heard.identity[:, None] / heard.order
    outer *= np.sqrt(2 - heard.identity)[:, None] * heard.weight[bands, None]
    return outer


def _seeds(heard: Observations, seconds: np.ndarray, count: int) -> np.ndarray:
    """Shares (seed + 1, glimpse) of tight groups of glimpses, each unlike those before it.

    Glimpses of one source resemble each other across the bands (Laufer-Goldshtein et al., 2018).
    """
    size = len(seconds)
    affinity = np.zeros((size, size), np.float32)
    for first in range(0, len(heard.z), 16):
        rows = _outer(heard, slice(first, first + 16)).reshape(-1, size)
        affinity += rows.T @ rows
    near = min(_NEIGHBOURS, size)
    found, explained = np.zeros((2, 0, size), np.float32)

    def unexplained(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        apart = np.abs(seconds[rows, None] - seconds) > _ECHO
        return (affinity[rows] - explained[:, rows].T @ found) * apart, apart

    def tightness(rows: np.ndarray) -> np.ndarray:
        return np.partition(unexplained(rows)[0], -near)[:, -near:].sum(axis=1)

    scores = np.concatenate([tightness(each) for each in np.array_split(np.arange(size), 16)])
    for _ in range(count):
        # A seed only lowers the scores, so just the best need working out again.
        fresh = np.zeros(size, bool)
        while not fresh[centre := scores.argmax()]:
            best = np.argsort(np.where(fresh, np.inf, -scores), kind="stable")[:32]
            scores[best], fresh[best] = tightness(best), True
        group = np.r_[centre, np.argpartition(unexplained(np.array([centre]))[0][0], -near)[-near:]]
        for _ in range(2):
            alike, apart = unexplained(group)
            share = (alike.sum(axis=0) / (apart.sum(axis=0, dtype=np.float32) + 1)).clip(0)
            group = np.argpartition(share, -near)[-near:]
        if not share.max() > 0:
            break
        found = np.vstack([found, share])
        explained = np.vstack([explained, share / share[group].mean()])
    shares = np.vstack([(found / found.max(axis=1, keepdims=True)) ** 2, np.full(size, 0.1, "f4")])
    return shares / shares.sum(axis=0)
