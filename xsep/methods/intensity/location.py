"""Where the sources are, and how many: given, or at the peaks of a scan over bearings."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import xarray as xr

from xsep import blocks
from xsep.errors import XsepError
from xsep.labels import Labels, source_axis, timeline, wrap_degrees
from xsep.methods.intensity.direction import BEARINGS, bearing_axis, nearest_bearing

_BAND = (200.0, 8000.0)  # Hz; rooms ring below it, and real microphones lose their pattern above
_PATCH = 9  # neighbouring bins that are taken to hold the same source
_MUSIC_BAND = 100.0  # Hz
_DIFFUSE_GAINS = np.sqrt([1, 1 / 3, 1 / 3])


def given_azimuths(*, azimuths: Sequence[float]) -> xr.Dataset:
    """`azimuth` (source,) in degrees, in the order given."""
    values = np.asarray(azimuths, float)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise XsepError(f"azimuths={azimuths} must be one or more angles in degrees, like 30,-60")
    return xr.Dataset({"azimuth": _azimuth_labels(values.size).attach(wrap_degrees(values))})


def histogram_scan(spectrum: xr.DataArray, weight: xr.DataArray) -> xr.DataArray:
    """A histogram (bearing,) of the whole recording, over the bins that hold direct sound.

    Those are where the level has just risen and neighbouring bins agree on one plane wave.
    """
    frequency = spectrum.frequency.values
    low, high = np.searchsorted(frequency, _BAND)
    return blocks.total(
        partial(_votes, low=int(low), high=int(high)),
        (spectrum, "component frequency frame"),
        (weight, "frequency frame"),
        out=Labels("votes for direct sound", axes=(bearing_axis(),), dtype=np.float64),
    )


def music_scan(spectrum: xr.DataArray, weight: xr.DataArray, *, rank: int = 2) -> xr.DataArray:
    """The MUSIC pseudo-spectrum (bearing,) of Schmidt (1986), summed over bands and seconds.

    `rank` is the number of sources in one band: three components leave room for two at most.
    """
    if rank not in (1, 2):
        raise XsepError(f"rank={rank} must be 1 or 2, since W, X and Y are only three channels")
    frequency = spectrum.frequency.values
    low, high = np.searchsorted(frequency, _BAND)
    width = max(1, round(_MUSIC_BAND * len(frequency) * 2 / timeline(spectrum).sample_rate))
    return blocks.total(
        partial(_music, edges=np.arange(low, high, width), rank=rank),
        (spectrum, "component frequency frame"),
        (weight, "frequency frame"),
        out=Labels("MUSIC pseudo-spectrum", axes=(bearing_axis(),), dtype=np.float64),
    )


def scan_peaks(
    scan: xr.DataArray,
    *,
    sources: int | None = None,
    smoothing: float = 3.0,
    prominence: float = 0.1,
) -> xr.Dataset:
    """`azimuth` (source,) of the peaks of `scan`, the most prominent first.

    The scan is smoothed over `smoothing` degrees. With no `sources`, a peak counts if it stands
    out by `prominence` times as much as the first, and silence has no sources.
    """
    if sources is None:
        if scan.ndim > 1:
            raise XsepError("sources are counted in one recording at a time; pass sources=")
        # Picking from the computed scan too saves a second pass over the recording.
        scan = scan.compute()
        _, heights = _peaks(scan.values, smoothing)
        sources = int((heights > prominence * heights.max(initial=0)).sum())
    elif sources < 1 or sources != int(sources):
        raise XsepError(f"sources={sources} must be a whole number, 1 or more")
    return blocks.apply(
        partial(_pick, count=int(sources), smoothing=smoothing),
        (scan, "bearing"),
        out={"azimuth": _azimuth_labels(int(sources))},
    )


def _azimuth_labels(count: int) -> Labels:
    return Labels("azimuth", "degrees", (source_axis(count),), np.float64)


def _votes(spectrum: np.ndarray, weight: np.ndarray, low: int, high: int) -> np.ndarray:
    from scipy.ndimage import convolve1d

    w, x, y = spectrum[:, low:high].astype(float)
    products = np.stack([w * x, w * y, w * w, x * x + y * y])
    along_x, along_y, pressure, velocity = convolve1d(products, np.ones(_PATCH), axis=1)
    tiny = np.finfo(float).tiny
    coherence = (along_x**2 + along_y**2) / (pressure * velocity + tiny)
    before = np.concatenate([pressure[:, :1], pressure[:, :-1]], axis=1)
    rise = np.maximum(pressure - before, 0) / (pressure + tiny)
    votes = coherence**8 * rise**4 * pressure**0.125 * (weight[low:high] > 0)
    bearing = nearest_bearing(np.degrees(np.arctan2(along_y, along_x)))
    return np.bincount(bearing.ravel(), votes.ravel(), len(BEARINGS))


def _music(spectrum: np.ndarray, weight: np.ndarray, edges: np.ndarray, rank: int) -> np.ndarray:
    # Scaling by the diffuse field's gains makes reverberation white, as MUSIC assumes of noise.
    whitened = spectrum * (weight > 0) / _DIFFUSE_GAINS[:, None, None]
    angles = np.radians(BEARINGS)
    steering = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], -1) / _DIFFUSE_GAINS
    scan = np.zeros(len(BEARINGS))
    for low, high in pairwise(edges):
        snapshots = whitened[:, low:high].reshape(3, -1)
        powers, vectors = np.linalg.eigh(snapshots @ snapshots.T)
        if powers[-1] > 0:
            distance = ((steering @ vectors[:, : 3 - rank]) ** 2).sum(axis=1)
            scan += powers[-1] ** 0.25 / (distance + 0.01)
    return scan


def _peaks(scan: np.ndarray, smoothing: float) -> tuple[np.ndarray, np.ndarray]:
    """The azimuths and prominences of the peaks of a circular scan, the most prominent first."""
    from scipy.ndimage import gaussian_filter1d
    from scipy.signal import find_peaks

    smooth = gaussian_filter1d(scan.astype(float), max(smoothing, 0.1), mode="wrap")
    lowest = int(smooth.argmin())  # cut the circle where no peak can be
    line = smooth[(lowest + np.arange(len(smooth) + 1)) % len(smooth)]
    at, found = find_peaks(line, prominence=0)
    left, top, right = line[at - 1], line[at], line[at + 1]
    offset = (right - left) / np.maximum(2 * (2 * top - left - right), np.finfo(float).tiny)
    order = np.argsort(-found["prominences"], kind="stable")
    return wrap_degrees(BEARINGS[lowest] + at + offset)[order], found["prominences"][order]


def _pick(scan: np.ndarray, count: int, smoothing: float) -> np.ndarray:
    azimuths = list(_peaks(scan, smoothing)[0][:count])
    while len(azimuths) < count:  # more sources than peaks: go where they take least from the rest
        gaps = np.abs(wrap_degrees(BEARINGS[:, None] - np.array(azimuths or [180.0])))
        azimuths.append(BEARINGS[gaps.min(axis=1).argmax()])
    return np.array(azimuths)
