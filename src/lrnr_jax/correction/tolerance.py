"""The term that keeps every training cell within a tolerance."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from lrnr_jax.common.arrays import or_one
from lrnr_jax.correction.decomposition import RESOLUTION, fewest_modes, left_vectors, rounded
from lrnr_jax.correction.residuals import Residuals, scratch
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.model.amplitudes import Pins
from lrnr_jax.model.model import Model, predict_frame, sum_at
from lrnr_jax.model.terms import Modes

# Fractions of the tolerance. Errors up to the first are left uncorrected. With the POD's truncation
# they may reach the second. The rest of the tolerance is for rounding.
_UNTOUCHED = 0.5
_TRUNCATED = 0.9


def pinned(model: Model, residuals: Residuals, data: Snapshots, tol: float) -> list[Modes]:
    """A POD term that brings the error at each frame within `tol`; none if it already is."""
    units = model.units
    least, most = _extremes(data)
    # An error e in a logarithm changes the field by about e times its value.
    bounds = tol * (most - least) / np.where(units.log_fields or False, most, 1)
    bounds = np.maximum(bounds / units.values.unit, RESOLUTION)
    left_over = scratch(residuals.shape, np.float32)
    for i, inputs in enumerate(residuals.inputs):
        values, missed = (part.astype(float) for part in residuals.frame(i))
        terms = sum_at(model, inputs[None], residuals.x, residuals.volumes)
        left_over[i] = values - terms.motion((values - missed)[None])[0]

    def parts(nodes: slice) -> tuple[np.ndarray, np.ndarray]:
        """The uncorrected part of the error, and the excess over it, as multiples of the bounds."""
        rest = left_over[:, nodes] * residuals.block(nodes)[2][..., None] / bounds
        untouched = np.clip(rest, -_UNTOUCHED, _UNTOUCHED)
        return untouched, rest - untouched

    basis = left_vectors(parts(nodes)[1] for nodes in residuals.blocks())
    count = 0
    for untouched, excess in map(parts, residuals.blocks()):

        def within(rest: np.ndarray, untouched: np.ndarray = untouched) -> bool:
            return bool((abs(rest + untouched) <= _TRUNCATED).all())

        count = fewest_modes(basis, excess, within, count)
    if not count:
        return []
    # The rounding errors of K modes add up to at most √K times that of one mode.
    step = np.full(len(bounds), (1 - _TRUNCATED) / np.sqrt(count + 1))
    modes = np.empty((len(residuals.x), count, len(bounds)), np.float32)
    for nodes in residuals.blocks():
        exact = np.tensordot(basis[:, :count].T, parts(nodes)[1], 1).swapaxes(0, 1)
        modes[nodes] = rounded(exact, step) * bounds * units.values.unit
    return [Modes(_pins(residuals, basis[:, :count]), modes, tuple(range(len(bounds))))]


def check_tolerance(model: Model, data: Snapshots, tol: float) -> None:
    """Raise an error unless every cell of `data` is within `tol` of its field's range."""
    worst = np.zeros(len(data.fields))
    for i, time in enumerate(data.times):
        points, values, volumes = data.frame(i)
        predicted = predict_frame(model, time, points, data.parameters[i], volumes)
        worst = np.maximum(worst, abs(predicted - values).max(axis=0))
    ranges = np.ptp(_extremes(data), axis=0)
    reached = worst / or_one(ranges)
    if reached.max() > tol:
        moving = model.terms is None or model.terms.mesh is None or model.terms.mesh.moving
        cause = (
            "the points move from frame to frame" if moving else "of rounding, or repeated points"
        )
        raise ValueError(
            f"tol={tol:g} cannot be met, because {cause}: {data.fields[reached.argmax()]!r} is "
            f"within {reached.max():.1e} of its range. Raise tol, or leave it out"
        )


def _extremes(data: Snapshots) -> Float[np.ndarray, "2 C"]:
    """The least and the largest value of each field."""
    frames = (data.frame(i).values for i in range(len(data)))
    each = np.array([(values.min(axis=0), values.max(axis=0)) for values in frames])
    return np.array([each[:, 0].min(axis=0), each[:, 1].max(axis=0)])


def _pins(residuals: Residuals, amplitudes: Float[np.ndarray, "T K"]) -> Pins:
    """Amplitudes that fade out half-way to the nearest other frame or run."""
    inputs, runs = residuals.inputs, residuals.runs
    # Nothing is further away than the whole scaled range.
    gaps = np.full(inputs.shape, 2.0)
    for frames in runs:
        steps = np.diff(inputs[frames, 0])
        gaps[frames, 0] = np.minimum(np.append(steps, 2), np.append(2, steps))
    if len(runs) > 1:
        parameters = inputs[[frames[0] for frames in runs], 1:]
        gaps[:, 1:] = KDTree(parameters).query(inputs[:, 1:], k=[2])[0]
    return Pins(inputs, gaps / 2, amplitudes)
