"""A cache on disk for small results that are slow to make, such as a trained model.

It only ever saves time: an entry that cannot be read is made again, and one that cannot be
written is done without.
"""

import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

Arrays = dict[str, np.ndarray]
_STAMP = "cache_key"


def cached(key: str, make: Callable[[], Arrays]) -> Arrays:
    """`make()`, kept under `key` in the folder XSEP_CACHE, or else in the user's cache.

    The key is a file name, and must change with everything that the result depends on.
    """
    folder = os.environ.get("XSEP_CACHE") or platformdirs.user_cache_dir("xsep", appauthor=False)
    path = Path(folder).expanduser() / f"{key}.npz"
    arrays = _read(path, key)
    if arrays is None:
        arrays = make()
        _write(path, key, arrays)
    return arrays


def _read(path: Path, key: str) -> Arrays | None:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
            names = [*arrays]
            intact = arrays.pop(_STAMP).tolist() == [key, *names[:-1]]
    except Exception:  # a damaged archive can raise nearly anything
        return None
    return arrays if intact else None


def _write(path: Path, key: str, arrays: Arrays) -> None:
    # Renaming is atomic, so a reader sees a whole entry or none, however many are writing.
    draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    stamped: dict[str, Any] = {**arrays, _STAMP: np.array([key, *arrays])}
    with suppress(OSError):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                np.savez(file, **stamped)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
