"""A model's terms in C. Each kind has a file in `c`, and a function here that writes its data."""

from functools import singledispatch
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.exporting.c_tables import table
from lrnr_jax.exporting.program import END_SLACK, FLOW_STEP
from lrnr_jax.model.amplitudes import AcrossRuns, Pins, Spline
from lrnr_jax.model.flow import WINDOW, Flow
from lrnr_jax.model.terms import Modes, Series, Tables


class TermsSource(NamedTuple):
    """Macros, the files of fixed code, and the code that defines these for `sum.c`:

    `find_coefficients`, which runs once per call, and `add_terms`, which runs for each point.
    """

    sizes: dict[str, object]
    files: list[str]
    code: str


class _Part(NamedTuple):
    """A term, or its amplitudes.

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
def _part(term: object, name: str) -> _Part:
    raise NotImplementedError(f"{type(term).__name__} has no form in C")


@_part.register(Modes)
def _modes(term: Modes, name: str) -> _Part:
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
    return _Part([*amplitudes.files, "modes.c"], amplitudes.data + data, amplitudes.prepare, add)


@_part.register(Series)
def _series(term: Series, name: str) -> _Part:
    spline = _part(term.spline, name)
    data = spline.data + table(f"{name}_fields", term.fields, "int")
    add = f"add_series(&{name}, {len(term.fields)}, {name}_fields, inputs[0], rows, where, sums)"
    return _Part([*spline.files, "series.c"], data, add=add)


@_part.register(Flow)
def _flow(term: Flow, name: str) -> _Part:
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
    return _Part(["flow.c"], data, add=f"add_flow(&{name}, inputs[0], rows, where, sums)")


@_part.register(AcrossRuns)
def _across_runs(process: AcrossRuns, name: str) -> _Part:
    spline = _part(process.spline, f"{name}_spline")
    keys = ("design", "length_scales", "weights", "mean")
    arrays = {key: (getattr(process, key), "double") for key in keys}
    sizes = (*process.weights.shape, int(process.kernel == "gaussian"))
    work = f"Jet in_time[{process.spline.pieces.shape[2]}], by_run[{len(process.mean)}];"
    call = f"across_runs_at(&{name}, &{name}_spline, inputs, rows, in_time, by_run, out);"
    data = spline.data + _record("AcrossRuns", name, *sizes, **arrays)
    return _Part([*spline.files, "across_runs.c"], data, f"{{ {work} {call} }}")


@_part.register(Spline)
def _spline(spline: Spline, name: str) -> _Part:
    knots = np.asarray(spline.knots, float)
    data = _record(
        "Spline",
        name,
        *spline.pieces.shape,
        knots=(knots, "double"),
        pieces=(spline.pieces, "double"),
    )
    prepare = f"spline_at(&{name}, inputs[0], 0, {spline.pieces.shape[2]}, rows, out)"
    return _Part(["spline.c"], data, prepare)


@_part.register(Pins)
def _pins(pins: Pins, name: str) -> _Part:
    arrays = {key: (np.asarray(part, float), "double") for key, part in vars(pins).items()}
    data = _record("Pins", name, *pins.values.shape, **arrays)
    return _Part(["pins.c"], data, f"pins_at(&{name}, inputs, rows, out)")


def _record(kind: str, name: str, *sizes: int, **arrays: tuple[ArrayLike, str]) -> str:
    """Tables of the given C types, and a record of some sizes and then of those tables."""
    tables = "".join(table(f"{name}_{key}", *array) for key, array in arrays.items())
    entries = ", ".join([*map(str, sizes), *(f"{name}_{key}" for key in arrays)])
    return f"{tables}static const {kind} {name} = {{{entries}}};\n"
