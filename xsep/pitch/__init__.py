"""Periodicity and fundamental frequency."""

from xsep.pitch.correlogram import autocorrelogram
from xsep.pitch.track import track_f0

__all__ = ["autocorrelogram", "track_f0"]
