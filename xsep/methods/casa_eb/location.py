"""Arrival angles: where the sources stand, how many there are, and when each one sounds."""

from functools import partial

import numpy as np
import xarray as xr
from numba import njit

from xsep import blocks
from xsep.errors import XsepError
from xsep.labels import Labels, source_axis, timeline, wrap_degrees
from xsep.limits import MAX_SOURCES
from xsep.methods.casa_eb.grids import is_circle
from xsep.spatial.given import azimuth_labels

_SIDELOBE = 4.0  # dB by which a small array's sidelobes stand out
_MOST = 6.0  # dB; a louder source gets no more votes than this in a segment
_FLOOR = 1e-6  # of the total power


def peak_votes(stmv: xr.DataArray) -> xr.DataArray:
    """Votes (bearing,) from each segment's highest peak, and from any that is no sidelobe."""
    bearings = stmv["bearing"]
    return blocks.total(
        partial(_votes, circle=is_circle(bearings.values)),
        (stmv, "bearing frame"),
        out=Labels("votes", "dB", (bearings,)),
    )


def voted_azimuths(
    votes: xr.DataArray, *, sources: int | None = None, spread: float = 3.0, least: float = 0.1
) -> xr.Dataset:
    """`azimuth` (source,) at the peaks of `votes`, smoothed over `spread` degrees, best first.

    With no `sources`, each peak counts that stands out `least` times as far as the first.
    """
    bearings = votes["bearing"].values
    if sources is None:
        if votes.ndim > 1:
            raise XsepError("casa-eb counts sources in one recording at a time; pass sources=")
        votes = votes.compute()
        heights = _candidates(votes.values, bearings, spread)[1]
        sources = int(np.clip(np.sum(heights > least * heights.max(initial=0)), 1, MAX_SOURCES))
    if sources not in range(1, MAX_SOURCES + 1):
        raise XsepError(f"sources={sources} must be a whole number from 1 to {MAX_SOURCES}")
    return blocks.apply(
        partial(_choose, bearings=bearings, spread=spread, count=int(sources)),
        (votes, "bearing"),
        out={"azimuth": azimuth_labels(int(sources))},
    )


def detect_sources(
    stmv: xr.DataArray, located: xr.Dataset, *, above: float = 1.0, within: float = 6.0
) -> xr.DataArray:
    """Whether each source sounds (source, frame), in each segment or one next to it.

    Its STMV power must be `above` dB over the median of all bearings, or `within` dB of the top.
    """
    grid = timeline(stmv)
    return blocks.apply(
        partial(_detect, bearings=stmv["bearing"].values, above=above, within=within),
        (stmv, "bearing frame"),
        (located["azimuth"], "source"),
        out=Labels("source detected", axes=(source_axis(located.sizes["source"]),), dtype=bool),
        along=grid,
        halo=float(grid.step),
    )


def _ring(values: np.ndarray, circle: bool) -> np.ndarray:
    """Values (bearing, ...) all the way round: a line hears its back as it does its front."""
    return values if circle else np.concatenate([values, values[-2:0:-1]])


@njit(cache=True, nogil=True)
def _prominences(rings: np.ndarray) -> np.ndarray:
    """How far each peak of (ring, bearing) stands above the higher of its two valleys; else 0."""
    size = rings.shape[1]
    heights = np.zeros(rings.shape)
    for row in range(len(rings)):
        ring = rings[row]
        for at in range(size):
            saddle = -np.inf
            for way in (1, size - 1):
                lowest, here = ring[at], (at + way) % size
                while here != at and ring[here] <= ring[at]:
                    lowest, here = min(lowest, ring[here]), (here + way) % size
                saddle = max(saddle, lowest)
            heights[row, at] = ring[at] - saddle
    return heights


def _votes(stmv: np.ndarray, circle: bool) -> np.ndarray:
    level = 10 * np.log10(stmv.astype(float) + _FLOOR)
    heights = _prominences(np.ascontiguousarray(_ring(level, circle).T)).T[: len(level)]
    top = level == level.max(axis=0)
    sure = np.where(top, level - np.median(level, axis=0), heights - _SIDELOBE)
    # The faint vote of every peak decides only when more sources are asked for than are sure.
    votes = (np.clip(sure, 0, _MOST) + 1e-3 * heights) * (heights > 0)
    ring = _ring(level, circle)
    shift = _vertex(np.roll(ring, 1, axis=0), ring, np.roll(ring, -1, axis=0))[: len(level)]
    # A peak that lies between two bearings splits its vote. One at a line's end never does.
    lower, upper = ((votes * np.maximum(way * shift, 0)).sum(axis=1) for way in (-1, 1))
    return votes.sum(axis=1) - lower - upper + np.roll(lower, -1) + np.roll(upper, 1)


def _vertex(before: np.ndarray, peak: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How many steps past `peak` the parabola through three values has its top."""
    return (after - before) / np.maximum(2 * (2 * peak - before - after), 1e-12)


def _candidates(
    votes: np.ndarray, bearings: np.ndarray, spread: float
) -> tuple[np.ndarray, np.ndarray]:
    """The azimuths of the peaks and their prominences, best first."""
    ring = _ring(votes.astype(float), is_circle(bearings))
    step = 360 / len(ring)
    gaps = wrap_degrees(step * (np.arange(len(ring))[:, None] - np.arange(len(ring))))
    smooth = np.exp(-0.5 * (gaps / max(spread, 0.01)) ** 2) @ ring
    heights = _prominences(smooth[None])[0, : len(votes)]
    heights[1:][heights[1:] == heights[:-1]] = 0  # a flat top is one peak
    at = np.argsort(-heights, kind="stable")[: np.count_nonzero(heights)]
    shift = _vertex(smooth[at - 1], smooth[at], smooth[(at + 1) % len(ring)])
    return wrap_degrees(bearings[at] + step * shift), heights[at]


def _choose(votes: np.ndarray, bearings: np.ndarray, spread: float, count: int) -> np.ndarray:
    chosen = list(_candidates(votes, bearings, spread)[0][:count]) or [np.median(bearings)]
    while len(chosen) < count:  # too few peaks: the rest go as far from the others as they can
        room = abs(wrap_degrees(bearings[:, None] - np.array(chosen))).min(axis=1)
        chosen.append(bearings[room.argmax()])
    return np.array(chosen)


def _detect(
    stmv: np.ndarray, azimuths: np.ndarray, bearings: np.ndarray, above: float, within: float
) -> np.ndarray:
    gaps = abs(wrap_degrees(azimuths[:, None] - bearings))
    if not is_circle(bearings):
        behind = 2 * bearings.mean() + 180 - bearings
        gaps = np.minimum(gaps, abs(wrap_degrees(azimuths[:, None] - behind)))
    power = np.stack([stmv[gap <= gap.min() + 5].max(axis=0) for gap in gaps])
    needed = np.median(stmv, axis=0) * 10 ** (above / 10)
    heard = np.pad(
        power > np.minimum(needed, stmv.max(axis=0) / 10 ** (within / 10)), [(0, 0), (1, 1)]
    )
    return heard[:, :-2] | heard[:, 1:-1] | heard[:, 2:]
