"""Microphone positions from a table as people type it, from acoular's XML, or from an array."""

import codecs
import os
import re
import unicodedata
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike

from xsep.errors import XsepError, warn
from xsep.io.tables import ROW_FORM, read_table
from xsep.spatial.geometry import spacing

Geometry = str | os.PathLike[str] | ArrayLike

_COINCIDENT = 1e-4  # m
# Sizes in metres that suggest other units: the first draws a warning, the second an error.
_WIDE_GAP, _WIDEST_GAP = 2.0, 5.0  # from a microphone to its nearest neighbour
_WIDE_ARRAY, _WIDEST_ARRAY = 10.0, 30.0
_LARGEST_FILE = 2**20  # bytes


def microphone_positions(geometry: Geometry, channels: int, in_metres: bool = False) -> np.ndarray:
    """Positions (mic, xyz) in metres, from a path or an array, checked against the channels.

    `in_metres` vouches for the unit of an array, however wide that makes it.
    """
    if isinstance(geometry, str | os.PathLike):
        subject = os.fspath(geometry)
        table, has_units = _read(Path(geometry).expanduser())
    else:
        subject, has_units = "the geometry", in_metres
        table = _as_table(geometry)
    if len(table) != channels or table.shape[1] not in (2, 3):
        transposed = table.shape[1] == channels and len(table) in (2, 3)
        fix = "it looks transposed" if transposed else "check that they belong together"
        raise XsepError(
            f"{subject} has {len(table)} rows of {table.shape[1]} numbers, but the recording has "
            f"{channels} channels and needs a row of x,y,z for each; {fix}"
        )
    if not np.isfinite(table).all():
        raise XsepError(f"{subject} holds NaN or infinity; {ROW_FORM}")
    positions = np.pad(table, ((0, 0), (0, 3 - table.shape[1])))
    if channels > 1:
        _check_spacing(positions, subject, has_units)
    return positions


def _as_table(geometry: ArrayLike) -> np.ndarray:
    try:
        table = np.asarray(geometry, dtype=float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2:
        raise XsepError(f"the geometry must be a path, or an array of shape (mic, 3); {ROW_FORM}")
    return table


def _check_spacing(positions: np.ndarray, subject: str, has_units: bool) -> None:
    distances = spacing(positions)
    across = distances.max()
    np.fill_diagonal(distances, np.inf)
    if distances.min() < _COINCIDENT:
        one, other = np.argwhere(distances < _COINCIDENT)[0] + 1
        raise XsepError(
            f"microphones {one} and {other} of {subject} are coincident (at the same position); "
            "give each its own position, in metres"
        )
    if has_units:
        return
    advice = "give them in metres, or name the unit in a header such as x (mm),y (mm),z (mm)"
    if np.median(distances.min(axis=1)) >= _WIDEST_GAP or across > _WIDEST_ARRAY:
        raise XsepError(
            f"{subject} is {across:.4g} m across, so its positions look like millimetres or "
            f"centimetres; {advice}"
        )
    if across > _WIDE_ARRAY or distances.min() > _WIDE_GAP:
        warn(
            f"{subject} is taken to be {across:.3g} m across; if its positions are millimetres "
            f"or centimetres, {advice}"
        )


def _read(path: Path) -> tuple[np.ndarray, bool]:
    """A file's positions in metres, and whether it names their unit."""
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_FILE + 1)
    except FileNotFoundError:
        raise XsepError(f"the geometry {path} does not exist; check the name") from None
    except OSError as error:
        raise XsepError(f"cannot read the geometry {path}: {error.strerror}") from error
    text = _decoded(raw).strip("\ufeff\x1a\0")
    if len(raw) > _LARGEST_FILE or re.search(r"[\0-\x08]", text):
        raise XsepError(f"{path} is not a small text file; save the positions as CSV")
    # Word processors and spreadsheets have their own minus signs, spaces and quotes.
    text = unicodedata.normalize("NFKC", text)
    text = text.translate(str.maketrans("−–‐“”", '---""', "\ufeff\u200b"))
    if text.lstrip().startswith("<"):
        return _acoular(text, path), False
    return read_table(text, str(path))


def _decoded(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", "replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    if raw[:64].count(0) > len(raw[:64]) / 3:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be", "replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:  # the code page matters only to names, which are not kept
        return raw.decode("cp1252", "replace")


def _acoular(text: str, path: Path) -> np.ndarray:
    try:
        root = ElementTree.fromstring(text.strip())
        points = [e.attrib for e in root.iter() if e.tag.rpartition("}")[2] == "pos"]
        rows = [(point["x"], point["y"], point.get("z", "0")) for point in points]
        return np.array([[float(v.replace(",", ".")) for v in row] for row in rows]).reshape(-1, 3)
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        raise XsepError(
            f"cannot read {path} as acoular XML ({error}); each microphone should be an element "
            'such as <pos x="0.05" y="0" z="0"/>'
        ) from None
