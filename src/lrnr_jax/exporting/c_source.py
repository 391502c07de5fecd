"""A program as one C99 file, with its header and a Fortran 2003 module that declares it.

The fixed C code is in the folder `c`. This module writes the sizes and tables that precede it.
"""

import math
from collections.abc import Iterable
from importlib import resources

import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.core import activations
from lrnr_jax.core.network import PERIODIC_RADIUS, cubic_pieces
from lrnr_jax.exporting.c_tables import (
    mesh_files,
    mesh_sizes,
    mesh_tables,
    records,
    table,
    terms_source,
)
from lrnr_jax.exporting.program import Program

# The number of matrix rows that the C function `multiply` sums at once.
_BLOCK = 8

_FORTRAN_MODULE = """\
{description}
!
! Link it with the C file of the same name, and keep their object files apart. Fortran's order of
! axes is the reverse of C's: values and by_time are (fields, {rows}), and by_parameters is
! (parameters, fields, {rows}).{about_points} With no parameters, pass an empty array.
module {name}
  use, intrinsic :: iso_c_binding, only: c_int
  implicit none
  private :: c_int

{counts}

  interface
{subroutines}
  end interface
end module {name}
"""

_FORTRAN_SUBROUTINE = """\
    pure subroutine {name}( &
        time, parameters, {points}{results}) &
        bind(c, name="{name}")
      use, intrinsic :: iso_c_binding, only: c_double, c_int
      real(c_double), value, intent(in) :: time
      real(c_double), intent(in) :: parameters(*){declared_points}
      real(c_double), intent(out) :: {declared_results}
    end subroutine {name}"""

_FORTRAN_POINTS = """
      integer(c_int), value, intent(in) :: count
      real(c_double), intent(in) :: points(*)"""


def c_header(program: Program, name: str) -> str:
    """The declarations, with a comment that says how to call them."""
    guard = f"LRNR_{name.upper()}_H"
    return (
        f"{_comment(program.description())}\n#ifndef {guard}\n#define {guard}\n\n"
        + "".join(
            f"#define {name.upper()}_{kind.upper()}_COUNT {n}\n" for kind, n in _counts(program)
        )
        + '\n#ifdef __cplusplus\nextern "C" {\n#endif\n\n'
        + _declarations(program, name)
        + "\n#ifdef __cplusplus\n}\n#endif\n\n#endif\n"
    )


def c_source(program: Program, name: str) -> str:
    """The whole program. It compiles without its header."""
    terms = terms_source(program.tables)
    sizes = _network_sizes(program) | terms.sizes
    tables = _network_tables(program)
    types, code = ["types.c"], ["network.c"]
    if program.gauges:
        sizes["SITES"], sizes["POINTS_PER_SITE"], _ = program.gauges.features.shape
        tables.append(table("gauge_features", program.gauges.features))
    else:
        sizes |= _point_sizes(program)
        tables += _point_tables(program)
    sizes["HAS_MESH"] = int(program.mesh is not None)
    if program.mesh is not None:
        sizes |= mesh_sizes(program.mesh)
        tables += mesh_tables(program.mesh)
        before, after = mesh_files(program.mesh)
        types += before
        code += after
    return "\n".join(
        [
            _comment(program.description()),
            "#include <math.h>\n#include <stddef.h>\n#include <string.h>\n",
            _declarations(program, name),
            "".join(f"#define {key} {value}\n" for key, value in sizes.items()),
            *map(_fixed_code, types),
            *tables,
            *map(_fixed_code, [*code, "location.c", *terms.files]),
            terms.code,
            *map(_fixed_code, ["sum.c", "gauges.c" if program.gauges else "points.c"]),
            _definitions(program, name),
        ]
    )


def _counts(program: Program) -> list[tuple[str, int]]:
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
        "AMPLITUDES": 0 if folded.amplitudes is None else folded.amplitudes.shape[1],
        "FIELDS": len(program.gain),
        "FEATURES": folded.layers[0].Vt.shape[2],
        "LAYERS": len(folded.layers),
        "WIDTH": _BLOCK * math.ceil(widest / _BLOCK),
        "HEAD": folded.head_activation.upper(),
        "HAS_LOG_INPUTS": int(any(program.input_map.logs)),
        "HAS_LOG_FIELDS": int(any(program.units.log_fields)),
        "HAS_SINE": int("sine" in (*folded.activations, *folded.trunk_activations)),
    }


def _network_tables(program: Program) -> list[str]:
    folded, units = program.folded, program.units
    tables = [
        table("tanh_above", activations.TANH_NUMERATOR),
        table("tanh_below", activations.TANH_DENOMINATOR),
        table("input_centres", program.input_map.centre),
        table("input_scales", program.input_map.unit),
        table("centres", units.values.centre),
        table("gains", program.gain),
        table("nonnegative", units.nonnegative or [False] * len(program.gain), "int"),
    ]

    for name, marks in (("log_inputs", program.input_map.logs), ("log_fields", units.log_fields)):
        tables += [table(name, marks, "int")] * any(marks)
    if folded.amplitudes is not None:
        tables.append(table("pod_pieces", cubic_pieces(folded.amplitudes)))

    def matrix(name: str, entries: ArrayLike | None) -> str:
        """Add a matrix's table, and give the initialiser of its `Matrix`."""
        if entries is None:
            return "{0, 0, 0, NULL}"
        *_, rows, columns = np.shape(entries)
        by_site = np.array(entries, ndmin=3)
        padded = np.pad(by_site, ((0, 0), (0, -rows % _BLOCK), (0, 0)))
        strips = padded.reshape(len(padded), padded.shape[1] // _BLOCK, _BLOCK, columns).mT
        tables.append(table(name, strips))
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
    return [*tables, records("Dense", "trunk", trunk), records("Layer", "layers", layers)]


def _point_sizes(program: Program) -> dict[str, object]:
    return {
        "AXES": len(program.periods),
        "IS_PERIODIC": int(any(program.periods + program.units.wraps)),
        "RADIUS": PERIODIC_RADIUS,
    }


def _point_tables(program: Program) -> list[str]:
    units = program.units
    tables = [table("axis_centres", units.points.centre), table("axis_scales", units.points.unit)]
    if any(program.periods + units.wraps):
        frequencies = [2 * math.pi / period if period else 0.0 for period in program.periods]
        tables.append(table("frequencies", frequencies))
        tables.append(table("wraps", units.wraps or [0.0] * len(frequencies)))
    return tables


def _string(text: str) -> str:
    """A C string literal. Every byte that could be special in C is written in octal."""
    data = text.encode("utf-8", "replace")
    plain = (chr(b) if 32 <= b < 127 and chr(b) not in '"\\?*' else f"\\{b:03o}" for b in data)
    return f'"{"".join(plain)}"'


def _comment(lines: Iterable[str]) -> str:
    return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in lines) + " */\n"


def _fixed_code(name: str) -> str:
    return (resources.files(__package__) / "c" / name).read_text(encoding="ascii")


def fortran_module(program: Program, name: str) -> str:
    """The module `name`, with `name_predict`, `name_derivatives` and the sizes of their arrays."""
    takes_points = program.gauges is None
    subroutines = [
        _FORTRAN_SUBROUTINE.format(
            name=f"{name}_{function}",
            points="count, points, " * takes_points,
            declared_points=_FORTRAN_POINTS * takes_points,
            results=", ".join(results),
            declared_results=", ".join(f"{result}(*)" for result in results),
        )
        for function, results in (
            ("predict", ["values"]),
            ("derivatives", ["values", "by_time", "by_parameters"]),
        )
    ]
    return _FORTRAN_MODULE.format(
        description="\n".join(f"! {line}".rstrip() for line in program.description()),
        name=name,
        rows="count" if takes_points else "gauges",
        about_points=" points is (axes, count).\n!" * takes_points,
        counts="\n".join(
            f"  integer(c_int), parameter :: {name}_{kind}_count = {count}"
            for kind, count in _counts(program)
        ),
        subroutines="\n\n".join(subroutines),
    )
