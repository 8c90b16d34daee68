"""What the samples of a few channels say about the microphone that made them."""

from collections.abc import Sequence

import numpy as np


def identify(excerpts: Sequence[np.ndarray], sample_rate: int) -> tuple[str | None, bool]:
    return None, False


def contradiction(excerpts: Sequence[np.ndarray], sample_rate: int, stated: str) -> str | None:
    return None
