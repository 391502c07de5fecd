"""Timers for a model at gauges, in JAX and in C, and the lookup table that it competes with."""

import ctypes
import itertools
import math
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

import lrnr_jax as lrnr
from lrnr_jax.model.units import Units
from lrnr_jax.reduction.folding import Sites

BATCH = 1024
# For each task: the number of inputs, and whether it is a gradient.
TASKS = {"batch": (BATCH, False), "gradient": (BATCH, True), "call": (1, False)}
# A table grows by this factor along one axis at a time. It is built only up to `_MOST_NODES`.
_GROWTH = 1.5
_MOST_NODES = 2**20
_TURNS = 4

Call = Callable[[], object]
Predict = Callable[[jax.Array, jax.Array | None], jax.Array]

_LOOP = """
void timed_predict(double time, const double *parameters, double *values);
void loop(int count, int inputs, const double *rows, double *values)
{
    for (int i = 0; i < count; i++) timed_predict(rows[i * inputs], rows + i * inputs + 1, values);
}
"""
_LOOKUP = """
const float *table;
static const int shape[] = {{{shape}}};
static const double lower[] = {{{lower}}}, density[] = {{{density}}};
void timed_predict(double time, const double *parameters, double *values)
{{
    double share[{inputs}];
    int cell[{inputs}];
    for (int i = 0; i < {inputs}; i++) {{
        const double place = ((i ? parameters[i - 1] : time) - lower[i]) * density[i];
        cell[i] = place < shape[i] - 2 ? (int)place : shape[i] - 2;
        share[i] = place - cell[i];
    }}
    for (int j = 0; j < {columns}; j++) values[j] = 0;
    for (int corner = 0; corner < 1 << {inputs}; corner++) {{
        long node = 0;
        double weight = 1;
        for (int i = 0; i < {inputs}; i++) {{
            node = node * shape[i] + cell[i] + (corner >> i & 1);
            weight *= corner >> i & 1 ? share[i] : 1 - share[i];
        }}
        for (int j = 0; j < {columns}; j++) values[j] += weight * table[node * {columns} + j];
    }}
}}
"""


def least_seconds(calls: Sequence[Call], seconds: float) -> list[float]:
    """The least time of each call. The calls take turns, and each gets about `seconds` in all."""
    best = [math.inf] * len(calls)
    for _ in range(_TURNS):
        for i, call in enumerate(calls):
            now = time.perf_counter()
            end = now + seconds / _TURNS
            while now < end:
                call()
                before, now = now, time.perf_counter()
                best[i] = min(best[i], now - before)
    return best


def in_jax(predict: Predict, rows: Float[np.ndarray, "T k"], task: str) -> Call:
    """A compiled call on rows of time and parameters, or its gradient with respect to them."""
    count, is_gradient = TASKS[task]

    def values(rows: jax.Array) -> jax.Array:
        return predict(rows[:, 0], rows[:, 1:] if rows.shape[1] > 1 else None)

    function = jax.grad(lambda rows: (values(rows) ** 2).sum()) if is_gradient else values
    given = jax.device_put(rows[:count].astype(np.float32))
    program = jax.jit(function)
    program(given).block_until_ready()
    return lambda: program(given).block_until_ready()


def in_c(
    model: lrnr.Model | lrnr.FastLRNR,
    gauges: Float[np.ndarray, "P d"],
    rows: Float[np.ndarray, "T k"],
    folder: Path,
) -> Call:
    """A loop in C that calls the exported model once for each row."""
    fixed = gauges if isinstance(model, lrnr.Model) else None
    source, _ = lrnr.export(model, folder / "timed.c", gauges=fixed)
    return _loop(_compiled(source), rows, np.zeros(len(gauges) * len(model.fields)))


class Table(NamedTuple):
    """A uniform grid over time and the parameters, to be interpolated multilinearly."""

    sites: Sites
    shape: tuple[int, ...]

    @property
    def nbytes(self) -> int:
        """Its size in float32."""
        return 4 * math.prod(self.shape) * self.sites.count * len(self.sites.units.values.names)

    def interpolated(
        self, inputs: Float[np.ndarray, "T k"], axes: Sequence[int]
    ) -> Float[np.ndarray, "T P C"]:
        """Scaled values, interpolated only along `axes`. Only the nodes in use are evaluated."""
        cells = np.array(self.shape) - 1
        places = (inputs + 1) / 2 * cells
        first = np.minimum(np.floor(places), cells - 1)
        total = np.zeros((len(inputs), self.sites.count, len(self.sites.units.values.names)))
        for corner in itertools.product((0, 1), repeat=len(axes)):
            nodes = places.copy()
            nodes[:, axes] = first[:, axes] + corner
            weights = (1 - abs(nodes - places)).prod(axis=1)
            values = self.sites((2 * nodes / cells - 1).astype(np.float32))
            total += weights[:, None, None] * np.asarray(values)
        return total

    def in_c(self, rows: Float[np.ndarray, "T k"], folder: Path) -> Call | None:
        """A loop in C that looks each row up; None if the table is too large to build."""
        if math.prod(self.shape) > _MOST_NODES:
            return None
        axes = [np.linspace(-1, 1, count, dtype=np.float32) for count in self.shape]
        nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        table = np.array(self.sites.fields(nodes), np.float32, order="C")
        lower, upper = input_bounds(self.sites.units)
        folder.mkdir()
        source = folder / "timed.c"
        source.write_text(
            _LOOKUP.format(
                shape=", ".join(map(str, self.shape)),
                lower=", ".join(map(str, lower)),
                density=", ".join(map(str, (np.array(self.shape) - 1) / (upper - lower))),
                inputs=len(axes),
                columns=table[0].size,
            )
        )
        code = _compiled(source)
        ctypes.c_void_p.in_dll(code, "table").value = table.ctypes.data
        call = _loop(code, rows, np.zeros(table[0].size))
        # The library holds only the table's address, so the call must keep the table alive.
        return lambda: (call(), table)[0]


def table_within(
    sites: Sites,
    inputs: Float[np.ndarray, "T k"],
    error_of: Callable[[Float[np.ndarray, "T P C"]], float],
    error: float,
) -> Table:
    """A table with at most `error` at `inputs`, refined along the axis with the largest error."""
    axes = list(range(inputs.shape[1]))
    table = Table(sites, (2,) * len(axes))
    by_axis = [error_of(table.interpolated(inputs, [axis])) for axis in axes]
    while max(by_axis) > error or error_of(table.interpolated(inputs, axes)) > error:
        worst = int(np.argmax(by_axis))
        shape = list(table.shape)
        shape[worst] = math.ceil(_GROWTH * shape[worst])
        table = Table(sites, tuple(shape))
        by_axis[worst] = error_of(table.interpolated(inputs, [worst]))
    return table


def input_bounds(units: Units) -> Float[np.ndarray, "2 k"]:
    """The lower and the upper ends of time and of each parameter."""
    return np.hstack([units.time.bounds, units.parameters.bounds])


def _compiled(source: Path) -> ctypes.CDLL:
    loop = source.with_name("loop.c")
    loop.write_text(_LOOP)
    output = source.with_suffix(".so")
    command = ["cc", "-O2", "-shared", "-fPIC", source, loop, "-o", output, "-lm"]
    subprocess.run(command, check=True)
    return ctypes.CDLL(str(output))


def _loop(code: ctypes.CDLL, rows: Float[np.ndarray, "T k"], values: np.ndarray) -> Call:
    """A call that runs over the rows, and gives the values of the last."""
    rows = np.ascontiguousarray(rows, float)
    pointers = [array.ctypes.data_as(ctypes.c_void_p) for array in (rows, values)]

    def call() -> np.ndarray:
        code.loop(*rows.shape, *pointers)
        return values

    return call
