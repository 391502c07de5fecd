"""A family of runs, as a table lists them: one column of paths, and one for each parameter."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from lrnr_jax.common.notices import gathered, listing, notice
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.formats.names import role_of
from lrnr_jax.formats.source import DataError
from lrnr_jax.formats.tables.table import Table, read_table

# The usual names of the column of paths, the most certain first.
_PATH_NAMES = ("path", "file", "filename", "folder", "directory", "case", "run")
_SUFFIXES = (".csv", ".tsv", ".txt")
# A larger table holds data, and is not worth parsing twice to find that out.
_MOST_BYTES = 2**20


def find_run_table(path: object, encoding: str | None, decimal: str | None) -> Path | None:
    """The table of runs that `path` is, or that lies in the folder `path`; otherwise None."""
    if not isinstance(path, str | Path):
        return None
    path = Path(path).expanduser()
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    tables = [file for file in files if _lists_runs(file, encoding, decimal)]
    if len(tables) < 2:
        return next(iter(tables), None)
    raise DataError(f"{path} holds several tables of runs; name one of {listing(tables, 4, None)}")


def read_family(
    path: Path, read_run: Callable[[Path], Snapshots], encoding: str | None, decimal: str | None
) -> Snapshots:
    """The runs that a table lists. Their paths are relative to the table."""
    table = read_table(path, encoding=encoding, decimal=decimal)
    column = path_column(table)
    parameters = _parameters(table, column) if column else {}
    if not column or not parameters:
        raise DataError(
            f"{path} has the columns {table.names}; a table of runs needs a column 'path', and "
            "one for each parameter"
        )
    with gathered() as notices:
        runs = [read_run(path.parent / name) for name in table.strings(column)]
    if steady := all(len(run) == 1 for run in runs):
        # The time of a steady solution, if it has one, only counts the solver's iterations.
        runs = [replace(run, times=np.zeros(1)) for run in runs]
        notice(f"{path}: every run has one frame, so the family is steady and has no time")
    for message in notices:
        if not (steady and " has no times" in message):
            notice(message)
    family = Snapshots.from_runs(runs, parameters)
    units = {name: unit for name, unit in table.units.items() if name in parameters}
    units |= dict(family.metadata.units)
    return replace(family, metadata=replace(family.metadata, units=tuple(units.items())))


def refuse_folder_of_runs(folder: Path, read_run: Callable[[Path], Snapshots]) -> None:
    """If a folder that is no single run holds several whole runs, say how to list them."""
    runs = []
    entries = [entry for entry in sorted(folder.iterdir()) if not entry.name.startswith(".")]
    for entry in entries[:8]:  # Two runs are enough to tell, and opening each takes time.
        with suppress(ValueError, OSError), gathered():
            run = read_run(entry)
            if len(run) > 1 or entry.is_dir():
                runs.append((entry.name, run.times[0]))
        if len(runs) == 2 and runs[0][1] == runs[1][1]:
            (first, _), (second, _) = runs
            raise DataError(
                f"{folder} holds several runs, such as {first} and {second}, which are no steps of "
                f"one run. Name one of them; or to fit a family, write {folder / 'runs.csv'} with "
                f"a header such as 'path,speed', and for each run a row such as '{first},1.5'"
            )


def _lists_runs(file: Path, encoding: str | None, decimal: str | None) -> bool:
    """Whether a file is a table with a column of paths, and none of times."""
    if file.suffix.lower() not in _SUFFIXES or not file.is_file():
        return False
    with file.open("rb") as stream:
        # Without its zero bytes, UTF-16 looks like ASCII.
        words = re.findall(rb"[a-z]+", stream.read(4096).replace(b"\0", b"").lower())
    if file.stat().st_size > _MOST_BYTES or not set(map(bytes.decode, words)) & set(_PATH_NAMES):
        return False
    try:
        with gathered():
            table = read_table(file, encoding=encoding, decimal=decimal)
    except ValueError:
        return False
    column = path_column(table)
    return (
        column is not None
        and not any(role_of(name) == "t" for name in table.names)
        and any(name and (file.parent / name).exists() for name in table.strings(column))
    )


def path_column(table: Table) -> str | None:
    """The name of the column of paths in a table of runs."""
    names = {name.lower(): name for name in table.names}
    return next((names[usual] for usual in _PATH_NAMES if usual in names), None)


def _parameters(table: Table, paths: str) -> dict[str, np.ndarray]:
    """The columns of numbers, and the columns of text that sort the runs into categories."""
    names = [name for name in table.names if name != paths]
    numeric = [name for name in names if table.is_numeric(name) and not table.is_timed(name)]
    numbers = {name: table.numbers(name) for name in numeric}
    runs_differ = len(set(zip(*numbers.values(), strict=True))) == len(table.lines)
    categories = {}
    for name in names:
        if name in numeric or table.is_timed(name):
            continue
        cells = table.strings(name)
        # A label or a remark has gaps, is the same for all runs, or differs for each.
        count = len(set(cells))
        if all(cells) and count > 1 and (count < len(cells) or not runs_differ):
            categories[name] = np.array(cells)
    columns = numbers | categories
    if columns and (others := [name for name in names if name not in columns]):
        notice(f"{table.where}: left out columns of labels or remarks: {listing(others)}")
    return {name: columns[name] for name in names if name in columns}
