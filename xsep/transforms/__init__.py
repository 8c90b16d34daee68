"""Time-frequency transforms, each with its inverse."""

from xsep.transforms.bank import Bank
from xsep.transforms.cosine import imdct, mdct
from xsep.transforms.fourier import istft, stft
from xsep.transforms.gammatone import band_signals, from_bands, mask_bands
from xsep.transforms.resampling import resample, resample_like

__all__ = [
    "Bank",
    "band_signals",
    "from_bands",
    "imdct",
    "istft",
    "mask_bands",
    "mdct",
    "resample",
    "resample_like",
    "stft",
]
