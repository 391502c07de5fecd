"""Clawpack's gauge files, `gaugeNNNNN.txt`."""

import re
from pathlib import Path

import numpy as np

from lrnr_jax.formats.clawpack.frames import GEOCLAW_FIELDS
from lrnr_jax.formats.clawpack.numbers import parse_numbers
from lrnr_jax.formats.source import DataError, check_size
from lrnr_jax.formats.tables.text import read_text

_FILE_NAME = re.compile(r"gauge\d+\.txt")
_FIRST_LINE = re.compile(r"#\s*gauge_id=\s*(\d+)\s+location=\(([^)]*)\)\s*num_(?:var|eqn)=\s*(\d+)")


def gauge_files(path: Path) -> list[Path]:
    """The Clawpack gauge files at `path`; none if it is some other file."""
    if path.is_dir():
        files = [file for file in path.iterdir() if _FILE_NAME.fullmatch(file.name)]
        if not files:
            raise DataError(f"{path} has no gauge files like gauge00001.txt; name a file")
        return sorted(files, key=lambda file: int(file.stem[5:]))
    if not path.is_file():
        return []
    with path.open("rb") as stream:
        head = stream.read(64).replace(b"\0", b"")
    return [path] if b"gauge_id=" in head else []


def read_gauge(path: Path) -> tuple[str, np.ndarray, list[str], np.ndarray]:
    """The label, place and field names of a gauge, and its rows of time and values."""
    text = read_text(path)
    lines = text.splitlines()
    comments = "\n".join(line for line in lines if line.startswith("#"))
    first = _FIRST_LINE.match(comments)
    if first is None:
        raise DataError(
            f"{path} does not start with '# gauge_id= ... location=( ... )'; is it damaged?"
        )
    if "lagrangian" in comments.lower():
        raise DataError(f"{path} is a moving (Lagrangian) gauge; use stationary gauges only")
    point, count = parse_numbers(first[2].encode(), path), int(first[3])
    if binary := re.search(r"file format\s+binary(32)?", comments):
        stored = path.with_suffix(".bin")
        if not stored.is_file():
            raise DataError(f"{stored} is missing, and holds the readings of {path.name}; copy it")
        check_size(stored.stat().st_size // 4, stored)
        numbers, width = np.fromfile(stored, "<f4" if binary[1] else "<f8"), 2 + count
    else:
        body = [line for line in lines if line.strip() and not line.startswith("#")]
        numbers = parse_numbers(" ".join(body).encode(), path)
        width = len(parse_numbers(body[0].encode(), path)) if body else 2 + count
        if len(numbers) != width * len(body) or not text.endswith("\n"):
            raise DataError(f"{path} has an incomplete line, as a killed run leaves; remove it")
    if width < 3 or len(numbers) % width or not len(point):
        raise DataError(f"{path} is incomplete or damaged; copy or write it again")
    listed = re.search(r"q\[([\d\s]*)\]", comments)
    geoclaw = GEOCLAW_FIELDS.get(len(point), ())[:-1] if re.search(r"\beta\b", comments) else None
    stored_q = width - 2 - (geoclaw is not None)
    indices = [int(n) - 1 for n in listed[1].split()] if listed else range(stored_q)
    names = [geoclaw[i] if geoclaw and 0 <= i < len(geoclaw) else f"q{i}" for i in indices]
    names += ["eta"] if geoclaw is not None else []
    rows = numbers.reshape(-1, width)[:, 1 : 2 + len(names)].astype(np.float64)
    if rows.shape[1] <= len(names) or not np.isfinite(point).all():
        raise DataError(f"{path} is damaged: its header does not match its {width} columns")
    if not np.isfinite(rows).all():
        raise DataError(f"{path} holds NaN or infinity, as when a run diverges; remove those lines")
    # Printed times repeat, and a restart goes over old ground: the last reading of a time counts.
    _, last = np.unique(rows[::-1, 0], return_index=True)
    return first[1], point, names, rows[::-1][last]
