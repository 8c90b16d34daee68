"""Laying the models of the chosen sources side by side, as arrays along `source`."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from xsep import blocks
from xsep.errors import XsepError
from xsep.io.models import check_model
from xsep.labels import Labels, axis
from xsep.methods.ica_basis.bands import interpolate

_SHIFTS = 20  # transpositions in each direction


def checked_models(models: Sequence[xr.Dataset]) -> tuple[xr.Dataset, ...]:
    """`models`, in memory and each with a name, or an error that says which is wrong."""
    if not isinstance(models, list | tuple) or not models:
        raise XsepError("ica-basis needs a list of models, one for each source; see xsep learn")
    named = []
    for number, model in enumerate(models, start=1):
        check_model(model, f"model {number}")
        if not np.array_equal(model["context"], models[0]["context"]):
            raise XsepError(f"models 1 and {number} differ in their context; learn them alike")
        named.append(model.compute().assign_attrs(name=model.attrs.get("name", f"model {number}")))
    return tuple(named)


def stack_bases(chosen: xr.DataArray, *, models: Sequence[xr.Dataset]) -> xr.Dataset:
    """The `filters` (source, basis, lag) and `exponent` (source, basis) of the `chosen` models."""
    source, number, lag = chosen["source"], models[0]["basis"], models[0]["lag"]
    stacks = [
        np.stack([model[name].values for model in models]) for name in ("filters", "exponent")
    ]
    return blocks.apply(
        partial(_take, stacks=stacks),
        (chosen, "source"),
        out={
            "filters": Labels("basis filter", axes=(source, number, lag)),
            "exponent": Labels("density exponent", axes=(source, number)),
        },
    )


def _take(chosen: np.ndarray, stacks: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    return tuple(stack[chosen] for stack in stacks)


def stack_templates(
    chosen: xr.DataArray,
    magnitude: xr.DataArray,
    *,
    models: Sequence[xr.Dataset],
    long: bool = False,
    count: int = 600,
    semitones: float = 3.0,
) -> xr.DataArray:
    """`count` templates (source, context, band, template) a model, on the bands of `magnitude`.

    They are its exemplars, or its `long` ones. Every other is transposed by up to `semitones`
    either way, so that a model covers notes and voices that its training audio lacked.
    """
    if count < 1 or not 0 <= semitones <= 24:
        raise XsepError(f"count={count} must be 1 or more, and semitones={semitones} 0 to 24")
    if long:
        examples = [(m["long_exemplars"].values[:, None], m["long_band"].values) for m in models]
        context = axis("context", [0.0], "time from the centre", "s")
    else:
        examples = [(m["exemplars"].values, m["band"].values) for m in models]
        context = models[0]["context"]
    # The golden ratio gives neighbours in time, which are much alike, far-apart transpositions.
    number = np.arange(count)
    spread = number * (5**0.5 - 1) / 2 % 1 * 2 - 1
    shifts = number % 2 * np.round(spread * _SHIFTS) / _SHIFTS * semitones
    template = axis("template", number, "template").assign_coords(
        transposition=("template", shifts, {"long_name": "transposition", "units": "semitones"})
    )
    return blocks.apply(
        partial(_templates, examples=examples, bands=magnitude["band"].values, shifts=shifts),
        (chosen, "source"),
        out=Labels("template", axes=(chosen["source"], context, magnitude["band"], template)),
    )


def _templates(
    chosen: np.ndarray,
    examples: list[tuple[np.ndarray, np.ndarray]],
    bands: np.ndarray,
    shifts: np.ndarray,
) -> np.ndarray:
    count = len(shifts)
    templates = np.empty((len(chosen), examples[0][0].shape[1], len(bands), count), np.float32)
    for shifted, index in zip(templates, chosen, strict=True):
        exemplars, centres = examples[index]
        picked = np.moveaxis(exemplars[np.arange(count) * len(exemplars) // count], 0, -1)
        picked = picked + np.float32(1e-3) * picked.mean(axis=-1, keepdims=True)
        for shift in np.unique(shifts):
            these, moved = shifts == shift, centres * 2 ** (shift / 12)
            shifted[..., these] = interpolate(picked[..., these], moved, bands)
    return templates
