"""The terms that correct a single run."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.correction.decomposition import leading_vectors, rounded, rounding_step
from lrnr_jax.correction.in_time import Method, prepared, spline_through
from lrnr_jax.correction.residuals import Residuals, on_all_cores
from lrnr_jax.correction.velocity import Transport
from lrnr_jax.model.flow import Flow
from lrnr_jax.model.terms import Modes, Term


class Plan(NamedTuple):
    """A term that is not built yet.

    Attributes:
        fields: The fields that it corrects.
        nbytes: The size of its table.
        build: It reads every node of every frame.
    """

    fields: list[int]
    nbytes: int
    build: Callable[[], Term]


def plans_for_run(
    residuals: Residuals,
    transport: Transport | None,
    methods: list[Method],
    expected: Float[np.ndarray, " C"],
    most_bytes: float,
) -> list[Plan]:
    """One plan for each group of fields that can share a term."""
    times, sample = residuals.inputs[:, 0], residuals.sample
    unit = residuals.model.units.values.unit
    frames, nodes, _ = residuals.shape

    def values(fields: list[int], data: np.ndarray, missed: np.ndarray) -> np.ndarray:
        each = [prepared(methods[c], times, data[..., [c]], missed[..., [c]]) for c in fields]
        return np.concatenate(each, axis=-1)

    def table(fields: list[int], basis: np.ndarray | None) -> Float[np.ndarray, "nodes K c"]:
        count = frames if basis is None else basis.shape[1]
        result = np.empty((nodes, count, len(fields)), np.float32)
        for block in residuals.blocks():
            exact = values(fields, *residuals.block(block)[:2])
            exact = exact if basis is None else np.tensordot(basis.T, exact, 1)
            step = rounding_step(expected[fields])
            result[block] = rounded(exact, step).swapaxes(0, 1) * unit[fields]
        return result

    def flow(fields: list[int], weight: float) -> Flow:
        assert transport is not None
        values = table(fields, None)
        guide = on_all_cores(lambda i: transport.guide(i, weight), range(frames - 1))
        return Flow(times, values, np.stack(guide), transport.box, tuple(fields))

    def modes(fields: list[int], basis: np.ndarray, degree: int) -> Modes:
        return Modes(spline_through(times, basis, degree), table(fields, basis), tuple(fields))

    def kind(method: Method) -> tuple[bool, int, float]:
        # Where the flow is followed depends on the weight, whereas a fixed spline does not.
        return method.moving, method.degree, method.weight * method.moving

    plans = []
    for moving, degree, weight in sorted({kind(method) for method in methods if method.degree}):
        fields = [c for c, method in enumerate(methods) if kind(method) == (moving, degree, weight)]
        mode_bytes = 4 * nodes * len(fields)
        if moving:
            plans.append(Plan(fields, frames * mode_bytes, partial(flow, fields, weight)))
            continue
        sampled = values(fields, sample.data, sample.missed)[:, None]
        basis = leading_vectors(sampled, sample.weights.mean(axis=0), expected[fields])
        if all(methods[c].weight == 1 for c in fields):
            # The leading modes of a residual still help. Those of the data cannot replace it.
            basis = basis[:, : max(int(most_bytes * len(fields) / len(unit) / mode_bytes), 1)]
        plans.append(
            Plan(fields, basis.shape[1] * mode_bytes, partial(modes, fields, basis, degree))
        )
    return plans
