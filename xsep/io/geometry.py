"""Microphone positions from a table as people type it, from acoular's XML, or from an array."""

import codecs
import csv
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike

from xsep.errors import XsepError, warn

Geometry = str | os.PathLike[str] | ArrayLike

_COINCIDENT = 1e-4  # m
_WIDEST_GAP = 5.0  # m from a microphone to its nearest neighbour; more suggests other units
_WIDE_ARRAY = 10.0  # m across
_WIDEST_ARRAY = 30.0  # m across
_LARGEST_FILE = 2**20  # bytes
_METRES_IN = {
    r"mm|millimet(?:er|re)s?": 1e-3,
    r"cm|centimet(?:er|re)s?": 1e-2,
    r"m|met(?:er|re)s?": 1.0,
    r"in|inch(?:es)?": 0.0254,
    r"ft|foot|feet": 0.3048,
}
_UNIT = "|".join(_METRES_IN)
_NUMBER = re.compile(rf"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?) ?({_UNIT})?", re.IGNORECASE)
_SEPARATORS = (";", "\t", "|", ",", " ")
_FORM = "each row should be x,y,z in metres, such as 0.05,0,0"


@dataclass(frozen=True)
class _Row:
    line: int
    text: str
    cells: list[str]

    @property
    def numbers(self) -> list[int]:
        """The columns that hold one."""
        return [column for column, cell in enumerate(self.cells) if _NUMBER.fullmatch(cell)]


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
        raise XsepError(f"{subject} holds NaN or infinity; {_FORM}")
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
        raise XsepError(f"the geometry must be a path, or an array of shape (mic, 3); {_FORM}")
    return table


def _check_spacing(positions: np.ndarray, subject: str, has_units: bool) -> None:
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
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
    if across > _WIDE_ARRAY or distances.min() >= _WIDEST_GAP / 2:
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
    text = text.translate(str.maketrans("−–‑\xa0\u202f“”", '---  ""', "\ufeff\u200b"))
    return (_acoular(text, path), False) if text.lstrip().startswith("<") else _table(text, path)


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


def _table(text: str, path: Path) -> tuple[np.ndarray, bool]:
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if re.search(r"\w", line)]
    readings = [
        [_Row(number, line.strip(), _cells(line, separator)) for number, line in lines]
        for separator in _SEPARATORS
    ]
    rows = max(readings, key=lambda reading: sum(map(_fitness, reading)))
    body = [row for row in rows if _is_position(row)]
    if not body:
        raise XsepError(f"{path} holds no positions; {_FORM}")
    width = max(len(row.cells) for row in body)
    # A title or a date above the header may hold numbers too.
    header = next((row for row in rows if len(_named_columns(row, width)) > 1), None)
    top = header.line if header else body[0].line - 1
    notes = [row for row in rows if row.line <= top or _is_comment(row) or _is_units(row)]
    body = [row for row in rows if row not in notes]
    while body and not body[-1].numbers:
        notes.append(body.pop())
    if not body:
        raise XsepError(f"{path} holds no positions below its header; {_FORM}")

    if header:
        columns = _named_columns(header, max(len(row.cells) for row in body))
    else:
        columns = _plain_columns(body, notes, path)
    units_row = next((row for row in notes if _is_units(row)), None)
    labels = [row.cells for row in (header, units_row) if row]
    units = [_unit_of_column(labels, column, width) for column in columns]
    general = next(filter(None, [*units, *(_unit_in_note(row.text) for row in notes)]), None)
    table = [
        [
            _metres(row, column, unit or general or 1.0, path, optional=axis == 2)
            for axis, (column, unit) in enumerate(zip(columns, units, strict=True))
        ]
        for row in body
    ]
    _check_extra_cells(body, header, path)
    typed = any(re.search(r"[a-z]$", row.cells[columns[0]], re.IGNORECASE) for row in body)
    return np.array(table), typed or general is not None


def _cells(line: str, separator: str) -> list[str]:
    if not line.lstrip().startswith(("#", "%", "//")):
        line = re.sub(r"\s(#|//)\s.*|\s#\D.*", "", line)
    line = line.strip(" #%/")
    if re.fullmatch(r"[\[(].*[\])],?", line.strip()):  # a row of a Python or MATLAB literal
        line = re.sub(r"^[\[( ]+|[\])]+,?\s*$", "", line)
    if separator == " ":
        # A unit stays with the name or number before it.
        joined = re.sub(rf"\s+(?=[\[(/]|(?:{_UNIT})(?:\s|$))", "", line, flags=re.IGNORECASE)
        line = " ".join((line if _is_units(_Row(0, "", line.split())) else joined).split())
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip().strip("\"'=").strip() for cell in cells]
    if separator == " ":
        cells = [cell.rstrip(",;") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _fitness(row: _Row) -> int:
    """How well a separator suits a line. A wrong one leaves numbers stuck together in a cell."""
    stuck = any(re.search(r"\d[\s;|]+[-+]?\d", cell) for cell in row.cells)
    return 0 if not _is_position(row) else 1 if stuck else 2


def _is_position(row: _Row) -> bool:
    return len(row.numbers) > 1 and not _is_comment(row)


def _is_comment(row: _Row) -> bool:
    return row.text.startswith(("#", "%", "//")) and not re.match(r"#\d", row.text)


def _is_units(row: _Row) -> bool:
    units = [re.fullmatch(rf"[\[(]?({_UNIT})[\])]?", cell.lower()) for cell in row.cells]
    return not row.numbers and sum(map(bool, units)) > 1


def _words(label: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[XYZ])", " ", label).lower())


def _named_columns(row: _Row, width: int) -> list[int]:
    """The columns of x, y and perhaps z, if this row is a header."""
    axes = [[w for w in _words(cell) if w in ("x", "y", "z")] for cell in row.cells]
    names = [found[0] if len(found) == 1 else "" for found in axes]
    if "x" not in names or "y" not in names or row.numbers:
        return []
    shift = _unnamed_columns(row.cells, width)
    return [names.index(name) + shift for name in "xyz" if name in names]


def _unnamed_columns(labels: Sequence[str], width: int) -> int:
    """R and pandas write no label above the column of row names."""
    return int(len(labels) == 3 and width == 4)


def _plain_columns(body: Sequence[_Row], notes: Sequence[_Row], path: Path) -> list[int]:
    """The columns of a table that does not say which are x, y and z."""
    angles = r"azi?(muth)?|elev(ation)?|theta|phi|radius|angle|deg(rees)?"
    for row in notes:
        if row.line == body[0].line - 1 and any(
            re.fullmatch(angles, word) for cell in row.cells[1:] for word in _words(cell)[:1]
        ):
            raise XsepError(f"{path} gives angles, not Cartesian positions; {_FORM}")
    columns = max((row.numbers for row in body), key=len)
    firsts = [row.cells[columns[0]] if columns[0] in row.numbers else "" for row in body]
    counts = any(firsts == [str(n + one) for n in range(len(body))] for one in (0, 1))
    if counts and len(columns) == 3:
        warn(
            f"the first column of {path} is taken as x in metres; if it numbers the microphones, "
            "add the header mic,x,y"
        )
    columns = columns[1:] if counts and len(columns) == 4 else columns
    if len(columns) > 3:
        raise XsepError(
            f"{path} has {len(columns)} numbers in a row; give one row for each microphone, name "
            "the columns x,y,z in a header, and with decimal commas put ; between the columns"
        )
    return columns


def _unit_of_column(labels: Sequence[list[str]], column: int, width: int) -> float | None:
    for cells in labels:
        at = column - _unnamed_columns(cells, width)
        words = _words(cells[at]) if 0 <= at < len(cells) else []
        if words and (unit := _unit(words[-1])):
            return unit
    return None


def _unit_in_note(text: str) -> float | None:
    """The unit of "positions in mm", "units: mm" or "(mm)", but not of "a circle of 10 cm"."""
    pattern = rf"(?:\bin |\bunits?\W+|[\[(])({_UNIT})\b(?! [a-z]+ [a-z])|^\W*({_UNIT})\W*$"
    found = re.search(pattern, text, re.IGNORECASE)
    return _unit(found[1] or found[2]) if found else None


def _unit(word: str) -> float | None:
    return next((m for name, m in _METRES_IN.items() if re.fullmatch(name, word.lower())), None)


def _metres(row: _Row, column: int, unit: float, path: Path, optional: bool) -> float:
    cell = row.cells[column] if column < len(row.cells) else ""
    if optional and not cell:
        return 0.0
    if not (number := _NUMBER.fullmatch(cell)):
        raise XsepError(
            f"line {row.line} of {path} has {repr(cell[:40]) if cell else 'nothing'} where a "
            f"number belongs; {_FORM}"
        )
    return float(number[1].replace(",", ".")) * (_unit(number[2] or "") or unit)


def _check_extra_cells(body: Sequence[_Row], header: _Row | None, path: Path) -> None:
    """Decimal commas between commas make more numbers than the header has names."""
    if header is None:
        return
    named = len(header.cells) + _unnamed_columns(header.cells, min(len(r.cells) for r in body))
    for row in body:
        if row.numbers[-1] >= named:
            raise XsepError(
                f"line {row.line} of {path} has more numbers than the header has names; "
                "with decimal commas, put ; between the columns"
            )
