"""A bounded sample of a recording's onsets, from which its sources are learned all at once."""

from functools import partial
from math import ceil

import numpy as np
import xarray as xr

from xsep.core import blocks
from xsep.core.labels import Labels, axis, timeline
from xsep.transforms.fourier import analyse_lowest, hop_for

_HOP = 0.032  # seconds; a frame is two, which holds the direct sound and the first reflections
_HIGHEST = 4000.0  # Hz
_FEWEST, _PER_SECOND, _MOST = 600, 4, 2400  # glimpses, for up to eight channels
# Frames at the start of a stretch. The best of many more is always the same talker's, or, in a
# loop, one of the same few.
_SEARCHED = 16


def glimpse(recording: xr.DataArray) -> xr.Dataset:
    """`glimpses` (mic, band, glimpse): the spectrum of the clearest onset early in each stretch.

    `glimpse_rise` is the share of each band's power that is new. The stretches grow with the
    recording, so that hours give no more than a few thousand.
    """
    grid = timeline(recording)
    hop = hop_for(_HOP, grid.sample_rate)
    hertz = np.fft.rfftfreq(2 * hop, 1 / grid.sample_rate)
    hertz = hertz[hertz <= _HIGHEST]
    most = min(_MOST, _FEWEST + _PER_SECOND * grid.duration) * min(1, 8 / recording.sizes["mic"])
    stride = ceil(grid.samples / hop / max(most, 160))
    # Whole stretches fill a block. Dask takes the nth block of each statistic together, so with
    # longer or shorter ones than the votes' it would hold all the audio by which they drift apart.
    per_block = blocks.BLOCK_SECONDS * grid.sample_rate / hop
    stride = round(per_block / max(1, round(per_block / stride)))
    band = axis("band", hertz, "frequency", "Hz")
    found = blocks.apply(
        partial(_clearest, hop=hop, stride=stride, bands=len(hertz)),
        (recording, "mic time"),
        out={
            "glimpses": Labels("spectrum at an onset", "1", (recording.mic, band), np.complex64),
            "glimpse_rise": Labels("share of the power that is new", "1", (band,)),
        },
        along=grid.framed(hop * stride, "block"),
    ).rename(block="glimpse")
    return found.assign_coords(glimpse=found.glimpse.assign_attrs(long_name="start of the stretch"))


def _clearest(samples: np.ndarray, hop: int, stride: int, bands: int) -> tuple[np.ndarray, ...]:
    scale = np.float32(2.0 ** np.frexp(max(samples.max(), -samples.min()))[1].clip(-120))
    spectra = np.stack(
        [analyse_lowest(each / scale, 2, hop, bands).copy(order="K") for each in samples]
    )
    power = (spectra.real**2 + spectra.imag**2).sum(axis=0)
    before = np.maximum(power[:, 1:-1], power[:, :-2])
    rise = np.zeros_like(power)  # the cut at a block's edge is no onset
    rise[:, 2:] = (1 - before / (power[:, 2:] + np.float32(1e-30))).clip(0)
    rise[:, -2:] = 0
    # The gentle root prefers speech to the room's noise, without passing over a soft talker.
    clarity = (rise * (power / (power.mean(axis=1, keepdims=True) + 1e-30)) ** 0.25).sum(axis=0)
    stretches = np.pad(clarity, (0, -len(clarity) % stride), constant_values=-1).reshape(-1, stride)
    chosen = stretches[:, :_SEARCHED].argmax(axis=1) + stride * np.arange(len(stretches))
    return spectra[..., chosen] * scale, rise[:, chosen]
