"""Opening audio files as recordings."""

from typing import Any

import soundfile
import xarray as xr

from xsep.recording import from_numpy


def open_audio(
    path: Any, layout: str | None = None, geometry: Any = None, chunks: Any = None
) -> xr.DataArray:
    """A recording from an audio file."""
    samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
    recording = from_numpy(samples.T, rate, layout, geometry)
    return recording if chunks is None else recording.chunk(time=chunks)
