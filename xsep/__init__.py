"""Pull a recording apart into its sound sources."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from xsep.core.kernel_cache import provide_kernel_cache as _provide_kernel_cache

if TYPE_CHECKING:
    from xsep.core.blockwise import blockwise
    from xsep.core.errors import XsepError, XsepWarning
    from xsep.core.pipeline import Pipeline, step
    from xsep.evaluation import evaluate
    from xsep.io.arrays import from_numpy
    from xsep.io.audio import open_audio
    from xsep.io.models import open_model, save_model
    from xsep.io.onnx_models import open_onnx
    from xsep.io.results import write_sources
    from xsep.io.sofa import open_sofa
    from xsep.io.store import open_store
    from xsep.io.turns import open_turns
    from xsep.meetings.editing import edit
    from xsep.meetings.transcription import transcribe
    from xsep.meetings.voices import same_voices
    from xsep.methods.ica_basis import learn
    from xsep.rendering.remixing import remix
    from xsep.report.notebook import show
    from xsep.separation import pipeline_for, separate

__all__ = [
    "Pipeline",
    "XsepError",
    "XsepWarning",
    "blockwise",
    "edit",
    "evaluate",
    "from_numpy",
    "learn",
    "open_audio",
    "open_model",
    "open_onnx",
    "open_sofa",
    "open_store",
    "open_turns",
    "pipeline_for",
    "remix",
    "same_voices",
    "save_model",
    "separate",
    "show",
    "step",
    "transcribe",
    "write_sources",
]

# Loaded on first use, so that `xsep --help` does not wait for xarray and numba.
_HOMES = {
    "Pipeline": "core.pipeline",
    "XsepError": "core.errors",
    "XsepWarning": "core.errors",
    "blockwise": "core.blockwise",
    "evaluate": "evaluation",
    "edit": "meetings.editing",
    "from_numpy": "io.arrays",
    "learn": "methods.ica_basis",
    "open_audio": "io.audio",
    "open_model": "io.models",
    "open_onnx": "io.onnx_models",
    "open_sofa": "io.sofa",
    "open_store": "io.store",
    "open_turns": "io.turns",
    "pipeline_for": "separation",
    "remix": "rendering.remixing",
    "same_voices": "meetings.voices",
    "save_model": "io.models",
    "separate": "separation",
    "show": "report.notebook",
    "step": "core.pipeline",
    "transcribe": "meetings.transcription",
    "write_sources": "io.results",
}
_SUBPACKAGES = (
    "beamforming",
    "doa",
    "live",
    "methods",
    "metrics",
    "pitch",
    "plot",
    "refine",
    "scenes",
    "transforms",
)

_provide_kernel_cache()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"xsep.{_HOMES[name]}"), name)
    if name in _SUBPACKAGES:
        return import_module(f"xsep.{name}")
    raise AttributeError(f"module 'xsep' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES]
