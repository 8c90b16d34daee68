"""Scores of separated audio against the truth. Each paper's own are in the module of its method."""

from xsep.metrics.distortion import bss_eval, improvement, match, si_sdr

__all__ = ["bss_eval", "improvement", "match", "si_sdr"]
