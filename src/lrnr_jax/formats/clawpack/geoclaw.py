"""What GeoClaw's other files say of its frames: the names of the fields, degrees, and a 1d grid."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from lrnr_jax.common.notices import notice
from lrnr_jax.data.frame import Frame
from lrnr_jax.data.lazy import Loaded
from lrnr_jax.formats.source import DataError, Reason, Source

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
_SETTINGS_BYTES = 2**20


def as_geoclaw(source: Source, folder: Path, prefix: str) -> Source:
    """`source` with whatever shows that GeoClaw wrote it; otherwise as it is."""
    first = _first_sound(source)
    if first is None:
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


def _first_sound(source: Source) -> Frame | None:
    for i in range(len(source.times)):
        try:
            return source.load(i)[0]
        except DataError:
            continue
    return None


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
    edges = _edges(files[0]) if files else np.empty(0)
    if len(edges) != len(first.points) + 1 or not (np.diff(edges) > 0).all():
        notice(
            f"{folder}: x runs over [0, 1], and is not the physical coordinate, since no {name} "
            f"with {len(first.points) + 1:,} rising edges lies in this folder or the one above"
        )
        return source
    notice(f"{folder}: taking the cells' edges from {files[0]}")
    reason = Reason(name, "axis", "GeoClaw maps its equal cells to these edges")
    return replace(source, load=_mapped(source, edges), reasons=(*source.reasons, reason))


def _edges(path: Path) -> np.ndarray:
    """The first column under the line that counts the edges; nothing if it is no such file."""
    try:
        lines = path.read_text("latin-1").splitlines()[1:]
        return np.array([float(line.split()[0]) for line in lines if line.strip()])
    except ValueError:
        return np.empty(0)


def _mapped(source: Source, edges: np.ndarray) -> Callable[[int], Loaded]:
    centres = (edges[:-1, None] + edges[1:, None]) / 2
    widths = np.diff(edges)

    def load(i: int) -> Loaded:
        values = source.load(i)[0].values
        if len(values) != len(widths):
            raise DataError(f"{source.label(i)} has another number of cells than the first frame")
        return Frame(centres, values, widths), ()

    return load
