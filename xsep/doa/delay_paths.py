"""People who walk past a spaced pair whose geometry is unknown, as paths of TDOA through onsets.

Each path explains the bins that the others do not. People who take turns can be strung on one path
too, but that jumps while nobody is on it, where a walker's moves while they sound.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

DELAYS, CELL = 91, 0.5  # the grid: delays, and seconds
_SPEEDS = np.arange(-8, 9)  # delays in a cell
_GLANCE = 3  # delays by which a head that turns leaves its seat
_DIRECT = 0.7  # the share of a bin that is the plane wave
_NOBODY = 0.6  # the log likelihood ratio that a path must beat in a bin
_TURNING = 0.012  # and the mean of that over a cell, which a change of speed costs
NEEDED = 0.22  # of all that is explained, which one more path must add
_BETTER = 0.04  # and which paths must add to as many seats
_STEADY = 0.58  # of a walker's evidence comes while they move on
_MOST = 3


class Path(NamedTuple):
    delay: np.ndarray  # (cell,), in steps of the grid
    evidence: np.ndarray  # (cell,)
    share: float  # of all that is explained, which it added when it came


def find_paths(nearness: np.ndarray, weight: np.ndarray, seconds: np.ndarray) -> list[Path]:
    """A path for everybody and for the next likeliest, if anybody walks; else none.

    `nearness` (delay, band, onset) is the squared cosine between a bin and a plane wave, and is
    used up.
    """
    fit = _Fit(nearness, weight, seconds)
    paths, scores = fit.company(_walk, _MOST)
    count = max(1, sum(np.diff(scores) > NEEDED * scores[1:]))
    found = paths[count]
    evidence = [fit.own(each, found[:n] + found[n + 1 :]) for n, each in enumerate(found)]
    if max(map(_steadiness, found, evidence)) <= _STEADY:
        return []
    if fit.company(_seat, count)[1][-1] >= (1 - _BETTER) * scores[count]:
        return []
    if count < _MOST:
        found = [*found, _walk(fit.gains(found))]
        evidence.append(fit.own(found[-1], found[:-1]))
    shares = np.diff(scores) / (scores[1:] + 1e-30)
    return list(map(Path, found, evidence, shares))


class _Fit:
    """Each bin's log likelihood under a cACG about each plane wave, against diffuse sound."""

    def __init__(self, nearness: np.ndarray, weight: np.ndarray, seconds: np.ndarray) -> None:
        for each in nearness:
            each[:] = -2 * np.log((1 + _DIRECT - 2 * _DIRECT * each) / (1 - _DIRECT**2) ** 0.5)
        self._fits = nearness
        self._cell = (seconds // CELL).astype(int)
        self._pool = (self._cell[:, None] == np.arange(self._cell[-1] + 1)).astype(np.float32)
        self._weight = weight * np.float32(self._pool.shape[1] / (weight.sum() + 1e-30))

    def _explained(self, paths: list[np.ndarray]) -> np.ndarray:
        along = [self._fits[each[self._cell], :, np.arange(len(self._cell))].T for each in paths]
        return np.max([np.full_like(self._weight, _NOBODY), *along], axis=0)

    def own(self, path: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
        """What a `path` adds to the `others` in each cell."""
        added = self._explained([path, *others]) - self._explained(others)
        return (added * self._weight).sum(axis=0) @ self._pool

    def gains(self, others: list[np.ndarray]) -> np.ndarray:
        """And what each delay would add (delay, cell)."""
        base = self._explained(others)
        summed = [np.einsum("fn,fn->n", np.maximum(f, base), self._weight) for f in self._fits]
        return (summed - (base * self._weight).sum(axis=0)) @ self._pool

    def company(
        self, best: Callable[[np.ndarray], np.ndarray], most: int
    ) -> tuple[list[list[np.ndarray]], np.ndarray]:
        """The best paths, and what they explain, for each number of them up to `most`."""
        found: list[list[np.ndarray]] = [[]]
        for count in range(most):
            paths = [*found[-1], best(self.gains(found[-1]))]
            for _ in range(2 * count):
                paths = [*paths[1:], best(self.gains(paths[1:]))]
            found.append(paths)
        scores = [((self._explained(each) - _NOBODY) * self._weight).sum() for each in found]
        return found, np.array(scores)


def _steadiness(path: np.ndarray, evidence: np.ndarray) -> float:
    """The share of the `evidence` that comes between two steps the same way; less if it is rare."""
    steps, held = np.diff(path), np.min([evidence[:-2], evidence[1:-1], evidence[2:]], axis=0)
    lasting = min(1, np.median(evidence) / (evidence.mean() + 1e-30))
    return float(lasting * held @ (steps[1:] * steps[:-1] > 0) / (held.sum() + 1e-30))


def _seat(gains: np.ndarray) -> np.ndarray:
    """The best path (cell,) through `gains` (delay, cell) within a glance of one delay."""
    first = max(0, int(gaussian_filter1d(gains.sum(axis=1), _GLANCE / 2).argmax()) - _GLANCE)
    return first + _walk(gains[first : first + 2 * _GLANCE + 1])


def _walk(gains: np.ndarray) -> np.ndarray:
    """The best of all, by dynamic programming over delay and speed."""
    count, cells = gains.shape
    origin = (np.arange(count) - _SPEEDS[:, None]).clip(0, count - 1)
    turning = _TURNING * abs(_SPEEDS[:, None] - _SPEEDS)[..., None]
    score, came = np.zeros(origin.shape), np.empty((cells, *origin.shape), np.int8)
    for cell in range(cells):
        options = score - turning
        came[cell] = np.take_along_axis(options.argmax(axis=1), origin, 1)
        score = np.take_along_axis(options.max(axis=1), origin, 1) + gains[:, cell]
    speed, delay = divmod(int(score.argmax()), count)
    path = np.empty(cells, int)
    for cell in reversed(range(cells)):
        path[cell], speed, delay = delay, came[cell, speed, delay], origin[speed, delay]
    return path
