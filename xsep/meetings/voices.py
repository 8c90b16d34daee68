"""Which sources are one person, by a speaker embedding of the user's own on their whole turns."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import fcluster, linkage

from xsep.core.errors import XsepError
from xsep.core.labels import timeline
from xsep.io.results.activity import Meter
from xsep.rendering.parts import completed

Embedding = Callable[[np.ndarray, int], ArrayLike]
_SAMPLE, _LEAST = 30.0, 1.0  # seconds of a source that are embedded: at most, and at least
_AT_ONCE = 0.25  # of the lesser one's time, past which two sources are two people
_BLOCK = 2**20  # samples
_NEVER = 3.0  # beyond any cosine distance


def same_voices(result: xr.Dataset, embedding: Embedding, *, least: float) -> list[list[int]]:
    """The numbers of the sources that are one person, as lists for the `merge` of `edit`.

    embedding: a function of a source's samples and their rate, which gives a vector. It hears up to
        30 s of the longest stretches in which that source sounds.
    least: the cosine that every two in a list must pass. It depends on the embedding.

    Sources that often sound at once are never listed together, nor is one of under a second.
    """
    if not -1 <= least <= 1:
        raise XsepError(f"least={least} must be a cosine from -1 to 1, such as 0.8")
    result = completed(result)
    sources, grid = result["sources"].transpose("source", "time").data, timeline(result["residual"])
    meter = Meter(len(sources), grid.samples, grid.sample_rate)
    for at in range(0, grid.samples if len(sources) else 0, _BLOCK):
        meter.add(at, list(np.asarray(sources[:, None, at : at + _BLOCK])))
    spans = {row: np.reshape(meter.active(row), (-1, 2)) for row in range(len(sources))}
    spans = {row: each for row, each in spans.items() if np.diff(each).sum() >= _LEAST}
    if len(spans) < 2:
        return []
    sounds = (_sample(sources[row], each, grid.sample_rate) for row, each in spans.items())
    vectors = _unit([embedding(sound, grid.sample_rate) for sound in sounds])
    first, second = np.triu_indices(len(spans), 1)
    times = list(spans.values())
    at_once = [_shared(times[a], times[b]) > _AT_ONCE for a, b in zip(first, second, strict=True)]
    distances = np.where(
        at_once, _NEVER, 1 - np.vecdot(vectors[first], vectors[second]).clip(-1, 1)
    )
    person = fcluster(linkage(distances, "complete"), 1 - least, "distance")
    numbers = result["source"].values[list(spans)]
    groups = (numbers[person == each].tolist() for each in np.unique(person))
    return sorted(each for each in groups if len(each) > 1)


def _sample(source: Any, spans: np.ndarray, rate: int) -> np.ndarray:
    """The longest of the `spans` of a `source`, lazy or not, end to end."""
    pieces, left = [], round(_SAMPLE * rate)
    for start, stop in sorted(np.rint(spans * rate).astype(int), key=lambda s: s[0] - s[1]):
        if left > 0:
            pieces.append(np.asarray(source[start : min(stop, start + left)]))
        left -= stop - start
    return np.concatenate(pieces)


def _unit(given: list[ArrayLike]) -> np.ndarray:
    advice = "the embedding must give a vector of one length for every source, finite and not zero"
    try:
        vectors = np.array([np.ravel(each) for each in given], float)
    except (TypeError, ValueError) as error:
        raise XsepError(advice) from error
    if not (np.isfinite(vectors).all() and vectors.any(axis=1).all()):
        raise XsepError(advice)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _shared(one: np.ndarray, other: np.ndarray) -> float:
    """The share of the lesser time that two lists of (start, stop) have in common."""
    common = np.minimum.outer(one[:, 1], other[:, 1]) - np.maximum.outer(one[:, 0], other[:, 0])
    return float(common.clip(0).sum() / min(np.diff(one).sum(), np.diff(other).sum()))
