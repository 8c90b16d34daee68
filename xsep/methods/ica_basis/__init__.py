"""Separating one channel with a learned model of each source (Jang and Lee, 2003)."""

from collections.abc import Sequence

import xarray as xr

from xsep.errors import XsepError, warn
from xsep.methods.ica_basis.bands import FRAME_SECONDS, LONG_FRAME_SECONDS, band_magnitude
from xsep.methods.ica_basis.decomposition import source_magnitude
from xsep.methods.ica_basis.inference import estimate_gains, most_likely_sources
from xsep.methods.ica_basis.learning import learn
from xsep.methods.ica_basis.library import checked_models, stack_bases, stack_templates
from xsep.methods.ica_basis.masking import average, full_band, wiener_sources
from xsep.methods.ica_basis.selection import choose_models, model_fit, named_outputs
from xsep.pipeline import Pipeline, step
from xsep.transforms import resample, stft

__all__ = [
    "estimate_gains",
    "learn",
    "model_fit",
    "most_likely_sources",
    "pipeline",
    "source_magnitude",
    "wiener_sources",
]


def pipeline(
    *, models: Sequence[xr.Dataset], sources: int | None = None, refine: bool = True
) -> Pipeline:
    """Split the first channel among `models`, in their order, named by the coordinate `model`.

    With fewer `sources` than models, those that fit best are used. `refine=False` is the paper's
    method; the default fits spectral templates, with weights that change, at two frame lengths.
    """
    models = checked_models(models)
    if sources is not None and sources not in range(1, len(models) + 1):
        raise XsepError(
            f"{len(models)} model(s) cannot give {sources} sources; pass a --model for each source"
        )
    count = int(sources or len(models))
    if count == 1:
        warn("one source must explain the whole recording; give a model of each other sound too")
    choosing = count < len(models)
    top = min(float(model["band"][-1]) for model in models)

    steps = [step("channel", first_channel, "recording")]
    if refine:
        spacing = 1 / LONG_FRAME_SECONDS
        steps += [
            step("long_spectrum", stft, "channel", duration=LONG_FRAME_SECONDS),
            step("long_magnitude", band_magnitude, "long_spectrum", top=top, spacing=spacing),
        ]
    if refine or choosing:
        steps += [
            step("spectrum", stft, "channel", duration=FRAME_SECONDS),
            step("magnitude", band_magnitude, "spectrum", top=top),
        ]
    if choosing:
        steps.append(step("fit", model_fit, "magnitude", models=models))
    steps.append(step("choice", choose_models, *["fit"] * choosing, models=models, sources=count))
    if refine:
        long = {"models": models, "long": True, "count": 1200}
        steps += [
            step("long_templates", stack_templates, "chosen", "long_magnitude", **long),
            step(
                "long_source_magnitude",
                source_magnitude,
                "long_magnitude",
                "long_templates",
                discount=0.15,
            ),
            step("long_estimates", wiener_sources, "long_spectrum", "long_source_magnitude"),
            step("templates", stack_templates, "chosen", "magnitude", models=models),
            step("source_magnitude", source_magnitude, "magnitude", "templates"),
            step("short_estimates", wiener_sources, "spectrum", "source_magnitude"),
            step("estimates", average, "short_estimates", "long_estimates"),
        ]
    else:
        rate = _common_rate(models)
        steps += [
            step("mixture", resample, "channel", sample_rate=rate),
            step("bases", stack_bases, "chosen", models=models),
            step("gains", estimate_gains, "mixture", "bases"),
            step("most_likely", most_likely_sources, "mixture", "bases", "gains"),
            step("estimates", full_band, "channel", "most_likely"),
        ]
    return Pipeline(*steps, step("outputs", named_outputs, "recording", "estimates", "model"))


def first_channel(recording: xr.DataArray) -> xr.DataArray:
    """The one channel (time,) that the method hears."""
    return recording.isel(mic=0, drop=True)


def _common_rate(models: Sequence[xr.Dataset]) -> int:
    kinds = {(int(model["sample_rate"]), *model["filters"].shape) for model in models}
    if len(kinds) > 1:
        found = ", ".join(f"{taps} samples at {rate} Hz" for rate, _, taps in sorted(kinds))
        raise XsepError(
            f"the paper's method needs bases of one length and sample rate, but these have "
            f"{found}; learn them alike, or leave out --no-refine"
        )
    return kinds.pop()[0]
