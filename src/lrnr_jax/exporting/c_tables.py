"""A model's arrays, mesh and terms as constant tables in C.

Each kind of mesh search, and each kind of term, has a file of fixed code in the folder `c`. A
function here writes the data for that code.
"""

from collections.abc import Iterable
from functools import singledispatch
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.exporting.program import END_SLACK, FLOW_STEP
from lrnr_jax.geometry import cloud, simplices
from lrnr_jax.geometry.cloud import Cloud
from lrnr_jax.geometry.grids import ROUNDING
from lrnr_jax.geometry.lattice import SNAP
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.model.amplitudes import AcrossRuns, Pins, Spline
from lrnr_jax.model.flow import WINDOW, Flow
from lrnr_jax.model.terms import Modes, Series, Tables

_NUMBERS_PER_LINE = 6
# The format and the suffix that keep all the digits of each C type. The network's weights are
# widened from float32, so they need only a float's.
_FORMATS = {"double": "{!r}", "float": "{:.8e}f", "int": "{:d}", "long long": "{:d}"}


def table(name: str, numbers: ArrayLike, kind: str = "double") -> str:
    """A constant C array. C has no empty arrays, so an empty one gets a 0 that is never read."""
    flat = np.ravel(numbers) if np.size(numbers) else np.zeros(1, int)
    short = kind == "double" and flat.dtype == np.float32
    entries = list(map(("{:.9g}" if short else _FORMATS[kind]).format, flat.tolist()))
    starts = range(0, len(entries), _NUMBERS_PER_LINE)
    lines = "".join(f"    {', '.join(entries[i : i + _NUMBERS_PER_LINE])},\n" for i in starts)
    return f"static const {kind} {name}[] = {{\n{lines}}};\n"


def records(kind: str, name: str, records: Iterable[str]) -> str:
    lines = "".join(f"    {{{record}}},\n" for record in records)
    return f"static const {kind} {name}[] = {{\n{lines}}};\n"


def mesh_files(mesh: Mesh) -> tuple[list[str], list[str]]:
    """The files in `c` that go before the tables, and those that go after them."""
    if mesh.cloud is None:
        return ["lattice_types.c"], ["mesh.c", "lattice.c"]
    return [], ["mesh.c", "cloud.c" if isinstance(mesh.cloud, Cloud) else "simplices.c"]


def mesh_sizes(mesh: Mesh) -> dict[str, object]:
    """The macros that the search needs. STENCIL is the number of rows in a stencil."""
    nodes, d = mesh.cloud, len(mesh.periods)
    if nodes is None:
        size = 2**d * (1 + d * mesh.cubic)
        return {"STENCIL": size, "LEVELS": len(mesh.levels), "CUBIC": int(mesh.cubic)}
    if isinstance(nodes, Cloud):
        return {
            "STENCIL": nodes.search.neighbours.shape[1],
            "BRANCHES": len(nodes.search.cuts),
            "STEPS": cloud.STEPS,
            "TOUCHING": cloud.TOUCHING,
            "RIDGE": cloud.RIDGE,
        }
    return {
        "STENCIL": nodes.stencils.shape[1],
        "BRANCHES": len(nodes.tree.cuts),
        "MARGIN": nodes.margin,
        "REACH": simplices.REACH,
        "SNAP": SNAP,
        "ROUNDING": ROUNDING,
    }


def mesh_tables(mesh: Mesh) -> list[str]:
    """The tables that the search reads."""
    tables = [table("mesh_periods", mesh.periods)]
    nodes = mesh.cloud
    if nodes is None:
        return tables + _level_tables(mesh)
    if isinstance(nodes, Cloud):
        stretch = nodes.stretch.astype(np.float32)
        arrays = nodes.search._asdict()
        arrays |= {"stretch": stretch, "node_points": nodes.points * stretch}
    else:
        arrays = nodes.tree._asdict() | {"positions": nodes.positions, "stencils": nodes.stencils}
    kinds = {np.dtype(np.float32): "float", np.dtype(float): "double"}
    return tables + [table(name, a, kinds.get(a.dtype, "int")) for name, a in arrays.items()]


def _level_tables(mesh: Mesh) -> list[str]:
    tables = []
    levels = []
    for i, level in enumerate(mesh.levels):
        lines = []
        for j, (axis, count) in enumerate(zip(level.axes, level.shape, strict=True)):
            halves = (
                ", ".join(map(repr, [int(own), int(other), *lengths]))
                for own, other, *lengths in axis.halves.T.tolist()
            )
            tables += [table(f"ends{i}_{j}", axis.ends), records("Half", f"halves{i}_{j}", halves)]
            lines.append(f"{{{count}, ends{i}_{j}, halves{i}_{j}}}")
        entries = [mesh.first_nodes[i], len(level), mesh.first_extras[i], level.edge_count]
        pointers = []
        lists = {"keys": level.keys, "edges": level.edge_numbers if mesh.cubic else None}
        for name, numbers in lists.items():
            pointers.append("NULL" if numbers is None else f"{name}{i}")
            tables += [] if numbers is None else [table(f"{name}{i}", numbers, "int")]
        levels.append(", ".join([f"{{{', '.join(lines)}}}", *map(str, entries), *pointers]))
    return [*tables, records("Level", "levels", levels)]


class TermsSource(NamedTuple):
    """The macros, the files of fixed code, and the generated code for a model's terms.

    For `sum.c` the code defines `find_coefficients`, run once per call, and `add_terms`, per point.
    """

    sizes: dict[str, object]
    files: list[str]
    code: str


class _TermCode(NamedTuple):
    """The C code of a term, or of its amplitudes.

    Attributes:
        files: The fixed code that it calls.
        data: Its tables and its record.
        prepare: A statement that writes its coefficients to `out`.
        add: A statement that adds it to `sums`, given its `coefficients`.
    """

    files: list[str]
    data: str
    prepare: str = ""
    add: str = ""


def terms_source(tables: Tables) -> TermsSource:
    """The C form of a model's terms."""
    parts = [_part(term, f"term{i}") for i, term in enumerate(tables.terms)]
    firsts = np.cumsum([0, *(term.count for term in tables.terms)])
    data = [part.data for part in parts]
    if tables.background is not None:
        mean = np.broadcast_to(tables.mean_background, tables.background.shape[1:])
        data.append(table("background", tables.background.astype(float)))
        data.append(table("mean_background", mean.astype(float)))
    prepare = "".join(
        f"    out = all + {first};\n    {part.prepare};\n"
        for part, first in zip(parts, firsts, strict=False)
        if part.prepare
    )
    add = "".join(
        f"    coefficients = all + {first};\n    {part.add};\n"
        for part, first in zip(parts, firsts, strict=False)
    )
    functions = f"""\
static void find_coefficients(const double *inputs, int rows, Jet *all)
{{
    Jet *out = all;
    (void)inputs, (void)rows, (void)out;
{prepare}}}

static void add_terms(const double *inputs, int rows, Jet *all, const Location *where, Jet *sums)
{{
    Jet *coefficients = all;
    (void)inputs, (void)rows, (void)coefficients, (void)where, (void)sums;
{add}}}
"""
    sizes: dict[str, object] = {
        "COEFFICIENTS": max(tables.count, 1),
        "HAS_BACKGROUND": int(tables.background is not None),
        "END_SLACK": END_SLACK,
        "FLOW_STEP": FLOW_STEP,
    }
    files = list(dict.fromkeys(file for part in parts for file in part.files))
    return TermsSource(sizes, files, "\n".join([*data, functions]))


@singledispatch
def _part(term: object, name: str) -> _TermCode:
    raise NotImplementedError(f"{type(term).__name__} has no form in C")


@_part.register(Modes)
def _modes(term: Modes, name: str) -> _TermCode:
    amplitudes = _part(term.amplitudes, f"{name}_amplitudes")
    data = _record(
        "Modes",
        name,
        term.count,
        len(term.fields),
        fields=(term.fields, "int"),
        modes=(term.modes, "float"),
    )
    add = f"add_modes(&{name}, coefficients, rows, where, sums)"
    return _TermCode(
        [*amplitudes.files, "modes.c"], amplitudes.data + data, amplitudes.prepare, add
    )


@_part.register(Series)
def _series(term: Series, name: str) -> _TermCode:
    spline = _part(term.spline, name)
    data = spline.data + table(f"{name}_fields", term.fields, "int")
    add = f"add_series(&{name}, {len(term.fields)}, {name}_fields, inputs[0], rows, where, sums)"
    return _TermCode([*spline.files, "series.c"], data, add=add)


@_part.register(Flow)
def _flow(term: Flow, name: str) -> _TermCode:
    count, rows, width = term.frames.shape
    data = _record(
        "Flow",
        name,
        count,
        rows,
        min(WINDOW, count),
        width,
        fields=(term.fields, "int"),
        shape=(term.guide.shape[1:-1], "int"),
        times=(term.times, "double"),
        box=(term.box, "double"),
        frames=(term.frames, "float"),
        guide=(term.guide, "float"),
    )
    return _TermCode(["flow.c"], data, add=f"add_flow(&{name}, inputs[0], rows, where, sums)")


@_part.register(AcrossRuns)
def _across_runs(process: AcrossRuns, name: str) -> _TermCode:
    spline = _part(process.spline, f"{name}_spline")
    keys = ("design", "length_scales", "weights", "mean")
    arrays = {key: (getattr(process, key), "double") for key in keys}
    sizes = (*process.weights.shape, int(process.kernel == "gaussian"))
    work = f"Jet in_time[{process.spline.pieces.shape[2]}], by_run[{len(process.mean)}];"
    call = f"across_runs_at(&{name}, &{name}_spline, inputs, rows, in_time, by_run, out);"
    data = spline.data + _record("AcrossRuns", name, *sizes, **arrays)
    return _TermCode([*spline.files, "across_runs.c"], data, f"{{ {work} {call} }}")


@_part.register(Spline)
def _spline(spline: Spline, name: str) -> _TermCode:
    knots = np.asarray(spline.knots, float)
    data = _record(
        "Spline",
        name,
        *spline.pieces.shape,
        knots=(knots, "double"),
        pieces=(spline.pieces, "double"),
    )
    prepare = f"spline_at(&{name}, inputs[0], 0, {spline.pieces.shape[2]}, rows, out)"
    return _TermCode(["spline.c"], data, prepare)


@_part.register(Pins)
def _pins(pins: Pins, name: str) -> _TermCode:
    arrays = {key: (np.asarray(part, float), "double") for key, part in vars(pins).items()}
    data = _record("Pins", name, *pins.values.shape, **arrays)
    return _TermCode(["pins.c"], data, f"pins_at(&{name}, inputs, rows, out)")


def _record(kind: str, name: str, *sizes: int, **arrays: tuple[ArrayLike, str]) -> str:
    """C tables of the given types, and a struct that holds `sizes` and then those tables."""
    tables = "".join(table(f"{name}_{key}", *array) for key, array in arrays.items())
    entries = ", ".join([*map(str, sizes), *(f"{name}_{key}" for key in arrays)])
    return f"{tables}static const {kind} {name} = {{{entries}}};\n"
