"""Separation by the statistics of intensity vectors, after Günel, Hacıhabiboğlu and Kondoz (2008).

Each MDCT bin of a coincident recording has a direction. A mixture of von Mises densities, fitted
to those directions in each frame, says how much of the bin belongs to each source.
"""

from collections.abc import Sequence
from typing import Literal

from xsep.errors import XsepError
from xsep.methods.intensity.direction import bin_weight, direction_histogram, intensity_direction
from xsep.methods.intensity.field import field_spectrum, sound_field
from xsep.methods.intensity.location import given_azimuths, histogram_scan, music_scan, scan_peaks
from xsep.methods.intensity.masking import apply_mask, direction_mask, directivity_functions
from xsep.methods.intensity.mixture import fit_mixture, fixed_mixture
from xsep.outputs import outputs
from xsep.pipeline import Pipeline, Step, step

__all__ = [
    "apply_mask",
    "direction_histogram",
    "direction_mask",
    "fit_mixture",
    "fixed_mixture",
    "intensity_direction",
    "pipeline",
    "sound_field",
]


def pipeline(
    *,
    sources: int | None = None,
    azimuths: Sequence[float] | None = None,
    finder: Literal["histogram", "music"] = "histogram",
    beamwidth: float | None = None,
) -> Pipeline:
    """The method, for ambisonics or for close omnis with a geometry.

    Sources are at `azimuths` in degrees, or where `finder` puts them; with neither `azimuths` nor
    `sources` they are counted. A `beamwidth` in degrees fixes the directivity, which is otherwise
    fitted in each frame.

    >>> import numpy as np, xsep
    >>> from_the_left = np.outer([1, 1, 0, 0], np.random.default_rng(0).normal(size=8000))
    >>> result = pipeline().run(xsep.from_numpy(from_the_left, 8000, layout="ambix"))
    >>> result.azimuth.values.round().tolist()
    [90.0]
    """
    return Pipeline(
        step("field", sound_field, "recording"),
        step("spectrum", field_spectrum, "field"),
        step("direction", intensity_direction, "spectrum"),
        step("weight", bin_weight, "spectrum", "recording"),
        step("histogram", direction_histogram, "direction", "weight"),
        *_locating(sources, azimuths, finder),
        step("mixture", fit_mixture, "histogram", "azimuth")
        if beamwidth is None
        else step("mixture", fixed_mixture, "histogram", "azimuth", beamwidth=beamwidth),
        step("directivity", directivity_functions, "azimuth", "beamwidth", "share"),
        step("mask", direction_mask, "direction", "weight", "directivity"),
        step("estimates", apply_mask, "recording", "mask"),
        step("outputs", outputs, "recording", "estimates", "located"),
    )


def _locating(sources: int | None, azimuths: Sequence[float] | None, finder: str) -> list[Step]:
    if finder not in ("histogram", "music"):
        raise XsepError(f"finder={finder!r} must be 'histogram' or 'music'")
    if azimuths is not None:
        if sources not in (None, len(azimuths)):
            raise XsepError(f"{len(azimuths)} azimuths were given for {sources} sources; drop one")
        return [step("located", given_azimuths, azimuths=tuple(map(float, azimuths)))]
    scan = step("scan", histogram_scan, "spectrum", "weight")
    if finder == "music":
        scan = step("scan", music_scan, "spectrum", "weight", rank=1 if sources == 1 else 2)
    return [scan, step("located", scan_peaks, "scan", sources=sources)]
