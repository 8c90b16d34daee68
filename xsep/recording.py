"""Recordings: float32 arrays with dims (mic, time) that know their layout."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xsep.errors import XsepError
from xsep.labels import Labels, Timeline, axis


def from_numpy(
    samples: ArrayLike, sample_rate: float, layout: str | None = None, geometry: Any = None
) -> xr.DataArray:
    """A recording from samples of shape (mic, time) or (time,)."""
    data = np.atleast_2d(np.asarray(samples, dtype=np.float32))
    if not np.isfinite(data).all():
        raise XsepError("the samples hold NaN or infinity; repair or cut those samples")
    mic = axis("mic", np.arange(len(data)), "channel")
    if geometry is not None:
        layout = layout or "array"
        positions = np.zeros((len(data), 3))
        positions[:, : np.shape(geometry)[1]] = geometry
        for name, values in zip("xyz", positions.T, strict=True):
            mic = mic.assign_coords({name: ("mic", values, {"long_name": name, "units": "m"})})
    if layout == "fuma":
        data = data[[0, 2, 3, 1]] * np.array([[2**0.5], [1], [1], [1]], np.float32)
        layout = "ambix"
    if layout == "ambix":
        mic = mic.assign_coords(acn=("mic", mic.values, {"long_name": "ACN", "units": "1"}))
    layout = layout or {1: "mono", 2: "stereo", 4: "unknown"}.get(len(data), "array")
    grid = Timeline("time", int(sample_rate), data.shape[1])
    return Labels("recording", axes=(mic,)).attach(data, grid).assign_coords(layout=layout)
