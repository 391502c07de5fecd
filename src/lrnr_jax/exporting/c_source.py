"""A program as one C99 file and its header.

The code is fixed, and lies in the folder `c`. This module writes the sizes and tables before it.
"""

import math
from collections.abc import Iterable
from importlib import resources

import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.core import activations
from lrnr_jax.core.network import PERIODIC_RADIUS
from lrnr_jax.exporting.program import END_SLACK, OnMesh, Program
from lrnr_jax.geometry import cloud, lattice
from lrnr_jax.geometry.mesh import Mesh

# The rows of a matrix that `multiply` sums at once.
_BLOCK = 8
_NUMBERS_A_LINE = 6
# The format and the suffix that keep all the digits of each C type. The network's weights are
# widened from float32, so they need only a float's.
_FORMATS = {"double": "{!r}", "float": "{:.8e}f", "int": "{:d}", "long long": "{:d}"}


def c_header(program: Program, name: str) -> str:
    """The declarations, with a comment that says how to call them."""
    guard = f"LRNR_{name.upper()}_H"
    return (
        f"{_comment(program.description())}\n#ifndef {guard}\n#define {guard}\n\n"
        + "".join(
            f"#define {name.upper()}_{kind.upper()}_COUNT {n}\n" for kind, n in counts(program)
        )
        + '\n#ifdef __cplusplus\nextern "C" {\n#endif\n\n'
        + _declarations(program, name)
        + "\n#ifdef __cplusplus\n}\n#endif\n\n#endif\n"
    )


def c_source(program: Program, name: str) -> str:
    """The whole program. It compiles without its header."""
    sizes = _network_sizes(program) | _correction_sizes(program)
    tables = _network_tables(program) + _correction_tables(program)
    code = ["network.c"] + ["correction.c"] * bool(program.spline or program.pins)
    types = ["types.c"]
    if program.gauges:
        sizes["SITES"], sizes["POINTS_A_SITE"], _ = program.gauges.features.shape
        tables.append(_table("gauge_features", program.gauges.features))
        tables.append(_table("background", program.gauges.background))
        code.append("gauges.c")
    else:
        sizes |= _point_sizes(program)
        tables += _point_tables(program)
        if program.on_mesh:
            scattered = program.on_mesh.mesh.cloud is not None
            types += [] if scattered else ["lattice_types.c"]
            code.append("cloud.c" if scattered else "lattice.c")
            sizes |= _mesh_sizes(program.on_mesh)
            tables += _mesh_tables(program.on_mesh)
        code.append("points.c")
    return "\n".join(
        [
            _comment(program.description()),
            "#include <math.h>\n#include <stddef.h>\n#include <string.h>\n",
            _declarations(program, name),
            "".join(f"#define {key} {value}\n" for key, value in sizes.items()),
            *map(_fixed_code, types),
            *tables,
            *map(_fixed_code, code),
            _definitions(program, name),
        ]
    )


def counts(program: Program) -> list[tuple[str, int]]:
    """How many fields, parameters, and gauges or axes a caller's arrays have."""
    return [(kind, len(names)) for kind, names in _names(program).items()]


def _names(program: Program) -> dict[str, tuple[str, ...]]:
    units = program.units
    names = {"field": units.values.names, "parameter": units.parameters.names}
    if program.gauges:
        return names | {"gauge": program.gauges.labels}
    return names | {"axis": units.points.names}


def _signatures(program: Program, name: str) -> tuple[str, str]:
    given = "double time, const double *parameters"
    if not program.gauges:
        given += ", int count, const double *points"
    return (
        f"void {name}_predict(\n    {given}, double *values)",
        f"void {name}_derivatives(\n    {given},\n"
        "    double *values, double *by_time, double *by_parameters)",
    )


def _declarations(program: Program, name: str) -> str:
    predict, derivatives = _signatures(program, name)
    rows = "gauges" if program.gauges else "count"
    about = [f"The fields at one time: values is [{rows}][fields]."]
    if not program.gauges:
        about.append("points is [count][axes].")
    about.append("parameters has one number for each; with none it may be NULL.")
    more = [
        f"The same with derivatives: by_time is [{rows}][fields], and by_parameters is",
        f"[{rows}][fields][parameters]. Each of the three may be NULL.",
        "Neither function allocates or keeps any state, so threads may call them at once.",
    ]
    names = "".join(
        f"extern const char *const {name}_{kind}_names[];\n" for kind in _names(program)
    )
    return (
        f"{_comment(about)}{predict};\n\n{_comment(more)}{derivatives};\n\n"
        f"/* Names in UTF-8. Each list ends with NULL. */\n{names}"
    )


def _definitions(program: Program, name: str) -> str:
    given = "time, parameters" if program.gauges else "time, parameters, count, points"
    predict, derivatives = _signatures(program, name)
    parts = [
        f"{signature}\n{{\n    const Results results = {{{results}}};\n"
        f"    evaluate({given}, &results);\n}}\n"
        for signature, results in (
            (predict, "values, NULL, NULL"),
            (derivatives, "values, by_time, by_parameters"),
        )
    ]
    for kind, names in _names(program).items():
        entries = "".join(f"    {_string(entry)},\n" for entry in names)
        parts.append(f"const char *const {name}_{kind}_names[] = {{\n{entries}    NULL,\n}};\n")
    return "\n".join(parts)


def _network_sizes(program: Program) -> dict[str, object]:
    folded = program.folded
    matrices = [*folded.trunk, *(part for layer in folded.layers for part in vars(layer).values())]
    widest = max(max(matrix.shape[-2:]) for matrix in matrices if matrix is not None)
    return {
        "INPUTS": len(program.input_map.names),
        "FIELDS": len(program.gain),
        "FEATURES": folded.layers[0].Vt.shape[2],
        "LAYERS": len(folded.layers),
        "WIDTH": _BLOCK * math.ceil(widest / _BLOCK),
        "HEAD": folded.head_activation.upper(),
        "HAS_SINE": int("sine" in (*folded.activations, *folded.trunk_activations)),
    }


def _network_tables(program: Program) -> list[str]:
    folded, units = program.folded, program.units
    tables = [
        _table("tanh_above", activations.TANH_ABOVE),
        _table("tanh_below", activations.TANH_BELOW),
        _table("input_centres", program.input_map.centre),
        _table("input_scales", program.input_map.unit),
        _table("centres", units.values.centre),
        _table("gains", program.gain),
        _table("nonnegative", units.nonnegative or [False] * len(program.gain), "int"),
    ]

    def matrix(name: str, entries: ArrayLike | None) -> str:
        """Add a matrix's table, and give the initialiser of its `Matrix`."""
        if entries is None:
            return "{0, 0, 0, NULL}"
        *_, rows, columns = np.shape(entries)
        by_site = np.array(entries, ndmin=3)
        padded = np.pad(by_site, ((0, 0), (0, -rows % _BLOCK), (0, 0)))
        strips = padded.reshape(len(padded), padded.shape[1] // _BLOCK, _BLOCK, columns).mT
        tables.append(_table(name, strips))
        return f"{{{rows}, {columns}, {strips[0].size}, {name}}}"

    trunk = [
        f"{matrix(f'trunk{i}', entries)}, {name.upper()}"
        for i, (entries, name) in enumerate(
            zip(folded.trunk, folded.trunk_activations, strict=True)
        )
    ]
    layers = [
        ", ".join(
            [*(matrix(f"{key}_{i}", part) for key, part in vars(layer).items()), name.upper()]
        )
        for i, (layer, name) in enumerate(
            zip(folded.layers, (*folded.activations, "linear"), strict=True)
        )
    ]
    trunk.append(f"{matrix('end', None)}, LINEAR")
    return [*tables, _records("Dense", "trunk", trunk), _records("Layer", "layers", layers)]


def _correction_sizes(program: Program) -> dict[str, object]:
    intervals, powers, columns = program.spline.pieces.shape if program.spline else (0, 0, 0)
    pins, columns = program.pins.values.shape if program.pins else (0, columns)
    return {
        "INTERVALS": intervals,
        "POWERS": powers,
        "END_SLACK": END_SLACK,
        "PINS": pins,
        "COLUMNS": columns,
        "COUNT": "FIELDS" if program.gauges else "COLUMNS",
    }


def _correction_tables(program: Program) -> list[str]:
    tables = []
    if spline := program.spline:
        tables += [_table("knots", spline.knots.astype(float)), _table("pieces", spline.pieces)]
    if pins := program.pins:
        tables += [_table(f"pin_{key}", part.astype(float)) for key, part in vars(pins).items()]
    return tables


def _point_sizes(program: Program) -> dict[str, object]:
    return {
        "AXES": len(program.periods),
        "IS_PERIODIC": int(any(program.periods + program.units.wraps)),
        "RADIUS": PERIODIC_RADIUS,
        "HAS_BACKGROUND": 0,
        "STENCIL": 0,
    }


def _point_tables(program: Program) -> list[str]:
    units = program.units
    tables = [_table("axis_centres", units.points.centre), _table("axis_scales", units.points.unit)]
    if any(program.periods + units.wraps):
        frequencies = [2 * math.pi / period if period else 0.0 for period in program.periods]
        tables.append(_table("frequencies", frequencies))
        tables.append(_table("wraps", units.wraps or [0.0] * len(frequencies)))
    return tables


def _mesh_sizes(on_mesh: OnMesh) -> dict[str, object]:
    mesh = on_mesh.mesh
    sizes: dict[str, object] = {"HAS_BACKGROUND": int(on_mesh.background is not None)}
    if mesh.cloud is None:
        return sizes | {
            "STENCIL": 2 ** len(mesh.periods),
            "LEVELS": len(mesh.levels),
            "SNAP": lattice.SNAP,
            "ROUNDING": lattice.ROUNDING,
        }
    return sizes | {
        "STENCIL": mesh.cloud.search.neighbours.shape[1],
        "BRANCHES": len(mesh.cloud.search.cuts),
        "STEPS": cloud.STEPS,
        "TOUCHING": cloud.TOUCHING,
        "RIDGE": cloud.RIDGE,
    }


def _mesh_tables(on_mesh: OnMesh) -> list[str]:
    tables = [_table("mesh_periods", on_mesh.mesh.periods)]
    if on_mesh.background is not None:
        tables.append(_table("background", on_mesh.background.astype(float)))
        tables.append(_table("mean_background", on_mesh.background.mean(axis=0).astype(float)))
    if on_mesh.modes is not None:
        tables.append(_table("modes", on_mesh.modes, "float"))
    nodes = on_mesh.mesh.cloud
    if nodes is None:
        return tables + _level_tables(on_mesh.mesh)
    stretch = nodes.stretch.astype(np.float32)
    return [
        *tables,
        _table("stretch", stretch.astype(float)),
        _table("node_points", nodes.points * stretch, "float"),
        _table("node_reach", nodes.search.reach, "float"),
        _table("neighbours", nodes.search.neighbours, "int"),
        _table("directions", nodes.search.directions),
        _table("cuts", nodes.search.cuts),
        _table("leaves", nodes.search.leaves, "int"),
    ]


def _level_tables(mesh: Mesh) -> list[str]:
    tables = []
    records = []
    first_node = 0
    for i, level in enumerate(mesh.levels):
        lines = []
        for axis, line in enumerate(level.lines):
            name, count = f"line{i}_{axis}", line.shape[1]
            tables.append(_table(name, line, "float"))
            lines.append(f"{{{count}, {name}, {name} + {count}, {name} + {2 * count}}}")
        keys = "NULL"
        if level.keys is not None:
            keys = f"keys{i}"
            tables.append(_table(keys, level.keys, "long long"))
        records.append(f"{{{', '.join(lines)}}}, {first_node}, {len(level)}, {keys}")
        first_node += len(level)
    return [*tables, _records("Level", "levels", records)]


def _table(name: str, numbers: ArrayLike, kind: str = "double") -> str:
    """A constant array. C has no empty one, so that gets a 0, which is never read."""
    flat = np.ravel(numbers) if np.size(numbers) else np.zeros(1, int)
    short = kind == "double" and flat.dtype == np.float32
    entries = list(map(("{:.9g}" if short else _FORMATS[kind]).format, flat.tolist()))
    starts = range(0, len(entries), _NUMBERS_A_LINE)
    lines = "".join(f"    {', '.join(entries[i : i + _NUMBERS_A_LINE])},\n" for i in starts)
    return f"static const {kind} {name}[] = {{\n{lines}}};\n"


def _records(kind: str, name: str, records: Iterable[str]) -> str:
    lines = "".join(f"    {{{record}}},\n" for record in records)
    return f"static const {kind} {name}[] = {{\n{lines}}};\n"


def _string(text: str) -> str:
    """A string literal, in which every byte that could mean something to C is in octal."""
    data = text.encode("utf-8", "replace")
    plain = (chr(b) if 32 <= b < 127 and chr(b) not in '"\\?*' else f"\\{b:03o}" for b in data)
    return f'"{"".join(plain)}"'


def _comment(lines: Iterable[str]) -> str:
    return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in lines) + " */\n"


def _fixed_code(name: str) -> str:
    return (resources.files(__package__) / "c" / name).read_text(encoding="ascii")
