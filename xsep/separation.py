"""Choosing and running the pipeline that suits a recording."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from os import PathLike
from typing import Any

import xarray as xr

from xsep import refine as refining
from xsep.errors import XsepError, warn
from xsep.pipeline import Pipeline, step
from xsep.recording import checked, examine
from xsep.spatial.given import checked_sources

METHODS = ("intensity", "casa-eb", "binaural", "harmonic", "ica-basis")
SINGLE_CHANNEL = ("harmonic", "ica-basis")
_NEEDS = {
    "intensity": "ambisonics (--layout) or close omnis (--geometry)",
    "casa-eb": "a microphone array (--geometry)",
    "binaural": "two channels (--layout binaural)",
}


def methods_for(recording: xr.DataArray) -> list[str]:
    """The methods that can take this recording, the default first."""
    layout = str(recording.coords["layout"].item())
    spatial = {
        "ambix": ["intensity"],
        "binaural": ["binaural"],
        "stereo": ["binaural"],
        "array": ["casa-eb"],
    }.get(layout, [])
    if layout == "array" and "x" in recording.coords and recording.sizes["mic"] >= 3:
        spatial.append("intensity")
    return [*spatial, *SINGLE_CHANNEL]


def separate(
    recording: xr.DataArray,
    method: str | None = None,
    sources: int | None = None,
    azimuths: Sequence[float] | None = None,
    refine: bool | None = None,
    *,
    head: xr.DataArray | None = None,
    models: Sequence[xr.Dataset] | None = None,
    f0: Any = None,
    dereverberate: bool = False,
    store: str | PathLike[str] | None = None,
    compute_statistics: bool = False,
) -> xr.Dataset:
    """Pull a recording apart into `sources` (source, time) and a `residual` (time,).

    They sum to the first channel. The result also holds every intermediate, and for two channels
    `images` (source, mic, time). Lazy input gives a lazy result; counting is the one thing that
    reads the recording at once, so give `sources` or `azimuths` to read nothing.

    The arguments up to `dereverberate` are those of `pipeline_for`, and the last two those of
    `Pipeline.run`.

    >>> from xsep.scenes import render, voice
    >>> voices = [voice(3, 16000), voice(3, 16000, pitch=210, seed=1)]
    >>> result = separate(render(voices, 16000, "ambix", [-60, 30]).recording)
    >>> sorted(round(azimuth / 5) * 5 for azimuth in result.azimuth.values)
    [-60, 30]
    """
    recording = checked(recording)
    if recording.chunks is None:
        examine(recording)
    method, pipeline = _build(
        recording, method, sources, azimuths, refine, head, models, f0, dereverberate
    )
    result = pipeline.run(recording, store=store, compute_statistics=compute_statistics)
    return result.assign_attrs(method=method, refined=int(refine is not False))


def pipeline_for(
    recording: xr.DataArray,
    method: str | None = None,
    sources: int | None = None,
    azimuths: Sequence[float] | None = None,
    refine: bool | None = None,
    *,
    head: xr.DataArray | None = None,
    models: Sequence[xr.Dataset] | None = None,
    f0: Any = None,
    dereverberate: bool = False,
) -> Pipeline:
    """The pipeline that `separate` would run, to read or to change.

    method: one of intensity, casa-eb, binaural, harmonic and ica-basis; else the layout decides.
    sources: how many there are; else they are counted.
    azimuths: where they are, in degrees counter-clockwise from the front; else they are found.
    refine: False for the paper's method alone. True, with a `method` for several channels, lets
        that method's masks start the spatial model. Else it is the best that xsep has.
    head: for binaural audio, a head from `open_sofa`; else a spherical one.
    models: for ica-basis, one from `learn` or `open_model` for each kind of sound.
    f0: for harmonic, the fundamental in Hz; else it is tracked.
    dereverberate: take late reverberation out first, and leave it in the residual.
    """
    recording = checked(recording)
    return _build(recording, method, sources, azimuths, refine, head, models, f0, dereverberate)[1]


def _choose(recording: xr.DataArray, method: str | None, models: Any, f0: Any) -> str:
    implied = "ica-basis" if models is not None else "harmonic" if f0 is not None else None
    usable = methods_for(recording)
    method = method or implied or usable[0]
    if method not in METHODS:
        raise XsepError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
    if method not in usable:
        raise XsepError(
            f"{method} needs {_NEEDS[method]}, but this is {recording.coords['layout'].item()} "
            f"audio with {recording.sizes['mic']} channel(s); use --method {usable[0]}"
        )
    return method


def _build(
    recording: xr.DataArray,
    method: str | None,
    sources: int | None,
    azimuths: Sequence[float] | None,
    refine: bool | None,
    head: xr.DataArray | None,
    models: Sequence[xr.Dataset] | None,
    f0: Any,
    dereverberate: bool,
) -> tuple[str, Pipeline]:
    """The method that applies, and its pipeline."""
    from_masks = bool(method and refine)
    method = _choose(recording, method, models, f0)
    sources, azimuths = checked_sources(sources, azimuths)
    offered = {"--azimuths": azimuths, "--sofa": head, "--model": models, "--f0": f0}
    taken = {
        "harmonic": ["--f0"],
        "ica-basis": ["--model"],
        "binaural": ["--azimuths", "--sofa"],
    }.get(method, ["--azimuths"])
    for flag, value in offered.items():
        if value is not None and flag not in taken:
            raise XsepError(f"{method} has no use for {flag}; leave it out or change --method")

    def paper(**settings: Any) -> Pipeline:
        return import_module(f"xsep.methods.{method.replace('-', '_')}").pipeline(**settings)

    if method in SINGLE_CHANNEL:
        if method == "ica-basis" and not models:
            raise XsepError("ica-basis needs a --model for each source; make them with xsep learn")
        if recording.sizes["mic"] > 1:
            warn(f"{method} hears one channel, so only the first is separated")
        given = {"f0": f0} if method == "harmonic" else {"models": models}
        pipeline = paper(sources=sources, refine=refine is not False, **given)
    elif refine is False or from_masks:
        given = {"head": head} if method == "binaural" else {}
        pipeline = paper(sources=sources, azimuths=azimuths, **given)
        pipeline = refining.after(pipeline) if from_masks else pipeline
    else:
        known = (
            recording.coords["layout"].item() in ("ambix", "binaural") or "x" in recording.coords
        )
        steered = known or head is not None
        pipeline = refining.pipeline(steered=steered, sources=sources, azimuths=azimuths, head=head)
    return method, _dereverberating(pipeline) if dereverberate else pipeline


def _dereverberating(pipeline: Pipeline) -> Pipeline:
    """Every stage hears the dry recording, but for the last, which leaves the rest as residual."""
    *stages, last = pipeline
    fed = [
        replace(stage, inputs=tuple("dry" if i == "recording" else i for i in stage.inputs))
        for stage in stages
    ]
    return Pipeline(step("dry", refining.dereverberate, "recording"), *fed, last)
