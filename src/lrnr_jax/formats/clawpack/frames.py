"""A folder of Clawpack frames, and what the other files of a GeoClaw run say about them."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.frame import Frame, Loaded
from lrnr_jax.formats.clawpack import fort
from lrnr_jax.formats.source import (
    VERSION_KEY,
    Damaged,
    DataError,
    Options,
    Reason,
    Source,
    read_stamp,
)

# fort.q0003, or PyClaw's claw0003.hdf.
FRAME_NAME = re.compile(
    r"(?P<prefix>.+)\.[tqb](?P<number>\d{4,})|(?P<hdf_prefix>.*\D)(?P<hdf_number>\d{4,})\.hdf"
)
_REASONS = (
    Reason("each frame's header", "time", "the format says so"),
    Reason("each patch's corner and spacing", "axis", "the format says so"),
)

GEOCLAW_FIELDS = {1: ("h", "hu", "eta"), 2: ("h", "hu", "hv", "eta")}

# What the numbers in q_out_vars stand for, from 1, by the file that marks the variant of the code.
_FGOUT_FIELDS = {
    "dclaw.data": ("h", "hu", "hv", "hm", "pb", "hchi", "bdif", "eta", "B"),
    "bouss.data": ("h", "hu", "hv", "huc", "hvc", "eta", "B"),
    "fgout_grids.data": ("h", "hu", "hv", "eta", "B"),
}
_FGOUT_PREFIX = re.compile(r"fgout(\d+)")
_LONGITUDE_AND_LATITUDE = "2"  # coordinate_system
_GIVEN_EDGES = "2"  # grid_type
_SETTINGS_BYTES = 2**20  # A larger file is something else.


def is_clawpack(paths: Sequence[Path]) -> bool:
    """Whether the paths are a folder of frames, or files of frames in one folder."""
    if len(paths) == 1 and paths[0].is_dir():
        return bool(_runs(paths[0].iterdir()))
    matches = (FRAME_NAME.fullmatch(path.name) for path in paths)
    # Other programs number .hdf files too.
    frames = all(match and (match["prefix"] or match["hdf_prefix"] == "claw") for match in matches)
    return frames and len({path.parent for path in paths}) == 1


def open_clawpack(paths: Sequence[Path], options: Options, damaged: Damaged) -> Source:
    """Index one folder, or the frames that some files of one folder belong to."""
    whole = paths[0].is_dir()
    folder = paths[0] if whole else paths[0].parent
    prefix, files = _choose(folder, sorted(folder.iterdir()) if whole else paths, options)
    headers = _headers(folder, files, damaged)

    # Consecutive frames on one mesh share their points and volumes.
    leaves_of = lru_cache(maxsize=1)(fort.find_leaves)

    def label(i: int) -> str:
        return str(headers[i].file("b" if headers[i].is_binary else "q"))

    @lru_cache(maxsize=1)
    def load(i: int) -> Loaded:
        patches, values, ghosts, nested = fort.read_frame(headers[i])
        try:
            points, volumes, rows = leaves_of(patches, ghosts, nested)
        except ValueError as error:
            raise DataError(f"{headers[i].file('q')} is damaged: {error}") from None
        return Frame(points, values.take(rows, axis=0), volumes), patches

    def release() -> None:
        load.cache_clear()
        leaves_of.cache_clear()

    times = np.array([header.time for header in headers])
    storage = headers[0].format or ("binary64" if headers[0].is_binary else "ascii")
    kind = "PyClaw HDF5" if storage == fort.HDF5 else f"Clawpack {storage}"
    source = Source(kind, times, load, label, nan="damage", close=release, reasons=_REASONS)
    # `write_grid` leaves the names and units beside its frames.
    stamp = folder / f"{prefix}.json"
    if VERSION_KEY in (text := _settings(stamp)):
        return replace(source, **read_stamp(text, stamp, "JSON"))
    return _as_geoclaw(source, folder, prefix)


def _runs(files: Iterable[Path]) -> dict[str, dict[int, Path]]:
    """For each prefix, the `.hdf` or `.t` file of each frame number, even if that is missing."""
    runs: dict[str, dict[int, Path]] = {}
    for file in files:
        if not file.name.startswith(".") and (match := FRAME_NAME.fullmatch(file.name)):
            frames = runs.setdefault(match["prefix"] or match["hdf_prefix"], {})
            number = int(match["number"] or match["hdf_number"])
            frames.setdefault(number, fort.sibling(file, "t") if match["prefix"] else file)
    return runs


def _choose(folder: Path, files: Iterable[Path], options: Options) -> tuple[str, list[Path]]:
    """The prefix to read, and its frames in order."""
    runs = _runs(files)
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


def _headers(folder: Path, files: list[Path], damaged: Damaged) -> list[fort.Header]:
    """The headers that can be read. Their times must not fall."""
    headers = []
    for file in files:
        try:
            headers.append(fort.read_header(file))
        except DataError as error:
            damaged(error)
    if not headers:
        raise DataError(f"{folder}: every frame is damaged; copy or run it again")
    for before, after in pairwise(headers):
        if after.time < before.time:
            raise DataError(
                f"{folder}: time falls from {before.time:.9g} in {before.path.name} to "
                f"{after.time:.9g} in {after.path.name}, as when an earlier run left frames "
                "behind; remove those, or give the first and last frame number as `frames`"
            )
    return headers


def _as_geoclaw(source: Source, folder: Path, prefix: str) -> Source:
    """`source` with GeoClaw's field names, units and 1d grid, if it looks like GeoClaw's."""
    for i in range(len(source.times)):
        with suppress(DataError):
            first = source.load(i)[0]
            break
    else:
        return source
    if fgout := _FGOUT_PREFIX.fullmatch(prefix):
        fields = _fgout_fields(folder, int(fgout[1]), first.values.shape[1])
        why = "q_out_vars in fgout_grids.data says so"
    else:
        fields = _frame_fields(folder, first) if prefix == "fort" else None
        why = "GeoClaw's files lie in the folder, or the first frame has dry land"
    if fields is not None:
        note = f"This looks like GeoClaw output, so its fields are named {', '.join(fields)}."
        reasons = (*source.reasons, *(Reason(name, "field", why) for name in fields))
        source = replace(source, fields=fields, reasons=reasons, notes=(note,))
    dimension = first.points.shape[1]
    system = _setting(folder / "geoclaw.data", "coordinate_system")
    if dimension == 2 and system == _LONGITUDE_AND_LATITUDE:
        source = replace(source, units={"x": "degrees_east", "y": "degrees_north"})
    return _on_given_edges(source, folder, first) if dimension == 1 else source


def _settings(path: Path) -> str:
    if not path.is_file() or path.stat().st_size > _SETTINGS_BYTES:
        return ""
    return path.read_text("latin-1")


def _setting(path: Path, name: str) -> str | None:
    """A value in one of Clawpack's .data files, whose lines read `value =: name`."""
    for line in _settings(path).splitlines():
        value, _, label = line.partition("=:")
        if label.split()[:1] == [name]:
            return value.strip().strip("'")
    return None


def _frame_fields(folder: Path, first: Frame) -> tuple[str, ...] | None:
    """GeoClaw's field names, if its files lie in the folder or the first frame has dry land."""
    names = GEOCLAW_FIELDS.get(first.points.shape[1], ())
    depth = first.values[:, 0]
    if len(names) != first.values.shape[1] or (depth < 0).any():
        return None
    # On land there is no water and no momentum, and eta is the height of the ground.
    dry = first.values[depth == 0]
    land = len(dry) < len(depth) and not dry[:, 1:-1].any() and dry[:, -1].any()
    marked = any((folder / name).exists() for name in ("geoclaw.data", "fort.geo"))
    return names if land or marked else None


def _fgout_fields(folder: Path, grid: int, count: int) -> tuple[str, ...] | None:
    """The names of the `count` fields of a fixed grid, if fgout_grids.data lists them."""
    path = folder / "fgout_grids.data"
    current = None
    for line in _settings(path).splitlines():
        values, _, label = line.partition("#")
        numbers = [int(word) for word in re.findall(r"\b\d{1,9}\b", values)]
        if label.split()[:1] == ["fgno"]:
            current = numbers
        elif label.split()[:1] == ["q_out_vars"] and current == [grid]:
            names = next(n for file, n in _FGOUT_FIELDS.items() if (folder / file).exists())
            if len(numbers) == len(set(numbers) & set(range(1, len(names) + 1))) == count:
                return tuple(names[number - 1] for number in numbers)
            notice(f"{path}: q_out_vars does not fit the frames' {count} fields, so it is not used")
    return None


def _on_given_edges(source: Source, folder: Path, first: Frame) -> Source:
    """A 1d run on an uneven grid, whose frames give only equal cells of [0, 1]."""
    grid_type = _setting(folder / "grid.data", "grid_type")
    name = Path(_setting(folder / "grid.data", "fname_celledges") or "celledges.data").name
    # The file is an input, so it usually lies beside the output folder.
    files = [file for file in (folder / name, folder.absolute().parent / name) if file.is_file()]
    unit_interval = np.isclose(first.volumes.sum(), 1) and 0 < first.points.min() < 1
    if grid_type != _GIVEN_EDGES and not (grid_type is None and files and unit_interval):
        return source
    edges = np.empty(0)
    with suppress(IndexError, ValueError):  # The file is missing, or holds something else.
        # The first line counts the edges, and the first column below it holds them.
        lines = files[0].read_text("latin-1").splitlines()[1:]
        edges = np.array([float(line.split()[0]) for line in lines if line.strip()])
    if len(edges) != len(first.points) + 1 or not (np.diff(edges) > 0).all():
        notice(
            f"{folder}: x runs over [0, 1], and is not the physical coordinate, since no {name} "
            f"with {len(first.points) + 1:,} rising edges lies in this folder or the one above"
        )
        return source
    notice(f"{folder}: taking the cells' edges from {files[0]}")
    centres = (edges[:-1, None] + edges[1:, None]) / 2
    widths = np.diff(edges)

    def load(i: int) -> Loaded:
        values = source.load(i)[0].values
        if len(values) != len(widths):
            raise DataError(f"{source.label(i)} has another number of cells than the first frame")
        return Frame(centres, values, widths), ()

    reason = Reason(name, "axis", "GeoClaw maps its equal cells to these edges")
    return replace(source, load=load, reasons=(*source.reasons, reason))
