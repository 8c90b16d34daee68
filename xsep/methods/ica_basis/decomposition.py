"""Explaining a spectrogram as a sparse sum of each source's templates.

The fit is by the multiplicative updates of Lee and Seung (2001) for the Kullback-Leibler
divergence, on patches of several frames (Gemmeke, Virtanen and Hurmalainen, 2011).
"""

from functools import partial

import numpy as np
import xarray as xr

from xsep import blocks
from xsep.errors import XsepError
from xsep.labels import Labels, timeline
from xsep.methods.ica_basis.bands import frame_offsets, with_context, without_context

_TINY = np.float32(1e-12)  # also keeps weights clear of denormal numbers, which are slow


def source_magnitude(
    magnitude: xr.DataArray,
    templates: xr.DataArray,
    *,
    iterations: int = 24,
    sparsity: float = 0.05,
    discount: float = 0.08,
    adaptations: int = 3,
    stiffness: float = 10.0,
) -> xr.DataArray:
    """Each source's part (source, band, frame) of `magnitude`, as its `templates` explain it.

    Each of the `iterations` raises the weights to the power 1 + `sparsity`, so that a few templates
    explain a frame, and takes the share `discount` from transposed ones, so that a sound heard in
    training is preferred. The last `adaptations` also bend the templates towards the ten seconds at
    hand, held back by a prior worth `stiffness` times the evidence that a template has on average.
    """
    if iterations < 1 or not (0 <= sparsity <= 1 and 0 <= discount < 1 and stiffness > 0):
        raise XsepError("iterations and stiffness must be positive; sparsity and discount 0 to 1")
    shifts = np.asarray(templates.coords.get("transposition", np.zeros(templates.shape[-1])))
    favour = np.where(shifts, 1 - discount, 1).astype(np.float32)
    offsets = frame_offsets(templates["context"].values, magnitude)
    return blocks.apply(
        partial(
            _decompose,
            offsets=offsets,
            favour=favour,
            iterations=iterations,
            sparsity=sparsity,
            adaptations=adaptations,
            stiffness=stiffness,
        ),
        (magnitude, "band frame"),
        (templates, "source context band template"),
        out=Labels("source magnitude", axes=(templates["source"], magnitude["band"])),
        along=timeline(magnitude),
        halo=0.25,
    )


def _decompose(
    magnitude: np.ndarray,
    templates: np.ndarray,
    offsets: np.ndarray,
    favour: np.ndarray,
    iterations: int,
    sparsity: float,
    adaptations: int,
    stiffness: float,
) -> np.ndarray:
    sources, contexts, bands, _ = templates.shape
    level = magnitude.mean(dtype=float)
    if level < 1e-30:
        return np.zeros((sources, *magnitude.shape), np.float32)
    magnitude = magnitude / np.float32(level)
    # Slight whitening gives quiet bands a say; more of it costs accuracy in the loud ones.
    emphasis = (magnitude.mean(axis=1, keepdims=True) + np.float32(1e-2)) ** -0.1
    patches = with_context(magnitude * emphasis, offsets).reshape(contexts * bands, -1) + 1e-6
    atoms = np.concatenate(templates * emphasis, axis=-1).reshape(contexts * bands, -1)
    atoms = atoms / (atoms.sum(axis=0) + 1e-30) + _TINY
    prior = atoms * np.float32(stiffness * patches.sum() / atoms.shape[1])
    totals = patches.sum(axis=0)
    weights = np.ones((atoms.shape[1], patches.shape[1]), np.float32)
    for remaining in reversed(range(iterations)):
        weights *= atoms.T @ (patches / (atoms @ weights))
        weights *= np.tile(favour, sources)[:, None]
        weights **= np.float32(1 + sparsity)
        weights *= totals / weights.sum(axis=0)
        weights += _TINY
        if remaining < adaptations:
            atoms = atoms * (patches / (atoms @ weights) @ weights.T) + prior
            atoms /= atoms.sum(axis=0)
    parts = [
        without_context((own @ weight).reshape(contexts, bands, -1), offsets)
        for own, weight in zip(np.hsplit(atoms, sources), np.vsplit(weights, sources), strict=True)
    ]
    return np.stack(parts) * (np.float32(level / contexts) / emphasis)
