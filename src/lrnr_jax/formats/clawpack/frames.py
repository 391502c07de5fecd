"""A folder of Clawpack frames."""

import json
import re
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.frame import Frame, Patch
from lrnr_jax.formats.clawpack import fort, pyclaw
from lrnr_jax.formats.clawpack.leaves import find_leaves
from lrnr_jax.formats.source import VERSION_KEY, DataError, Options, Source, check_version, parsing

FRAME_NAME = re.compile(r"(.+)\.[tqb](\d{4,})|(.*\D)(\d{4,})\.hdf")
GEOCLAW_FIELDS = {1: ("h", "hu", "eta"), 2: ("h", "hu", "hv", "eta")}


def find_frames(folder: Path) -> dict[str, dict[int, Path]]:
    """For each prefix, the `.t` or `.hdf` file of each frame number, present or not."""
    runs: dict[str, dict[int, Path]] = {}
    for name in sorted(path.name for path in folder.iterdir()):
        match = FRAME_NAME.fullmatch(name)
        if match is None or name.startswith("."):
            continue
        if match[1]:
            frames = runs.setdefault(match[1], {})
            if int(match[2]) not in frames:
                frames[int(match[2])] = folder / f"{match[1]}.t{match[2]}"
        else:
            runs.setdefault(match[3], {}).setdefault(int(match[4]), folder / name)
    return runs


def open_clawpack(path: Path, options: Options, damaged: Callable[[ValueError], None]) -> Source:
    """Index a folder, or the one frame that a file belongs to.

    `damaged` is told of each frame whose time cannot be read; if it returns, the frame is skipped.
    """
    folder = path if path.is_dir() else path.parent
    prefix, frames = _choose(path, find_frames(folder), options)
    files, times, headers = [], [], []
    for file in frames:
        try:
            header = None if file.suffix == ".hdf" else fort.read_header(file)
            times.append(pyclaw.read_time(file) if header is None else header.time)
        except DataError as error:
            damaged(error)
        else:
            files.append(file)
            headers.append(header)
    if not files:
        raise DataError(f"{path}: every frame is damaged; copy or run it again")
    for i in np.flatnonzero(np.diff(times) < 0)[:1]:
        raise DataError(
            f"{folder}: time falls from {times[i]:.9g} in {files[i].name} to {times[i + 1]:.9g} "
            f"in {files[i + 1].name}, as when an earlier run left frames behind; remove those, "
            "or give the first and last frame number as `frames`"
        )

    # Consecutive frames on one mesh share their points and volumes.
    leaves_of = lru_cache(maxsize=1)(find_leaves)

    @lru_cache(maxsize=1)
    def label(i: int) -> str:
        header = headers[i]
        if header is None:
            return str(files[i])
        binary = header.format != "ascii" and fort.sibling(files[i], "b").exists()
        return str(fort.sibling(files[i], "b" if binary else "q"))

    @lru_cache(maxsize=1)
    def load(i: int) -> tuple[Frame, tuple[Patch, ...]]:
        header = headers[i]
        mesh = pyclaw.read_mesh(files[i]) if header is None else fort.read_mesh(files[i], header)
        try:
            leaves = leaves_of(mesh.patches, nested=mesh.nested)
        except ValueError as error:
            file = files[i] if header is None else fort.sibling(files[i], "q")
            raise DataError(f"{file} is damaged: {error}") from None
        return Frame(leaves.points, leaves.gather(mesh.blocks), leaves.volumes), mesh.patches

    fields, axes = _stored_names(folder / f"{prefix}.json")
    notes: tuple[str, ...] = ()
    if fields is None and prefix == "fort" and (fields := _geoclaw(folder, load, len(files))):
        notes = (f"This looks like GeoClaw output, so its fields are named {', '.join(fields)}.",)
    if headers[0] is None:
        kind = "PyClaw HDF5"
    else:
        binary = Path(label(0)).suffix.startswith(".b")
        kind = f"Clawpack {headers[0].format or ('binary64' if binary else 'ascii')}"

    def release() -> None:
        load.cache_clear()
        leaves_of.cache_clear()

    return Source(kind, np.array(times), load, label, fields, axes, "damage", notes, release)


def _choose(
    path: Path, runs: dict[str, dict[int, Path]], options: Options
) -> tuple[str, list[Path]]:
    """The prefix to read, and its frames in order."""
    if not path.is_dir() and (match := FRAME_NAME.fullmatch(path.name)):
        return match[1] or match[3], [fort.sibling(path, "t") if match[1] else path]
    prefix = options.prefix
    if prefix is None and len(runs) == 1:
        [prefix] = runs
    elif prefix is None and "fort" in runs:
        prefix = "fort"
        others = listing([name for name in runs if name != "fort"])
        notice(f"{path}: reading the fort frames; set `prefix` to read {others} instead")
    if prefix is None or prefix not in runs:
        raise DataError(f"{path} has frames of {listing(list(runs))}; set `prefix` to one of them")
    numbers = sorted(runs[prefix])
    first, last = options.frames or (numbers[0], numbers[-1])
    chosen = [runs[prefix][n] for n in numbers if first <= n <= last]
    if not chosen:
        raise DataError(
            f"`frames` is {first} to {last}, but {path} has frames {numbers[0]} to {numbers[-1]}"
        )
    return prefix, chosen


def _stored_names(path: Path) -> tuple[tuple[str, ...] | None, tuple[str, ...] | None]:
    """The names of fields and axes that `write_grid` leaves beside its frames."""
    if not path.is_file() or path.stat().st_size > 2**20:
        return None, None
    text = path.read_bytes()
    if VERSION_KEY.encode() not in text:
        return None, None
    with parsing(path, "JSON"):
        stored = json.loads(text)
        check_version(stored[VERSION_KEY], path)
        return tuple(map(str, stored["fields"])), tuple(map(str, stored["axes"]))


def _geoclaw(
    folder: Path, load: Callable[[int], tuple[Frame, tuple[Patch, ...]]], count: int
) -> tuple[str, ...] | None:
    """GeoClaw's field names, if its files lie in the folder or the first frame has dry land."""
    for i in range(count):
        try:
            (points, values, _), _ = load(i)
        except DataError:
            continue
        names = GEOCLAW_FIELDS.get(points.shape[1], ())
        if len(names) != values.shape[1] or (values[:, 0] < 0).any():
            return None
        dry = values[values[:, 0] == 0]
        land = len(dry) < len(values) and not dry[:, 1:-1].any() and dry[:, -1].any()
        marked = any((folder / name).exists() for name in ("geoclaw.data", "fort.geo"))
        return names if land or marked else None
    return None
