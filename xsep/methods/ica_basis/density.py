"""The generalised Gaussian, log p(s) = −|s/scale|^exponent + a constant (Jang and Lee, §2.3)."""

import numpy as np
from scipy.special import gammaln

_EXPONENTS = np.geomspace(0.25, 2, 64)


def fit_density(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The deviation and exponent of each row, from its first two absolute moments."""
    deviation = np.sqrt(np.mean(coefficients**2, axis=-1, dtype=float))
    flatness = np.mean(abs(coefficients), axis=-1, dtype=float) / deviation
    q = _EXPONENTS
    expected = np.exp(gammaln(2 / q) - (gammaln(1 / q) + gammaln(3 / q)) / 2)
    return deviation, np.interp(flatness, expected, q)


def steepness(exponent: np.ndarray) -> np.ndarray:
    """The paper's c(q), for which exp(−c·|s|^q) has unit variance."""
    return np.exp(exponent / 2 * (gammaln(3 / exponent) - gammaln(1 / exponent)))


def log_density(
    coefficients: np.ndarray, exponent: np.ndarray, smoothing: float
) -> tuple[float, np.ndarray]:
    """The summed log density of unit-variance rows, less a constant, and its score (eq. 4).

    |s| is taken as √(s² + smoothing²), since the score has a pole at zero for exponents below 1.
    """
    kind = coefficients.dtype
    weight = steepness(exponent.astype(float))
    squared = coefficients * coefficients
    squared += smoothing**2
    powered = np.log(squared)  # numpy vectorises log and exp on more processors than it does power
    powered *= (exponent / 2).astype(kind)[:, None]
    np.exp(powered, out=powered)
    value = -float(weight @ powered.sum(axis=-1))
    powered /= squared
    powered *= coefficients
    powered *= (-weight * exponent).astype(kind)[:, None]
    return value, powered
