"""Cutting signals into frames centred on multiples of a hop, and adding them up again."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def frames(samples: np.ndarray, window: int, hop: int) -> np.ndarray:
    """A view (..., frame, window) in which frame j is centred on sample j·hop."""
    length = samples.shape[-1]
    count = -(-length // hop) + 1
    padded = np.zeros((*samples.shape[:-1], (count - 1) * hop + window), samples.dtype)
    kept = min(length, padded.shape[-1] - window // 2)
    padded[..., window // 2 : window // 2 + kept] = samples[..., :kept]
    return sliding_window_view(padded, window, axis=-1)[..., ::hop, :]


def overlap_add(pieces: np.ndarray, hop: int) -> np.ndarray:
    """The sum of frames (..., frame, window), from the first frame's centre on.

    The window is a whole number of hops.
    """
    *leading, count, window = pieces.shape
    summed = np.zeros((*leading, count + window // hop - 1, hop), pieces.dtype)
    for part in range(window // hop):
        summed[..., part : part + count, :] += pieces[..., part * hop : (part + 1) * hop]
    return summed.reshape(*leading, summed.shape[-2] * hop)[..., window // 2 :]
