"""The last stage of every method: sources and a residual that sum to the reference channel."""

import numpy as np
import xarray as xr

from xsep import blocks
from xsep.labels import Labels, timeline

_PLACE = ("azimuth", "elevation", "level_difference", "delay")


def outputs(
    recording: xr.DataArray, estimates: xr.DataArray, located: xr.Dataset | None = None
) -> xr.Dataset:
    """`sources` (source, time) and `residual` (time,) at the first channel.

    `estimates` has dims (source, time), or (source, mic, time) for two-channel layouts, which
    also get `images` and `residual_image` with both channels. What `located` says of each source's
    place, such as its `azimuth`, becomes a coordinate of the sources.
    """
    keeps_channels = "mic" in estimates.dims
    mixture = recording if keeps_channels else recording.isel(mic=0, drop=True)
    dims = "mic time" if keeps_channels else "time"
    residual = blocks.apply(
        _remainder,
        (mixture, dims),
        (estimates, f"source {dims}"),
        out=Labels("residual", axes=(recording.mic,) if keeps_channels else ()),
        along=timeline(recording),
    )
    separated = estimates.assign_attrs(long_name="separated source", units="1")
    variables = {"sources": separated, "residual": residual}
    if keeps_channels:
        variables = {name: array.isel(mic=0, drop=True) for name, array in variables.items()}
        variables |= {"images": separated, "residual_image": residual}
    known = {} if located is None else located.variables
    coords = {name: known[name] for name in _PLACE if name in known}
    return xr.Dataset(variables).assign_coords(coords)


def _remainder(mixture: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    return mixture - estimates.sum(axis=0)
