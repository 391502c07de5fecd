"""How exported code is called: its C header and public functions, and a Fortran 2003 module."""

from collections.abc import Iterable

from lrnr_jax.exporting.program import Program

_HEADER = """\
{description}
#ifndef LRNR_{name}_H
#define LRNR_{name}_H

{counts}
#ifdef __cplusplus
extern "C" {{
#endif

{declarations}
#ifdef __cplusplus
}}
#endif

#endif
"""

_MODULE = """\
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

_SUBROUTINE = """\
    pure subroutine {name}( &
        time, parameters, {points}{results}) &
        bind(c, name="{name}")
      use, intrinsic :: iso_c_binding, only: c_double, c_int
      real(c_double), value, intent(in) :: time
      real(c_double), intent(in) :: parameters(*){declared_points}
      real(c_double), intent(out) :: {declared_results}
    end subroutine {name}"""

_POINTS = """
      integer(c_int), value, intent(in) :: count
      real(c_double), intent(in) :: points(*)"""


def fortran_module(program: Program, name: str) -> str:
    """The module `name`, with `name_predict`, `name_derivatives` and the sizes of their arrays."""
    takes_points = not program.at_gauges
    subroutines = [
        _SUBROUTINE.format(
            name=f"{name}_{function}",
            points="count, points, " * takes_points,
            declared_points=_POINTS * takes_points,
            results=", ".join(results),
            declared_results=", ".join(f"{result}(*)" for result in results),
        )
        for function, results in (
            ("predict", ["values"]),
            ("derivatives", ["values", "by_time", "by_parameters"]),
        )
    ]
    return _MODULE.format(
        description="\n".join(f"! {line}".rstrip() for line in program.description),
        name=name,
        rows="count" if takes_points else "gauges",
        about_points=" points is (axes, count).\n!" * takes_points,
        counts="\n".join(
            f"  integer(c_int), parameter :: {name}_{kind}_count = {len(names)}"
            for kind, names in program.names.items()
        ),
        subroutines="\n\n".join(subroutines),
    )


def c_header(program: Program, name: str) -> str:
    """The declarations, with a comment that says how to call them."""
    counts = "".join(
        f"#define {name.upper()}_{kind.upper()}_COUNT {len(names)}\n"
        for kind, names in program.names.items()
    )
    return _HEADER.format(
        description=comment(program.description),
        name=name.upper(),
        counts=counts,
        declarations=c_declarations(program, name),
    )


def c_declarations(program: Program, name: str) -> str:
    """The public functions and lists of names."""
    predict, derivatives = _signatures(program, name)
    rows = "gauges" if program.at_gauges else "count"
    about = [f"The fields at one time: values is [{rows}][fields]."]
    if not program.at_gauges:
        about.append("points is [count][axes].")
    about.append("parameters has one number for each; with none it may be NULL.")
    more = [
        f"The same with derivatives: by_time is [{rows}][fields], and by_parameters is",
        f"[{rows}][fields][parameters]. Each of the three may be NULL.",
        "Neither function allocates or keeps any state, so threads may call them at once.",
    ]
    names = "".join(f"extern const char *const {name}_{kind}_names[];\n" for kind in program.names)
    return (
        f"{comment(about)}{predict};\n\n{comment(more)}{derivatives};\n\n"
        f"/* Names in UTF-8. Each list ends with NULL. */\n{names}"
    )


def c_definitions(program: Program, name: str) -> str:
    """Their bodies, which call `evaluate`."""
    given = "time, parameters" if program.at_gauges else "time, parameters, count, points"
    predict, derivatives = _signatures(program, name)
    parts = [
        f"{signature}\n{{\n    const Results results = {{{results}}};\n"
        f"    evaluate({given}, &results);\n}}\n"
        for signature, results in (
            (predict, "values, NULL, NULL"),
            (derivatives, "values, by_time, by_parameters"),
        )
    ]
    for kind, names in program.names.items():
        entries = "".join(f"    {_string(entry)},\n" for entry in names)
        parts.append(f"const char *const {name}_{kind}_names[] = {{\n{entries}    NULL,\n}};\n")
    return "\n".join(parts)


def comment(lines: Iterable[str]) -> str:
    """A comment of C."""
    return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in lines) + " */\n"


def _signatures(program: Program, name: str) -> tuple[str, str]:
    given = "double time, const double *parameters"
    if not program.at_gauges:
        given += ", int count, const double *points"
    return (
        f"void {name}_predict(\n    {given}, double *values)",
        f"void {name}_derivatives(\n    {given},\n"
        "    double *values, double *by_time, double *by_parameters)",
    )


def _string(text: str) -> str:
    """A string literal, in which every byte that could mean something to C is in octal."""
    data = text.encode("utf-8", "replace")
    plain = (chr(b) if 32 <= b < 127 and chr(b) not in '"\\?*' else f"\\{b:03o}" for b in data)
    return f'"{"".join(plain)}"'
