"""Fitting many small Gaussian mixtures at once."""

import numpy as np

_ITERATIONS = 20


def fit_mixtures(
    points: np.ndarray, used: np.ndarray, components: int, narrowest: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Diagonal mixtures of the `used` (model, point) among `points` (model, point, feature).

    Returns weights (model, component), and means and variances (model, component, feature), by
    expectation-maximisation. `narrowest` (feature,) is added to every variance.
    """
    # Start from equal shares along the first feature, which is the one with several modes.
    rank = np.where(used, points[..., 0], np.inf).argsort(axis=1).argsort(axis=1)
    share = rank * components // np.maximum(used.sum(axis=1, keepdims=True), 1)
    belonging = 1.0 * (share[:, None] == np.arange(components)[:, None])
    powers = np.concatenate([points, points**2], axis=-1)
    for _ in range(_ITERATIONS):
        belonging *= used[:, None]
        counts = belonging.sum(axis=-1, keepdims=True) + 1e-9
        means, squares = np.split(belonging @ powers / counts, 2, axis=-1)
        variances = squares - means**2 + narrowest
        constant = (
            np.log(counts) - (np.log(variances) + means**2 / variances).sum(-1)[..., None] / 2
        )
        slopes = np.concatenate([means / variances, -0.5 / variances], axis=-1)
        logs = slopes @ powers.swapaxes(1, 2) + constant
        belonging = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -50))
        belonging /= belonging.sum(axis=1, keepdims=True)
    return counts[..., 0] / counts.sum(axis=1), means, variances
