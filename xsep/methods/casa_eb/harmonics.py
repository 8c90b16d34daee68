"""The source attribute: which bands of a beam hold harmonics of its F0 (eq. 22 to 24)."""

import numpy as np
import xarray as xr

from xsep.methods.casa_eb.grids import frame_grid
from xsep.pitch.correlogram import period_correlation, summary_correlogram
from xsep.transforms import Bank


def beam_correlogram(beams: xr.DataArray, *, high: float = 3500.0) -> xr.DataArray:
    """The summary autocorrelogram (..., lag, frame) of each beam's bands up to `high` Hz."""
    grid = frame_grid(beams)
    bank = Bank.mixed(grid.sample_rate)
    vowel = bank[: int(np.searchsorted(bank.centres, high))]
    return summary_correlogram(beams, bank=vowel, hop=grid.hop)


def harmonic_flags(
    beams: xr.DataArray, f0: xr.DataArray, *, threshold: float = 0.9
) -> xr.DataArray:
    """Whether each band's autocorrelation (..., band, frame) passes `threshold` at the period."""
    bank = Bank.mixed(frame_grid(beams).sample_rate)
    flags = period_correlation(beams, f0, bank=bank) > threshold
    return flags.assign_attrs(long_name="harmonic of the F0", units="1")
