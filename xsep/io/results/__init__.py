"""Writing a separation as a folder of WAV files with a sources.json."""

from xsep.io.results.writer import write_sources

__all__ = ["write_sources"]
