"""The stages that fit a spatial model to each block of a spectrum, from three kinds of start."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xsep.core import blocks
from xsep.core.errors import XsepError
from xsep.core.labels import Labels, timeline
from xsep.receivers.steering import manifold
from xsep.refine.mwf import fitting, initialisation
from xsep.refine.mwf.initialisation import Block

ITERATIONS, BASES = 16, 60
ACTIVE = 0.08
BLOCK = 30.0  # seconds
_MANY = 8  # microphones
_NO_RIVALS = xr.DataArray([[np.nan]], dims=("rival", "block"))


def filter_by_direction(
    spectrum: xr.DataArray,
    located: xr.Dataset,
    *,
    head: xr.DataArray | None = None,
    iterations: int = ITERATIONS,
    bases: int = BASES,
    seed: int = 0,
    images: bool = False,
    active: float = ACTIVE,
    other: xr.DataArray | None = None,
) -> xr.Dataset:
    """Each source's `filtered` spectrum and `share` of the power, starting from where it is.

    `located` is the result of `locate`, or just an `azimuth` (source,). In each block, a source's
    `activity` is where it has the share `active` of its usual peak. A spatial model then starts
    from the sources' places and steering vectors, and is fitted in up to `iterations` steps with
    up to `bases` spectra for each source, in frames of `frame_length`. Its multichannel Wiener
    filter is applied to the spectrum, or to an `other`. A source that was asked for and not heard
    gets what the rest leave.
    """
    return _filter(
        spectrum,
        partial(initialisation.from_directions, receiver=manifold(spectrum, head)),
        (located.get("azimuth_track", located.azimuth.expand_dims("block")), "source block"),
        (located.get("elevation", xr.zeros_like(located.azimuth)), "source"),
        (located.get("rival_track", _NO_RIVALS), "rival block"),
        *initialisation.seating(located, spectrum),
        iterations=iterations,
        bases=bases,
        seed=seed,
        images=images,
        active=active,
        unheard=located.certainty == 0 if "certainty" in located else None,
        other=other,
    )


def filter_by_signature(
    spectrum: xr.DataArray,
    located: xr.Dataset,
    *,
    iterations: int = ITERATIONS,
    bases: int = BASES,
    seed: int = 0,
    images: bool = False,
    active: float = ACTIVE,
    other: xr.DataArray | None = None,
) -> xr.Dataset:
    """As `filter_by_direction`, from the gains and delays of `identify`: it needs no geometry."""
    unmoving = xr.full_like(located.source, np.nan, float)
    return _filter(
        spectrum,
        initialisation.from_signatures,
        (located.mic_gain, "source mic"),
        (located.mic_delay, "source mic"),
        (located.get("delay_track", unmoving.expand_dims("second")), "source second"),
        *initialisation.seating(located, spectrum),
        iterations=iterations,
        bases=bases,
        seed=seed,
        images=images,
        active=active,
        unheard=located.certainty == 0 if "certainty" in located else None,
        other=other,
    )


def filter_by_mask(
    spectrum: xr.DataArray,
    masks: xr.DataArray,
    *,
    iterations: int = ITERATIONS,
    bases: int = BASES,
    seed: int = 0,
    images: bool = False,
) -> xr.Dataset:
    """As `filter_by_direction`, from `masks` (source, frequency, frame) in [0, 1] on `spectrum`."""
    if any(masks.sizes.get(dim) != spectrum.sizes.get(dim) for dim in ("frequency", "frame")):
        raise XsepError("the masks are not on the spectrum's bins; convert them with ratio_masks")
    inputs = (masks, "source frequency frame")
    return _filter(
        spectrum, _from_masks, inputs, iterations=iterations, bases=bases, seed=seed, images=images
    )


def block_for(signal: xr.DataArray) -> float:
    """Seconds in each of the equal blocks. More teach a covariance better, but take memory."""
    usual = BLOCK if signal.sizes["mic"] <= _MANY else 2 * BLOCK / 3
    seconds = timeline(signal).duration
    # Two threads hold two blocks, so a clip of that length may as well be one.
    return max(seconds, 1.0) if seconds < 2.2 * usual else seconds / round(seconds / usual)


def _filter(
    spectrum: xr.DataArray,
    begin: Callable[..., Any],
    *inputs: blocks.Input,
    iterations: int,
    bases: int,
    seed: int,
    images: bool,
    active: float = 0.0,
    unheard: xr.DataArray | None = None,
    other: xr.DataArray | None = None,
) -> xr.Dataset:
    if not 0 <= active < 1:
        raise XsepError(f"active={active} must be a share from 0 to 1, such as {ACTIVE}")
    if iterations < 0 or bases < 1:
        raise XsepError(f"iterations={iterations} must be 0 or more, and bases={bases} 1 or more")
    grid, source, layout = timeline(spectrum), inputs[0][0].source, spectrum.layout.item()
    both = images or layout in ("binaural", "stereo")
    if spectrum.sizes["mic"] <= 2:
        # Their band is wider. Ears show where a sound is in every bin; on weaker cues, a long fit
        # lets the sources drift apart from their places.
        bases, iterations = 2 * bases, round(iterations * (1.5 if layout == "binaural" else 0.6))
    settings = fitting.Settings(
        spectrum.frequency.values,
        grid.hop,
        grid.sample_rate,
        bool(spectrum.attrs.get("provisional")),
        source.size,
        layout,
        iterations,
        bases,
        seed,
        spectrum.sizes["mic"] if both else 1,
        active,
        other is not None,
    )
    channels = (spectrum.mic,) if both else ()
    return blocks.apply(
        partial(fitting.filter_block, begin=begin, settings=settings),
        (spectrum, "mic frequency frame"),
        (xr.zeros_like(source, bool) if unheard is None else unheard, "source"),
        *inputs,
        *([] if other is None else [(other, "mic frequency frame")]),
        out={
            "filtered": Labels(
                "filtered spectrum", "1", (source, *channels, spectrum.frequency), np.complex64
            ),
            "share": Labels("share of the modelled power", "1", (source, spectrum.frequency)),
            "activity": Labels("modelled as sounding", "1", (source,), bool),
            "frame_length": Labels("length of the model's frames", "s"),
        },
        along=grid,
        block=block_for(spectrum),
        locate=True,
    )


def _from_masks(block: Block, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    masks = masks[..., block.frames].astype(np.float32)
    heard = np.flatnonzero(masks.any(axis=(1, 2)))
    return heard, masks[heard]
