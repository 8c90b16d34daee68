"""Time-frequency transforms, each with its inverse."""

from xsep.transforms.cosine import imdct, mdct
from xsep.transforms.fourier import istft, stft
from xsep.transforms.resampling import resample, resample_like

__all__ = ["imdct", "istft", "mdct", "resample", "resample_like", "stft"]
