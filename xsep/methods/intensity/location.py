"""Where the sources are, and how many: given, or at the peaks of a scan over bearings."""

from functools import partial

import numpy as np
import xarray as xr

from xsep import blocks
from xsep.errors import XsepError
from xsep.labels import wrap_degrees
from xsep.limits import MAX_SOURCES
from xsep.methods.intensity.direction import BEARINGS
from xsep.spatial.given import azimuth_labels


def scan_peaks(
    scan: xr.DataArray,
    *,
    sources: int | None = None,
    smoothing: float = 4.0,
    prominence: float = 0.035,
) -> xr.Dataset:
    """`azimuth` (source,) of the peaks of `scan`, the most prominent first.

    The scan is smoothed over `smoothing` degrees. With no `sources`, the first peak counts, and
    each that stands out `prominence` times as far and by more than the scan's diffuse floor.
    Silence has no sources.
    """
    if sources is None:
        if scan.ndim > 1:
            raise XsepError("sources are counted in one recording at a time; pass sources=")
        # Picking from the computed scan too saves a second pass over the recording.
        scan = scan.compute()
        smooth = _smoothed(scan.values, smoothing)
        heights, floor = _peaks(smooth)[1], 1.25 * np.percentile(smooth, 25)
        least = max(prominence * heights.max(initial=0), floor)
        sources = min(len(heights), MAX_SOURCES, max(1, int((heights > least).sum())))
    elif sources not in range(1, MAX_SOURCES + 1):
        raise XsepError(f"sources={sources} must be a whole number from 1 to {MAX_SOURCES}")
    return blocks.apply(
        partial(_pick, count=int(sources), smoothing=smoothing),
        (scan, "bearing"),
        out={"azimuth": azimuth_labels(int(sources))},
    )


def _smoothed(scan: np.ndarray, smoothing: float) -> np.ndarray:
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(scan.astype(float), max(smoothing, 0.1), mode="wrap")


def _peaks(smooth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The azimuths and prominences of the peaks of a circular scan, the most prominent first."""
    from scipy.signal import find_peaks

    lowest = int(smooth.argmin())  # cut the circle where no peak can be
    line = smooth[(lowest + np.arange(len(smooth) + 1)) % len(smooth)]
    at, found = find_peaks(line, prominence=0)
    left, top, right = line[at - 1], line[at], line[at + 1]
    offset = (right - left) / np.maximum(2 * (2 * top - left - right), np.finfo(float).tiny)
    order = np.argsort(-found["prominences"], kind="stable")
    return wrap_degrees(BEARINGS[lowest] + at + offset)[order], found["prominences"][order]


def _pick(scan: np.ndarray, count: int, smoothing: float) -> np.ndarray:
    azimuths = list(_peaks(_smoothed(scan, smoothing))[0][:count])
    while len(azimuths) < count:  # more sources than peaks: go where they take least from the rest
        gaps = np.abs(wrap_degrees(BEARINGS[:, None] - np.array(azimuths or [180.0])))
        azimuths.append(BEARINGS[gaps.min(axis=1).argmax()])
    return np.array(azimuths)
