"""The gammatone recursions, forwards and backwards in time, on many bands at once.

A recursion cannot be vectorised along time, so each step updates `LANES` bands. Their state and
coefficients lie at fixed offsets in one array, which lets the compiler prove that safe.
"""

from typing import Any

import numpy as np
from numba import njit, uint64

LANES = 32
_TILE = 256  # samples between transposes; a tile stays in cache
_STEP, _GAIN, _STATE, _SCRATCH = 0, 2 * LANES, 4 * LANES, 12 * LANES
_FAST = {"contract", "nsz"}


@njit(cache=True, nogil=True)
def _scratch(poles: np.ndarray, gains: np.ndarray) -> np.ndarray:
    work = np.zeros(_SCRATCH, np.float32)
    for lane in range(len(poles)):
        # A narrow band's pole is nearly 1, so float32 holds its distance from 1 far better.
        work[_STEP + lane], work[_STEP + LANES + lane] = poles[lane].real - 1, poles[lane].imag
        work[_GAIN + lane], work[_GAIN + LANES + lane] = gains[lane].real, gains[lane].imag
    return work


@njit(inline="always", fastmath=_FAST)
def _pole(work: np.ndarray, lane: int, stage: int, real: Any, imag: Any) -> tuple[Any, Any]:
    at = _STATE + 2 * LANES * stage + lane
    a, b = work[_STEP + lane], work[_STEP + LANES + lane]
    old_real, old_imag = work[at], work[at + LANES]
    real = old_real + (real + a * old_real - b * old_imag)
    imag = old_imag + (imag + a * old_imag + b * old_real)
    work[at], work[at + LANES] = real, imag
    return real, imag


@njit(inline="always", fastmath=_FAST)
def _filter(work: np.ndarray, lane: int, real: Any, imag: Any) -> tuple[Any, Any]:
    real, imag = _pole(work, lane, 0, real, imag)
    real, imag = _pole(work, lane, 1, real, imag)
    real, imag = _pole(work, lane, 2, real, imag)
    real, imag = _pole(work, lane, 3, real, imag)
    a, b = work[_GAIN + lane], work[_GAIN + LANES + lane]
    return a * real - b * imag, a * imag + b * real


@njit(inline="always")
def _flush(work: np.ndarray) -> None:
    """Stop a dying ring before it reaches the denormal numbers, which are slow."""
    for at in range(_STATE, _SCRATCH):
        work[at] = work[at] if abs(work[at]) > np.float32(1e-24) else np.float32(0)


@njit(cache=True, nogil=True, fastmath=_FAST)
def forwards(
    samples: np.ndarray,
    poles: np.ndarray,
    gains: np.ndarray,
    delays: np.ndarray,
    hop: int,
    bands: np.ndarray,
) -> None:
    """Set bands[b, j] to filter b's output at sample j·hop + delays[b], for up to LANES filters."""
    work = _scratch(poles, gains)
    parts = np.zeros(2 * LANES * _TILE, np.float32)
    tile, words = parts.view(np.int64), bands.view(np.int64)  # a complex value moves as one word
    done = np.zeros(LANES, np.int64)
    count = bands.shape[1]
    for start in range(0, (count - 1) * hop + delays.max() + 1, _TILE):
        for n in range(_TILE):
            sample = samples[start + n] if start + n < len(samples) else np.float32(0)
            for lane in range(LANES):
                real, imag = _filter(work, lane, sample, np.float32(0))
                at = 2 * (n * LANES + lane)
                parts[at], parts[at + 1] = real, imag
        _flush(work)
        for lane in range(len(poles)):
            j, row = done[lane], words[lane]
            n = j * hop + delays[lane] - start
            if hop == 1 and n == 0 and j + _TILE <= count:
                for k in range(_TILE):
                    row[uint64(j + k)] = tile[uint64(k * LANES + lane)]
                j += _TILE
            else:
                while n < _TILE and j < count:
                    row[uint64(j)] = tile[uint64(n * LANES + lane)]
                    j, n = j + 1, n + hop
            done[lane] = j


@njit(cache=True, nogil=True, fastmath=_FAST)
def backwards(
    bands: np.ndarray,
    poles: np.ndarray,
    gains: np.ndarray,
    delays: np.ndarray,
    hop: int,
    samples: np.ndarray,
) -> None:
    """The adjoint of `forwards`: filter each band backwards in time, and sum the real parts."""
    work = _scratch(np.conj(poles), np.conj(gains))
    parts = np.zeros(2 * LANES * _TILE, np.float32)
    tile, words = parts.view(np.int64), bands.view(np.int64)
    reals = np.zeros(LANES * _TILE, np.float32)
    left = np.full(LANES, bands.shape[1] - 1)
    last = max((bands.shape[1] - 1) * hop + delays.max(), len(samples) - 1)
    for start in range(last // _TILE * _TILE, -1, -_TILE):
        for at in range(2 * LANES * _TILE):
            parts[at] = 0
        for lane in range(len(poles)):
            j, row = left[lane], words[lane]
            n = j * hop + delays[lane] - start
            while n >= 0 and j >= 0:
                tile[uint64((_TILE - 1 - n) * LANES + lane)] = row[uint64(j)]
                j, n = j - 1, n - hop
            left[lane] = j
        for n in range(_TILE):
            for lane in range(LANES):
                at = 2 * (n * LANES + lane)
                reals[n * LANES + lane] = _filter(work, lane, parts[at], parts[at + 1])[0]
        _flush(work)
        for n in range(min(_TILE, len(samples) - start)):
            samples[start + n] = _sum(reals, (_TILE - 1 - n) * LANES)


@njit(cache=True, nogil=True, fastmath={"reassoc"})
def _sum(values: np.ndarray, first: int) -> np.float32:
    total = np.float32(0)
    for lane in range(LANES):
        total += values[uint64(first + lane)]
    return total
