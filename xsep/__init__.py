"""Pull a recording apart into its sound sources."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from xsep.io.kernels import provide_kernel_cache as _provide_kernel_cache

if TYPE_CHECKING:
    from xsep.errors import XsepError, XsepWarning
    from xsep.io.audio import open_audio
    from xsep.pipeline import Pipeline, step
    from xsep.recording import from_numpy
    from xsep.separation import pipeline_for, separate

__all__ = [
    "Pipeline",
    "XsepError",
    "XsepWarning",
    "from_numpy",
    "open_audio",
    "pipeline_for",
    "separate",
    "step",
]

# Loaded on first use, so that `xsep --help` does not wait for xarray and numba.
_HOMES = {
    "Pipeline": "pipeline",
    "XsepError": "errors",
    "XsepWarning": "errors",
    "from_numpy": "recording",
    "open_audio": "io.audio",
    "pipeline_for": "separation",
    "separate": "separation",
    "step": "pipeline",
}
_SUBPACKAGES = ("methods", "metrics", "plot", "refine", "scenes", "transforms")

_provide_kernel_cache()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"xsep.{_HOMES[name]}"), name)
    if name in _SUBPACKAGES:
        return import_module(f"xsep.{name}")
    raise AttributeError(f"module 'xsep' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES]
