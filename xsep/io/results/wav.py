"""Float32 WAV files whose blocks may be written in any order.

libsndfile stamps the time into a float file and cannot seek past its end, so it is not used here.
"""

import os
import struct
from contextlib import suppress
from pathlib import Path

import numpy as np

RIFF_LIMIT = 2**32 - 1  # the most that a size field holds; larger files are RF64 (EBU Tech 3306)
_UNKNOWN = 0xFFFFFFFF
_IEEE_FLOAT = 3


def _chunk(name: bytes, body: bytes) -> bytes:
    return name + struct.pack("<I", len(body)) + body


_SIGNATURE = _chunk(b"LIST", b"INFO" + _chunk(b"ISFT", b"xsep\0\0"))


def header(sample_rate: int, channels: int, samples: int) -> bytes:
    """All that comes before the first sample."""
    stride = 4 * channels
    data = stride * samples
    form = (_IEEE_FLOAT, channels, sample_rate, stride * sample_rate, stride, 32, 0)
    chunks = _chunk(b"fmt ", struct.pack("<HHIIHHH", *form))
    chunks += _chunk(b"fact", struct.pack("<I", min(samples, _UNKNOWN))) + _SIGNATURE + b"data"
    size = len(b"WAVE") + len(chunks) + 4 + data
    if size <= RIFF_LIMIT:
        return b"RIFF" + struct.pack("<I", size) + b"WAVE" + chunks + struct.pack("<I", data)
    sizes = _chunk(b"ds64", struct.pack("<QQQI", size + 36, data, samples, 0))
    unknown = struct.pack("<I", _UNKNOWN)
    return b"RF64" + unknown + b"WAVE" + sizes + chunks + unknown


def is_ours(path: Path) -> bool:
    """Whether xsep wrote this file."""
    try:
        with path.open("rb") as file:
            return _SIGNATURE in file.read(128)
    except OSError:
        return False


class WavFile:
    """A new file of known length. It takes one thread at a time."""

    def __init__(self, path: Path, sample_rate: int, channels: int, samples: int) -> None:
        self._file = path.open("xb")
        self._offset = self._file.write(header(sample_rate, channels, samples))
        self._stride = 4 * channels

    def write(self, start: int, block: np.ndarray) -> None:
        """Put `block` (channel, time) at sample `start`."""
        self._file.seek(self._offset + start * self._stride)
        self._file.write(np.ascontiguousarray(block.T, "<f4").data)

    def sync(self) -> None:
        """Wait for the disk, as some report only now that they are full."""
        self._file.flush()
        os.fsync(self._file.fileno())

    def close(self) -> None:
        with suppress(OSError):  # only a file that was given up still has something to flush
            self._file.close()
