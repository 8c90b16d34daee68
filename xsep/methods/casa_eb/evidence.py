"""The evidence, from −1 to 1, that a component of a beam belongs to that beam's source."""

from functools import partial

import numpy as np
import xarray as xr

from xsep import blocks
from xsep.errors import XsepError
from xsep.labels import Labels, timeline
from xsep.methods.casa_eb.grids import microphones
from xsep.spatial.geometry import delays


def location_evidence(
    recording: xr.DataArray,
    located: xr.Dataset,
    beam_power: xr.DataArray,
    power: xr.DataArray,
    *,
    certain: float = 3.0,
    slack: float = 3.0,
    clear: float = 3.0,
) -> xr.DataArray:
    """Evidence (source, band, frame) that a component is no leak from another direction."""
    if not certain > 0:
        raise XsepError(f"certain={certain} must be a positive level difference in dB")
    mics, bearings = microphones(recording), power["bearing"].values
    settings = {"certain": certain, "slack": slack, "clear": clear}
    return blocks.apply(
        partial(_evidence, mics=mics, bearings=bearings, centres=power["band"].values, **settings),
        (located["azimuth"], "source"),
        (beam_power, "source band frame"),
        (power, "bearing band frame"),
        out=Labels("evidence", axes=(beam_power["source"], beam_power["band"])),
        along=timeline(beam_power),
    )


def harmonic_evidence(harmonic: xr.DataArray) -> xr.DataArray:
    """Evidence (..., band, frame) for the foreground of one channel: that a band is harmonic."""
    return (harmonic.astype(np.float32) - 0.5).assign_attrs(long_name="evidence", units="1")


def _leakage(
    mics: np.ndarray, azimuths: np.ndarray, bearings: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """The most power (source, bearing, band) that a beam takes in from near a bearing and band."""
    half = (bearings[1] - bearings[0]) / 2
    leak = np.zeros((len(azimuths), len(bearings), len(centres)), np.float32)
    for offset, detuning in (-half, 1), (half, 1), (0, 0.95), (0, 1), (0, 1.05):
        turns = -2j * np.pi * detuning * centres[:, None, None]
        own = np.exp(turns * delays(mics, azimuths))
        others = np.exp(turns * delays(mics, bearings + offset).T)
        leak = np.maximum(leak, abs(own.conj() @ others / len(mics)).transpose(1, 2, 0) ** 2)
    return leak


def _evidence(
    azimuths: np.ndarray,
    beam_power: np.ndarray,
    power: np.ndarray,
    mics: np.ndarray,
    bearings: np.ndarray,
    centres: np.ndarray,
    certain: float,
    slack: float,
    clear: float,
) -> np.ndarray:
    def level(values: np.ndarray) -> np.ndarray:
        return 10 * np.log10(np.maximum(values, np.float32(1e-30)))

    own, loudest = level(beam_power), level(power.max(axis=0))
    rivals = [np.delete(own, each, axis=0).max(axis=0, initial=-np.inf) for each in range(len(own))]
    lead = own - np.maximum(rivals, loudest - slack)
    leakage = level(_leakage(mics, azimuths, bearings, centres))
    leak = loudest + leakage[:, power.argmax(axis=0), np.arange(len(centres))[:, None]]
    return np.clip(np.maximum(lead, own - leak - clear) / certain, -1, 1)
