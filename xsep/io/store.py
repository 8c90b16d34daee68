"""Zarr stores of a pipeline's intermediates: a group for each stage."""

import inspect
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from xsep.errors import XsepError
from xsep.labels import streaming_dim, timeline

if TYPE_CHECKING:
    from xsep.pipeline import Step

FORMAT = "xsep-store"
FORMAT_VERSION = 1
_TIME_CHUNK = 2**20


def fingerprint(*things: Any) -> str:
    """A hash of arrays, functions and settings that is the same in the next process."""
    return tokenize(version("xsep"), [_identity(thing) for thing in things])


def _identity(thing: Any) -> Any:
    if isinstance(thing, xr.DataArray):
        dim = streaming_dim(thing)
        labels = {k: (v.dims, v.values.tolist()) for k, v in thing.coords.items() if k != dim}
        return thing.data, thing.dims, labels, timeline(thing) if dim else None
    if callable(thing):
        # An importable function hashes by name alone, which would miss an edit to its body.
        with suppress(OSError, TypeError):
            return thing, inspect.getsource(thing)
    return thing


class Store:
    """A stage counts as written only once its fingerprint is, and that is written last."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        import fsspec
        import zarr

        self.location = os.fspath(location)
        with _reporting(self.location, ValueError, ImportError):
            self.files, self.path = fsspec.url_to_fs(self.location)
            if "://" not in self.location:
                self.location = self.path  # workers have their own working directories
            if self._is_vacant():
                marks: dict[str, Any] = {"format": FORMAT, "format_version": FORMAT_VERSION}
                zarr.open_group(self.location, mode="a", attributes=marks)
        self.root = _open_root(self.location, "r+")

    def _is_vacant(self) -> bool:
        if not self.files.exists(self.path):
            return True
        # A kill during the very first write leaves nothing but zarr's temporary file.
        return self.files.isdir(self.path) and all(
            name.rpartition("/")[2].startswith("zarr.") and name.endswith(".partial")
            for name in self.files.ls(self.path, detail=False)
        )

    def holds(self, name: str, mark: str) -> bool:
        try:
            return self.root[name].attrs.get("fingerprint") == mark
        except (KeyError, ValueError):  # absent, or its metadata was cut short
            return False

    def write(self, step: "Step", value: xr.DataArray | xr.Dataset, mark: str) -> None:
        single = isinstance(value, xr.DataArray)
        dataset = value.to_dataset(name=step.name) if isinstance(value, xr.DataArray) else value
        record = {
            "function": f"{getattr(step.function, '__module__', '')}.{step.call()}".split("(")[0],
            "inputs": list(step.inputs),
            "settings": {key: repr(setting) for key, setting in step.settings.items()},
            "single": single,
        }
        with _reporting(self.location):
            # The fingerprint goes first: a kill while deleting must not leave it behind.
            for doomed in (f"{self.path}/{step.name}/zarr.json", f"{self.path}/{step.name}"):
                if self.files.exists(doomed):
                    self.files.rm(doomed, recursive=True)
            _storable(dataset).to_zarr(self.location, group=step.name, mode="a", consolidated=False)
            self.root[step.name].attrs.update({"stage": record, "fingerprint": mark})

    def read(self, name: str) -> xr.DataArray | xr.Dataset:
        dataset = _read(self.location, name)
        single = dataset.attrs.pop("stage")["single"]
        del dataset.attrs["fingerprint"]
        return dataset[name] if single else dataset


def open_store(location: str | os.PathLike[str]) -> xr.DataTree:
    """The complete stages of a store, lazily, as one node each."""
    location = os.fspath(location)
    root = _open_root(location, "r")
    whole = [name for name, group in root.groups() if "fingerprint" in group.attrs]
    nodes = {name: _read(location, name) for name in sorted(whole)}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=dict(root.attrs)), **nodes})


def _open_root(location: str, mode: Any) -> Any:
    import zarr

    try:
        root = zarr.open_group(location, mode=mode, use_consolidated=False)
    except (OSError, ValueError):
        root = None
    if root is None or root.attrs.get("format") != FORMAT:
        raise XsepError(
            f"{location} is not an xsep store, and was left as it is; name a new or empty folder"
        )
    if root.attrs.get("format_version") != FORMAT_VERSION:
        raise XsepError(
            f"{location} has store format {root.attrs.get('format_version')}, and this xsep "
            f"reads format {FORMAT_VERSION}; upgrade xsep"
        )
    return root


@contextmanager
def _reporting(location: str, *also: type[Exception]) -> Iterator[None]:
    faults: tuple[type[Exception], ...] = (OSError, *also)
    try:
        yield
    except faults as error:
        raise XsepError(
            f"cannot write the store {location}: {error}; mend that and run again to resume"
        ) from error


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """The same data with the even chunks and the strings that zarr wants."""
    dataset = dataset.drop_encoding()
    for name, variable in dataset.variables.items():
        if variable.dtype.kind == "U":
            dataset = dataset.assign({name: variable.astype(object)})
    for name, variable in dataset.variables.items():
        if variable.chunks:
            even = {dim: max(1, sizes[0]) for dim, sizes in variable.chunksizes.items()}
            dataset = dataset.assign({name: variable.chunk(even)})
    dim = streaming_dim(dataset)
    if dim in ("time", "tick") and dim in dataset.coords:
        grid = timeline(dataset)
        seconds = grid.origin + da.arange(dataset.sizes[dim], chunks=_TIME_CHUNK) * float(grid.step)
        unindexed = xr.Coordinates({dim: (dim, seconds, dataset[dim].attrs)}, indexes={})
        dataset = dataset.drop_vars(dim).assign_coords(unindexed)
    return dataset


def _read(location: str, name: str) -> xr.Dataset:
    dataset = xr.open_zarr(
        location, group=name, chunks=None, consolidated=False, create_default_indexes=False
    )
    for key, variable in dataset.variables.items():
        # Named after the fingerprint, or a cluster would take a rewritten stage for the old one.
        token = f"{key}-{tokenize(location, name, dataset.attrs['fingerprint'])}"
        chunks = variable.encoding.get("preferred_chunks", {})
        variable.data = variable.chunk(chunks, name=token).data
    dataset = dataset.drop_encoding()
    dim = streaming_dim(dataset)
    lazy_axis = dim if dim in ("time", "tick") and dim in dataset.coords else None
    labels = {k: v.variable.compute() for k, v in dataset.coords.items() if k != lazy_axis}
    for key, label in labels.items():
        if label.dtype.kind in "OT":
            labels[key] = label.copy(data=np.array(label.values.tolist()))
    dataset = dataset.assign_coords(labels)
    if lazy_axis:
        grid = timeline(dataset)
        dataset = dataset.drop_vars(lazy_axis).assign_coords(grid.coords())
    return dataset
