"""A folder of Clawpack frames."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.frame import Frame
from lrnr_jax.data.lazy import Loaded
from lrnr_jax.formats.clawpack import fort, pyclaw
from lrnr_jax.formats.clawpack.geoclaw import as_geoclaw
from lrnr_jax.formats.clawpack.leaves import find_leaves
from lrnr_jax.formats.source import (
    VERSION_KEY,
    Damaged,
    DataError,
    Options,
    Reason,
    Source,
    check_version,
    parsing,
)
from lrnr_jax.formats.writers.payload import with_units

# fort.q0003, or PyClaw's claw0003.hdf.
FRAME_NAME = re.compile(
    r"(?P<prefix>.+)\.[tqb](?P<number>\d{4,})|(?P<hdf_prefix>.*\D)(?P<hdf_number>\d{4,})\.hdf"
)
_STAMP_BYTES = 2**20
_REASONS = (
    Reason("each frame's header", "time", "the format says so"),
    Reason("each patch's corner and spacing", "axis", "the format says so"),
)

# For each prefix, the `.t` or `.hdf` file of each frame number.
Runs = dict[str, dict[int, Path]]


class _Entry(NamedTuple):
    """A frame whose time is known. PyClaw's HDF5 frames have no header of their own."""

    file: Path
    time: float
    header: fort.Header | None

    def sibling(self, letter: str) -> Path:
        return self.file if self.header is None else fort.sibling(self.file, letter)

    @property
    def is_binary(self) -> bool:
        could_be = self.header is not None and self.header.format != "ascii"
        return could_be and self.sibling("b").exists()


def is_clawpack(paths: Sequence[Path]) -> bool:
    """Whether the paths are a folder of frames, or files of frames in one folder."""
    if len(paths) == 1 and paths[0].is_dir():
        return bool(find_frames(paths[0]))
    matches = (FRAME_NAME.fullmatch(path.name) for path in paths)
    # Other programs number .hdf files too.
    frames = all(match and (match["prefix"] or match["hdf_prefix"] == "claw") for match in matches)
    return frames and len({path.parent for path in paths}) == 1


def find_frames(folder: Path) -> Runs:
    """The frames of a folder, whether or not their `.t` files are present."""
    return _runs(sorted(file for file in folder.iterdir() if not file.name.startswith(".")))


def open_clawpack(paths: Sequence[Path], options: Options, damaged: Damaged) -> Source:
    """Index one folder, or the frames that some files of one folder belong to."""
    whole = paths[0].is_dir()
    folder = paths[0] if whole else paths[0].parent
    prefix, files = _choose(folder, find_frames(folder) if whole else _runs(paths), options)
    entries = _index(folder, files, damaged)

    # Consecutive frames on one mesh share their points and volumes.
    leaves_of = lru_cache(maxsize=1)(find_leaves)

    @lru_cache(maxsize=1)
    def label(i: int) -> str:
        return str(entries[i].sibling("b" if entries[i].is_binary else "q"))

    @lru_cache(maxsize=1)
    def load(i: int) -> Loaded:
        file, _, header = entries[i]
        mesh = pyclaw.read_mesh(file) if header is None else fort.read_mesh(file, header)
        try:
            leaves = leaves_of(mesh.patches, nested=mesh.nested)
        except ValueError as error:
            raise DataError(f"{entries[i].sibling('q')} is damaged: {error}") from None
        return Frame(leaves.points, leaves.gather(mesh.blocks), leaves.volumes), mesh.patches

    def release() -> None:
        load.cache_clear()
        leaves_of.cache_clear()

    times = np.array([entry.time for entry in entries])
    source = Source(
        _format(entries[0]), times, load, label, nan="damage", close=release, reasons=_REASONS
    )
    return _as_written(source, folder / f"{prefix}.json") or as_geoclaw(source, folder, prefix)


def _runs(files: Iterable[Path]) -> Runs:
    runs: Runs = {}
    for file in files:
        if match := FRAME_NAME.fullmatch(file.name):
            frames = runs.setdefault(match["prefix"] or match["hdf_prefix"], {})
            number = int(match["number"] or match["hdf_number"])
            frames.setdefault(number, fort.sibling(file, "t") if match["prefix"] else file)
    return runs


def _choose(folder: Path, runs: Runs, options: Options) -> tuple[str, list[Path]]:
    """The prefix to read, and its frames in order."""
    prefix = options.prefix
    if prefix is None and len(runs) == 1:
        [prefix] = runs
    elif prefix is None and "fort" in runs:
        prefix = "fort"
        others = listing([name for name in runs if name != "fort"])
        notice(f"{folder}: reading the fort frames; set `prefix` to read {others} instead")
    if prefix is None or prefix not in runs:
        found = listing(list(runs))
        raise DataError(f"{folder} has frames of {found}; set `prefix` to one of them")
    numbers = sorted(runs[prefix])
    first, last = options.frames or (numbers[0], numbers[-1])
    chosen = [runs[prefix][n] for n in numbers if first <= n <= last]
    if not chosen:
        raise DataError(
            f"`frames` is {first} to {last}, but {folder} has frames {numbers[0]} to {numbers[-1]}"
        )
    return prefix, chosen


def _index(folder: Path, files: list[Path], damaged: Damaged) -> list[_Entry]:
    """The frames whose times can be read, which must not fall."""
    entries = []
    for file in files:
        try:
            header = None if file.suffix == ".hdf" else fort.read_header(file)
            entries.append(_Entry(file, header.time if header else pyclaw.read_time(file), header))
        except DataError as error:
            damaged(error)
    if not entries:
        raise DataError(f"{folder}: every frame is damaged; copy or run it again")
    for before, after in pairwise(entries):
        if after.time < before.time:
            raise DataError(
                f"{folder}: time falls from {before.time:.9g} in {before.file.name} to "
                f"{after.time:.9g} in {after.file.name}, as when an earlier run left frames "
                "behind; remove those, or give the first and last frame number as `frames`"
            )
    return entries


def _format(entry: _Entry) -> str:
    if entry.header is None:
        return "PyClaw HDF5"
    return f"Clawpack {entry.header.format or ('binary64' if entry.is_binary else 'ascii')}"


def _as_written(source: Source, path: Path) -> Source | None:
    """`source` with the names and units that `write_grid` leaves beside its frames, if it did."""
    if not path.is_file() or path.stat().st_size > _STAMP_BYTES:
        return None
    text = path.read_bytes()
    if VERSION_KEY.encode() not in text:
        return None
    with parsing(path, "JSON"):
        stamp = json.loads(text)
        check_version(stamp[VERSION_KEY], path)
        fields, axes = (tuple(map(str, stamp[key])) for key in ("fields", "axes"))
        # These frames hold NaN outside a model's domain.
        return with_units(replace(source, fields=fields, axes=axes, nan="mask"), stamp)
