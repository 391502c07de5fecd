"""Clawpack's gauge files: `gauge00001.txt` from the Fortran codes, `gauge0.5_2.txt` from PyClaw."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.formats.clawpack.fort import parse_numbers
from lrnr_jax.formats.clawpack.frames import GEOCLAW_FIELDS
from lrnr_jax.formats.source import DataError, check_size
from lrnr_jax.formats.tables.text import read_text

_NUMBER = r"-?\d+(?:\.\d*)?(?:e[+-]\d+)?"
# PyClaw writes no header. It puts the gauge's coordinates in the name, with no leading zeros.
_FILE_NAME = re.compile(rf"gauge({_NUMBER}(?:_{_NUMBER})*)\.txt")
_PADDED = re.compile(r"0\d")
_PYCLAW_FOLDER = "_gauges"
_FIRST_LINE = re.compile(
    r"#\s*gauge_id=\s*(?P<label>\d+)\s+location=\((?P<point>[^)]*)\)"
    r"\s*num_(?:var|eqn)=\s*(?P<count>\d+)"
)
# Enough for the start of the first line, even in UTF-32.
_HEAD_BYTES = 64


class Recording(NamedTuple):
    """What one gauge recorded, in order of time."""

    label: str
    point: Float[np.ndarray, " d"]
    fields: list[str]
    times: Float[np.ndarray, " T"]
    values: Float[np.ndarray, "T C"]


def gauge_files(path: Path) -> list[Path]:
    """The Clawpack gauge files at `path`; none if it is some other file."""
    if path.is_file():
        return [path] if b"gauge_id=" in _head(path) or _is_pyclaw(path) else []
    if not path.is_dir():
        return []
    for folder in filter(Path.is_dir, (path, path / _PYCLAW_FOLDER)):
        files = [file for file in folder.iterdir() if _FILE_NAME.fullmatch(file.name)]
        if files:
            return sorted(files, key=_numbers_in_name)
    raise DataError(f"{path} has no gauge files like gauge00001.txt; name a file")


def read_gauge(path: Path, *, numbered: bool = False) -> Recording:
    """One gauge file, with its .bin if the readings are there.

    With `numbered`, even GeoClaw's fields are q0, q1, ..., as in frames not known to be GeoClaw's.
    """
    text = read_text(path)
    # Fortran's list-directed output puts a space before the comment mark.
    lines = list(filter(None, map(str.strip, text.splitlines())))
    comments = "\n".join(line for line in lines if line.startswith("#"))
    body = [line for line in lines if not line.startswith("#")]
    if _is_pyclaw(path):
        label, point = path.stem.removeprefix("gauge"), np.array(_numbers_in_name(path))
        rows = _text_rows(text, body, path, if_empty=0)
        fields = [f"q{i}" for i in range(rows.shape[1] - 1)]
    else:
        first = _FIRST_LINE.match(comments)
        if first is None:
            raise DataError(
                f"{path} does not start with '# gauge_id= ... location=( ... )'; is it damaged?"
            )
        if "lagrangian" in comments.lower():
            raise DataError(f"{path} is a moving (Lagrangian) gauge; use stationary gauges only")
        label, point = first["label"], parse_numbers(first["point"].encode(), path)
        # A row has the AMR level, the time, the fields, and perhaps aux values.
        width = 2 + int(first["count"])
        if binary := re.search(r"file format\s+binary(32)?", comments):
            rows = _binary_rows(path, "<f4" if binary[1] else "<f8", width)
        else:
            rows = _text_rows(text, body, path, if_empty=width)
        fields = _field_names(comments, len(point), rows.shape[1] - 2, numbered)
        if rows.shape[1] < 2 + max(len(fields), 1):
            raise DataError(
                f"{path} is damaged: its header does not match its {rows.shape[1]} columns"
            )
        rows = rows[:, 1 : 2 + len(fields)]

    if not len(point) or not np.isfinite(point).all():
        raise _damaged(path)
    if not np.isfinite(rows).all():
        raise DataError(f"{path} holds NaN or infinity, as when a run diverges; remove those lines")
    # Printed times repeat, and a restart repeats old times. The last reading of each is kept.
    backwards = rows[::-1]
    times, last = np.unique(backwards[:, 0], return_index=True)
    return Recording(label, point, fields, times, backwards[last, 1:])


def _head(path: Path) -> bytes:
    """The start of a file. Without its zero bytes, UTF-16 or UTF-32 looks like ASCII."""
    with path.open("rb") as stream:
        return stream.read(_HEAD_BYTES).replace(b"\0", b"")


def _is_pyclaw(path: Path) -> bool:
    name = _FILE_NAME.fullmatch(path.name)
    if name is None or _PADDED.match(name[1]):
        return False
    # A table that someone called gauge1.txt must not be taken for a gauge at x = 1.
    placed = path.resolve().parent.name == _PYCLAW_FOLDER or not name[1].isdecimal()
    return placed and bool(re.match(rb"-?\d\S* ", _head(path)))


def _numbers_in_name(path: Path) -> list[float]:
    return [float(part) for part in path.stem.removeprefix("gauge").split("_")]


def _text_rows(text: str, body: list[str], path: Path, if_empty: int) -> Float[np.ndarray, "R K"]:
    """The rows of numbers. A gauge that has recorded nothing has `if_empty` columns."""
    numbers = parse_numbers(" ".join(body).encode(), path)
    width = len(parse_numbers(body[0].encode(), path)) if body else if_empty
    if len(numbers) != width * len(body) or not text.endswith("\n"):
        raise DataError(f"{path} has an incomplete line, as a killed run leaves; remove it")
    if width < 2:
        raise _damaged(path)
    return numbers.reshape(-1, width)


def _binary_rows(path: Path, dtype: str, width: int) -> Float[np.ndarray, "R K"]:
    stored = path.with_suffix(".bin")
    if not stored.is_file():
        raise DataError(f"{stored} is missing, and holds the readings of {path.name}; copy it")
    check_size(stored.stat().st_size // np.dtype(dtype).itemsize, stored)
    numbers = np.fromfile(stored, dtype)
    if len(numbers) % width:
        raise _damaged(path)
    with np.errstate(invalid="ignore"):
        return numbers.reshape(-1, width).astype(np.float64)


def _field_names(comments: str, dimension: int, columns: int, numbered: bool) -> list[str]:
    """Names for a header such as "q[ 1 2 3], eta", or "q[ 1 ... 6], eta[ 1 2]" with layers."""
    layers = _listed("eta", comments)
    shallow_water = re.search(r"\beta\b", comments) is not None
    if layers is not None:
        surfaces = [f"eta_{layer}" for layer in layers]
    else:
        surfaces = ["eta"] if shallow_water else []
    components = _listed("q", comments)
    if components is None:
        components = list(range(1, columns - len(surfaces) + 1))
    conserved = GEOCLAW_FIELDS.get(dimension, ())[:-1] if shallow_water else ()
    if numbered and conserved:
        # A frame has the surfaces after all the layers' components.
        first = len(conserved) * len(surfaces)
        indices = [component - 1 for component in components]
        return [f"q{i}" for i in (*indices, *range(first, first + len(surfaces)))]

    def name(index: int) -> str:
        if conserved and layers is not None:
            layer, within = divmod(index, len(conserved))
            return f"{conserved[within]}_{layer + 1}"
        return conserved[index] if 0 <= index < len(conserved) else f"q{index}"

    return [name(component - 1) for component in components] + surfaces


def _listed(array: str, comments: str) -> list[int] | None:
    match = re.search(rf"\b{array}\[([\d\s]*)\]", comments)
    return None if match is None else [int(word) for word in match[1].split()]


def _damaged(path: Path) -> DataError:
    return DataError(f"{path} is incomplete or damaged; copy or write it again")
