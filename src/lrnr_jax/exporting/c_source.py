"""A program as one C99 file.

The code is fixed, and lies in the folder `c`. This module writes its sizes and tables.
"""

import math
from collections.abc import Iterable
from importlib import resources

import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.core import activations
from lrnr_jax.core.network import PERIODIC_RADIUS, cubic_pieces
from lrnr_jax.exporting.interfaces import c_declarations, c_definitions, comment
from lrnr_jax.exporting.program import Program
from lrnr_jax.geometry import cloud, simplices
from lrnr_jax.geometry.grids import ROUNDING
from lrnr_jax.geometry.lattice import SNAP
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.model.amplitudes import AcrossRuns, Pins, Spline
from lrnr_jax.model.flow import WINDOW, Flow
from lrnr_jax.model.terms import Modes, Series, Tables, Term
from lrnr_jax.model.units import Units
from lrnr_jax.reduction.folding import Folded

# The rows of a matrix that `multiply` sums at once.
_BLOCK = 8
# A scaled time this far beyond the last is the last, since the model rounds times to float32.
_END_SLACK = 1e-7
# The step of the difference that gives a `Flow` its derivative, as a fraction of the interval.
_FLOW_STEP = 0.004
_NUMBERS_PER_LINE = 6

_TERMS = """\
static void find_coefficients(const double *inputs, int rows, Jet *all)
{{
    (void)inputs, (void)rows, (void)all;
{prepare}}}

static void add_terms(const double *inputs, int rows, Jet *all, const Location *where, Jet *sums)
{{
    (void)inputs, (void)rows, (void)all, (void)where, (void)sums;
{add}}}
"""


class _File:
    """The macros of a C file, and the parts that follow them."""

    def __init__(self) -> None:
        self.macros: list[str] = []
        self.parts: list[str] = []

    def define(self, **macros: object) -> None:
        """Add macros. True and False become 1 and 0."""
        for name, value in macros.items():
            self.macros.append(
                f"#define {name} {int(value) if isinstance(value, bool) else value}\n"
            )

    def include(self, *names: str) -> None:
        """Add those of these files of fixed code that it does not hold yet."""
        for name in names:
            code = (resources.files(__package__) / "c" / name).read_text(encoding="ascii")
            if code not in self.parts:
                self.parts.append(code)

    def table(self, numbers: ArrayLike | None, name: str = "", kind: str = "double") -> str:
        """Add a constant array, and give its name. C has no empty one, so that gets a 0."""
        if numbers is None:
            return "NULL"
        flat = np.ravel(numbers) if np.size(numbers) else np.zeros(1, int)
        # The network's weights are widened from float32, so they need only a float's digits.
        double = "{:.9g}" if flat.dtype == np.float32 else "{!r}"
        form = {"double": double, "float": "{:.8e}f", "int": "{:d}"}[kind]
        entries = list(map(form.format, flat.tolist()))
        starts = range(0, len(entries), _NUMBERS_PER_LINE)
        return self.array(
            kind, (", ".join(entries[i : i + _NUMBERS_PER_LINE]) for i in starts), name
        )

    def array(self, kind: str, lines: Iterable[str], name: str = "") -> str:
        """Add a constant array from the text of its entries, and give its name."""
        name = name or f"table{len(self.parts)}"
        body = "".join(f"    {line},\n" for line in lines)
        self.parts.append(f"static const {kind} {name}[] = {{\n{body}}};\n")
        return name

    def record(self, kind: str, *entries: object) -> str:
        """Add a struct, and give a pointer to it."""
        return self.array(kind, [_braces(*entries)])


def c_source(program: Program, name: str) -> str:
    """The whole program. It compiles without its header."""
    sites, file = program.sites, _File()
    mesh = sites.where.mesh
    _write_units(file, program.units, sites.tables)
    _write_network(file, sites.folded)
    file.define(HAS_MESH=mesh is not None)
    if mesh is not None:
        _write_mesh(file, mesh)
    _write_terms(file, sites.tables)
    if program.at_gauges:
        features = np.asarray(sites.x, float)[..., 0].mT
        file.define(SITES=len(features), POINTS_PER_SITE=features.shape[1])
        file.table(features, "gauge_features")
        file.include("gauges.c")
    else:
        _write_points(file, program.units, program.fast.network.periods)
    return "\n".join(
        [
            comment(program.description),
            "#include <math.h>\n#include <stddef.h>\n#include <string.h>\n",
            c_declarations(program, name),
            "".join(file.macros),
            *file.parts,
            c_definitions(program, name),
        ]
    )


def _write_units(file: _File, units: Units, tables: Tables) -> None:
    """The scaling of the inputs (t, μ) and of the fields."""
    time, parameters, fields = units.time, units.parameters, len(units.values.names)
    file.define(INPUTS=1 + len(parameters.names), FIELDS=fields)
    file.define(HAS_LOG_INPUTS=any(parameters.logs), HAS_LOG_FIELDS=any(units.log_fields))
    file.table(time.centre + parameters.centre, "input_centres")
    file.table([*time.unit, *parameters.unit], "input_scales")
    file.table(units.values.centre, "centres")
    file.table(np.multiply(units.values.scale, np.asarray(tables.weight)), "gains")
    file.table(units.nonnegative or [False] * fields, "nonnegative", "int")
    if any(parameters.logs):
        file.table([False, *parameters.logs], "log_inputs", "int")
    if any(units.log_fields):
        file.table(units.log_fields, "log_fields", "int")


def _write_network(file: _File, folded: Folded) -> None:
    parts = [(layer.U, layer.Vt, layer.H1, layer.B, layer.H2) for layer in folded.layers]
    matrices = [*folded.trunk, *(part for layer in parts for part in layer if part is not None)]
    file.define(
        AMPLITUDES=0 if folded.amplitudes is None else folded.amplitudes.shape[1],
        FEATURES=folded.layers[0].Vt.shape[2],
        LAYERS=len(folded.layers),
        WIDTH=_BLOCK * math.ceil(max(max(part.shape[-2:]) for part in matrices) / _BLOCK),
        HEAD=folded.head_activation.upper(),
        HAS_SINE="sine" in (*folded.activations, *folded.trunk_activations),
    )
    file.include("types.c")
    file.table(activations.TANH_ABOVE, "tanh_above")
    file.table(activations.TANH_BELOW, "tanh_below")
    if folded.amplitudes is not None:
        file.table(cubic_pieces(folded.amplitudes), "pod_pieces")

    def matrix(entries: ArrayLike | None) -> str:
        if entries is None:
            return _braces(0, 0, 0, "NULL")
        *_, rows, columns = np.shape(entries)
        padded = np.pad(np.array(entries, ndmin=3), ((0, 0), (0, -rows % _BLOCK), (0, 0)))
        strips = padded.reshape(len(padded), padded.shape[1] // _BLOCK, _BLOCK, columns).mT
        return _braces(rows, columns, strips[0].size, file.table(strips))

    trunk = zip((*folded.trunk, None), (*folded.trunk_activations, "linear"), strict=True)
    file.array("Dense", [_braces(matrix(own), name.upper()) for own, name in trunk], "trunk")
    layers = zip(parts, (*folded.activations, "linear"), strict=True)
    file.array(
        "Layer", [_braces(*map(matrix, own), name.upper()) for own, name in layers], "layers"
    )
    file.include("network.c")


def _write_points(file: _File, units: Units, periods: tuple[float, ...]) -> None:
    """The scaling of the points that the caller gives."""
    zeros = (0.0,) * len(units.points.names)
    file.define(AXES=len(zeros), IS_PERIODIC=any(periods + units.wraps), RADIUS=PERIODIC_RADIUS)
    file.table(units.points.centre, "axis_centres")
    file.table(units.points.unit, "axis_scales")
    if any(periods + units.wraps):
        file.table([period and 2 * math.pi / period for period in periods or zeros], "frequencies")
        file.table(units.wraps or zeros, "wraps")
    file.include("points.c")


def _write_mesh(file: _File, mesh: Mesh) -> None:
    """`Stencil locate(const double *x)`, which does what `Mesh.locate` does."""
    file.table(mesh.periods, "mesh_periods")
    file.include("mesh.c")
    nodes = mesh.cloud
    if nodes is None:
        _write_levels(file, mesh)
        return
    if isinstance(nodes, cloud.Cloud):
        file.define(STENCIL=nodes.search.neighbours.shape[1], BRANCHES=len(nodes.search.cuts))
        file.define(STEPS=cloud.STEPS, TOUCHING=cloud.TOUCHING, RIDGE=cloud.RIDGE)
        stretch = nodes.stretch.astype(np.float32)
        arrays = nodes.search._asdict() | {
            "stretch": stretch,
            "node_points": nodes.points * stretch,
        }
    else:
        file.define(STENCIL=nodes.stencils.shape[1], BRANCHES=len(nodes.tree.cuts))
        file.define(MARGIN=nodes.margin, REACH=simplices.REACH, SNAP=SNAP, ROUNDING=ROUNDING)
        arrays = nodes.tree._asdict() | {"positions": nodes.positions, "stencils": nodes.stencils}
    for name, array in arrays.items():
        file.table(
            array, name, {"float32": "float", "float64": "double"}.get(array.dtype.name, "int")
        )
    file.include("cloud.c" if isinstance(nodes, cloud.Cloud) else "simplices.c")


def _write_levels(file: _File, mesh: Mesh) -> None:
    d = len(mesh.periods)
    file.define(STENCIL=2**d * (1 + d * mesh.cubic), LEVELS=len(mesh.levels), CUBIC=mesh.cubic)
    file.include("lattice_types.c")
    levels = []
    for level, first, extra in zip(mesh.levels, mesh.first_nodes, mesh.first_extras, strict=True):
        lines = []
        for axis, count in zip(level.axes, level.shape, strict=True):
            rows = axis.halves.T.tolist()
            halves = (_braces(int(own), int(other), *lengths) for own, other, *lengths in rows)
            lines.append(_braces(count, file.table(axis.ends), file.array("Half", halves)))
        keys = file.table(level.keys, kind="int")
        edges = file.table(level.edge_numbers if mesh.cubic else None, kind="int")
        levels.append(
            _braces(_braces(*lines), first, len(level), extra, level.edge_count, keys, edges)
        )
    file.array("Level", levels, "levels")
    file.include("lattice.c")


def _write_terms(file: _File, tables: Tables) -> None:
    """`find_coefficients`, which runs once per call, and `add_terms`, which runs for each point."""
    file.define(COEFFICIENTS=max(tables.count, 1), HAS_BACKGROUND=tables.background is not None)
    file.define(END_SLACK=_END_SLACK, FLOW_STEP=_FLOW_STEP)
    file.include("location.c")
    if tables.background is not None:
        mean = np.broadcast_to(tables.mean_background, tables.background.shape[1:])
        file.table(np.asarray(tables.background, float), "background")
        file.table(mean.astype(float), "mean_background")
    prepare = add = ""
    first = 0
    for term in tables.terms:
        coefficients = f"all + {first}"
        if isinstance(term, Modes):
            prepare += f"    {_amplitudes(file, term.amplitudes, coefficients)}\n"
        add += f"    {_term(file, term, coefficients)}\n"
        first += term.count
    file.parts.append(_TERMS.format(prepare=prepare, add=add))
    file.include("sum.c")


def _term(file: _File, term: Term, coefficients: str) -> str:
    """Write a term, and give the statement that adds it to `sums`."""
    width, fields = len(term.fields), file.table(term.fields, kind="int")
    if isinstance(term, Modes):
        file.include("modes.c")
        record = file.record(
            "Modes", term.count, width, fields, file.table(term.modes, kind="float")
        )
        return f"add_modes({record}, {coefficients}, rows, where, sums);"
    if isinstance(term, Series):
        spline = _spline(file, term.spline)
        file.include("series.c")
        return f"add_series({spline}, {width}, {fields}, inputs[0], rows, where, sums);"
    if isinstance(term, Flow):
        file.include("flow.c")
        count, rows, _ = term.frames.shape
        shape = file.table(term.guide.shape[1:-1], kind="int")
        doubles = map(file.table, (term.times, term.box))
        floats = (file.table(array, kind="float") for array in (term.frames, term.guide))
        sizes = count, rows, min(WINDOW, count), width
        record = file.record("Flow", *sizes, fields, shape, *doubles, *floats)
        return f"add_flow({record}, inputs[0], rows, where, sums);"
    raise NotImplementedError(f"{type(term).__name__} has no form in C")


def _amplitudes(file: _File, amplitudes: Spline | Pins | AcrossRuns, out: str) -> str:
    """Write the amplitudes of some modes, and give the statement that puts them in `out`."""
    if isinstance(amplitudes, Spline):
        count = amplitudes.pieces.shape[2]
        return f"spline_at({_spline(file, amplitudes)}, inputs[0], 0, {count}, rows, {out});"
    if isinstance(amplitudes, Pins):
        file.include("pins.c")
        tables = (file.table(np.asarray(array, float)) for array in vars(amplitudes).values())
        record = file.record("Pins", *amplitudes.values.shape, *tables)
        return f"pins_at({record}, inputs, rows, {out});"
    process, spline = amplitudes, _spline(file, amplitudes.spline)
    file.include("across_runs.c")
    arrays = process.design, process.length_scales, process.weights, process.mean
    is_gaussian = int(process.kernel == "gaussian")
    record = file.record(
        "AcrossRuns", *process.weights.shape, is_gaussian, *map(file.table, arrays)
    )
    work = f"Jet in_time[{process.spline.pieces.shape[2]}], by_run[{len(process.mean)}];"
    return f"{{ {work} across_runs_at({record}, {spline}, inputs, rows, in_time, by_run, {out}); }}"


def _spline(file: _File, spline: Spline) -> str:
    file.include("spline.c")
    knots = file.table(np.asarray(spline.knots, float))
    return file.record("Spline", *spline.pieces.shape, knots, file.table(spline.pieces))


def _braces(*entries: object) -> str:
    return f"{{{', '.join(map(str, entries))}}}"
