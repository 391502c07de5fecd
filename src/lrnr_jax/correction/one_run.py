"""The terms that correct a single run."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arrays import on_all_cores
from lrnr_jax.correction.decomposition import leading_vectors, rounded, rounding_step
from lrnr_jax.correction.in_time import Method, midpoints, prepared, spline_through
from lrnr_jax.correction.residuals import Residuals
from lrnr_jax.correction.velocity import Transport
from lrnr_jax.model.flow import Flow
from lrnr_jax.model.terms import Modes, Term


class TermPlan(NamedTuple):
    """A term that is not built yet.

    Attributes:
        fields: The fields that it corrects.
        nbytes: The size of its table.
        build: Builds the term. This reads every node of every frame.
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
    earlier: tuple[Term, ...] = (),
) -> list[TermPlan]:
    """One plan for each group of fields that can share a term.

    The velocity is costly to compute, so it is reused from a `Flow` among the `earlier` terms.
    """
    times = residuals.inputs[:, 0]
    unit = residuals.model.units.values.unit
    frames, nodes, _ = residuals.shape

    def values(fields: list[int], data: np.ndarray, missed: np.ndarray) -> np.ndarray:
        each = [prepared(methods[c], times, data[..., [c]], missed[..., [c]]) for c in fields]
        return np.concatenate(each, axis=-1)

    def modes(fields: list[int], basis: np.ndarray, degree: int) -> Modes:
        table = np.empty((nodes, basis.shape[1], len(fields)), np.float32)
        step = rounding_step(expected[fields])

        def fill(block: slice) -> None:
            exact = np.tensordot(basis.T, values(fields, *residuals.block(block)[:2]), 1)
            table[block] = rounded(exact, step).swapaxes(0, 1) * unit[fields]

        on_all_cores(fill, residuals.blocks())
        return Modes(spline_through(times, basis, degree), table, tuple(fields))

    def flow(fields: list[int]) -> Flow:
        assert transport is not None
        weights, step = (
            np.array([methods[c].weight for c in fields]),
            rounding_step(expected[fields]),
        )
        guide, box = None, transport.box
        for term in earlier:
            if isinstance(term, Flow) and term.fields == tuple(fields):
                intervals = np.searchsorted(term.times[1:-1], midpoints(times))
                guide, box = term.guide[intervals], np.asarray(term.box)
        if guide is None:
            guide = np.stack(on_all_cores(lambda i: transport.guide(i, weights), range(frames - 1)))
        table = np.empty((frames, nodes, len(fields)), np.float32)

        def fill(i: int) -> None:
            data, missed = (part[:, fields] for part in residuals.frame(i))
            table[i] = rounded(weights * missed + (1 - weights) * data, step) * unit[fields]

        on_all_cores(fill, range(frames))
        return Flow(times, table, guide, box, tuple(fields))

    plans = []
    kinds = [(method.moving, method.degree) for method in methods]
    for moving, degree in sorted({kind for kind in kinds if kind[1]}):
        fields = [c for c, kind in enumerate(kinds) if kind == (moving, degree)]
        mode_bytes = 4 * nodes * len(fields)
        if moving:
            plans.append(TermPlan(fields, frames * mode_bytes, partial(flow, fields)))
            continue
        sample = residuals.sample
        sampled = values(fields, sample.data, sample.missed)[:, None]
        basis = leading_vectors(sampled, sample.weights.mean(axis=0), expected[fields])
        if all(methods[c].weight == 1 for c in fields):
            # A truncated residual still helps. With w < 1, truncation would lose part of the data.
            basis = basis[:, : max(int(most_bytes * len(fields) / len(unit) / mode_bytes), 1)]
        plans.append(
            TermPlan(fields, basis.shape[1] * mode_bytes, partial(modes, fields, basis, degree))
        )
    return plans
