"""A Fortran 2003 module that declares the functions of a program's C file."""

from lrnr_jax.exporting.c_source import counts
from lrnr_jax.exporting.program import Program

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
    takes_points = program.gauges is None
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
        description="\n".join(f"! {line}".rstrip() for line in program.description()),
        name=name,
        rows="count" if takes_points else "gauges",
        about_points=" points is (axes, count).\n!" * takes_points,
        counts="\n".join(
            f"  integer(c_int), parameter :: {name}_{kind}_count = {count}"
            for kind, count in counts(program)
        ),
        subroutines="\n\n".join(subroutines),
    )
