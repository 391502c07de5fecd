"""`correct`: from a model and its training frames to a model that also holds what it missed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from lrnr_jax.common.arguments import check_fraction, check_positive
from lrnr_jax.correction.decomposition import (
    Decomposition,
    Table,
    decompose,
    fewest_modes,
    temporal_basis,
)
from lrnr_jax.correction.differences import spline_through, steady_degree
from lrnr_jax.correction.recipe import choose_recipe, runs_agree, shared_by_runs
from lrnr_jax.correction.residuals import Residuals
from lrnr_jax.data.compatibility import matched
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.geometry.meshing import CellUnion
from lrnr_jax.model.amplitudes import Pins, Spline
from lrnr_jax.model.model import Model, check_model, predict_frame
from lrnr_jax.model.terms import Correction, MeshTerms
from lrnr_jax.prepare.nodes import NodeMap
from lrnr_jax.prepare.scales import with_logarithms

# Modes are dropped until what they leave out is this share of the error to expect anyway.
_LEFT_OUT = 0.2
# They are rounded to this share of that error.
_ROUNDING = 0.25
# In scaled units, float32 holds nothing smaller than this.
_RESOLUTION = 1e-7
# Of a tolerance, this share is left to each cell as it is, and up to this one to truncation too.
# The rest is for rounding.
_UNTOUCHED = 0.5
_TRUNCATED = 0.9
_LEAST_RUNS = 3


class _Interpolated(NamedTuple):
    """The part of a correction that holds between frames; `parts` has a row for every frame."""

    share: Float[np.ndarray, " C"]
    spline: Spline
    parts: Decomposition


def correct(
    model: Model, data: Snapshots, *, tol: float | None = None, max_megabytes: float = 500.0
) -> Model:
    """Add a POD of what the network missed: u = share ⊙ network + Σ aₖ(t) φₖ(x).

    The network carries what moves too fast to interpolate, and a spline through the aₖ carries
    what is too fine to learn. Where the network strays between frames more than a spline through
    the data can be wrong, its share falls. If nothing gains, the network alone comes back.

    Args:
        model: A fitted model. An earlier correction is replaced.
        data: The frames that it was trained on. Lazy ones are read a few times, one at a time.
        tol: Keep every cell of `data` within this share of its field's range. That is checked on
            every cell, and a `ValueError` says if it cannot be met.
        max_megabytes: The most that the interpolated modes may take. See `Model.nbytes`.

    >>> from lrnr_jax import Config, errors, fit
    >>> t, x = np.linspace(0, 1, 21), np.linspace(0, 1, 32)
    >>> data = Snapshots.from_grid(t, [x], np.tanh(8 * (x - t[:, None])))
    >>> model = fit(data[::2], Config(width=16, rank=4, depth=3, steps=20)).model
    >>> bool(errors(correct(model, data[::2]), data[1::2]).l1[0] < 0.01)
    True
    """
    check_model(model)
    data = matched(model, data)
    check_positive(max_megabytes, "max_megabytes")
    if tol is not None:
        tol = check_fraction(tol, "tol")
    alone = model.uncorrected
    terms = _terms_for(alone, data)
    residuals = Residuals(
        alone, with_logarithms(data, model.units.log_fields), NodeMap(terms.mesh, model.units)
    )
    most_modes = int(max_megabytes * 1e6 / residuals.moving[0].nbytes)
    if data.parameter_names:
        interpolated = _for_a_family(residuals, data, most_modes)
    else:
        interpolated = _for_a_run(residuals, most_modes, may_give_way=not terms.mesh.moving)
    bounds = np.inf if tol is None else tol * residuals.ranges / model.units.values.unit
    pinned = _pinned(residuals, interpolated, np.maximum(bounds, _RESOLUTION))

    modes = interpolated.parts.modes
    if pinned.modes.size:
        modes = np.concatenate([modes, pinned.modes], axis=1)
    corrected = alone
    if modes.size:
        modes *= model.units.values.unit.astype(np.float32)
        pins = _pins(residuals.inputs, data, pinned.amplitudes)
        correction = Correction.of_version_2(interpolated.share, modes, interpolated.spline, pins)
        floors = np.logical_and(model.units.nonnegative or False, residuals.nonnegative)
        units = replace(model.units, nonnegative=tuple(floors.tolist()) if floors.any() else ())
        corrected = replace(
            alone, units=units, terms=replace(terms, correction=correction), accuracy=None
        )
    if tol is not None:
        _check_tolerance(corrected, data, tol, residuals.ranges)
    return corrected


def _terms_for(model: Model, data: Snapshots) -> MeshTerms:
    """The model's terms if they hold a background, and otherwise the mesh of `data`."""
    if model.terms is not None and model.terms.background is not None:
        return model.terms
    cells = CellUnion()
    for i in range(len(data)):
        cells.add(data.frame(i), data.patches(i))
    mesh = cells.mesh(model.units.points)
    return MeshTerms(replace(mesh, periods=model.network.periods or mesh.periods), len(data.fields))


def _for_a_run(residuals: Residuals, most_modes: int, *, may_give_way: bool) -> _Interpolated:
    if len(residuals.inputs) < 2:
        return _nothing(residuals)
    recipe = choose_recipe(residuals, may_give_way=may_give_way)

    def table(nodes: slice | np.ndarray) -> np.ndarray:
        return recipe.table(residuals.moving[:, nodes], residuals.missed[:, nodes])

    amplitudes = _leading(table, residuals, recipe.error)
    if amplitudes.shape[1] > most_modes and (recipe.share < 1).any():
        # Too few modes cannot stand in for the network.
        return _for_a_run(residuals, most_modes, may_give_way=False)
    parts = decompose(table, residuals, amplitudes[:, :most_modes], _rounding(recipe.error))
    spline = spline_through(recipe.times, parts.amplitudes, recipe.degree)
    return _Interpolated(recipe.share, spline, parts) if parts.modes.size else _nothing(residuals)


def _for_a_family(residuals: Residuals, data: Snapshots, most_modes: int) -> _Interpolated:
    """One run's residual says little of another's, so only what all share is carried between."""
    runs = data.runs()
    times = residuals.inputs[runs[0], 0].astype(float)
    in_step = all(np.array_equal(residuals.inputs[frames, 0], times) for frames in runs)
    if len(runs) < _LEAST_RUNS or len(times) < 2 or not in_step:
        return _nothing(residuals)
    frames = np.array(runs)
    if not runs_agree(residuals, frames):
        return _nothing(residuals)

    def table(nodes: slice | np.ndarray) -> np.ndarray:
        return shared_by_runs(residuals.missed[:, nodes][frames])

    error = residuals.size(residuals.missed[:, residuals.sample])
    amplitudes = _leading(table, residuals, error / 2)[:, :most_modes]
    parts = decompose(table, residuals, amplitudes, _rounding(error))
    by_frame = np.empty((len(data), amplitudes.shape[1]))
    by_frame[frames] = amplitudes
    spline = spline_through(times, amplitudes, steady_degree(times, 3))
    return _nothing(residuals)._replace(spline=spline, parts=parts._replace(amplitudes=by_frame))


def _leading(
    table: Table, residuals: Residuals, error: Float[np.ndarray, " C"]
) -> Float[np.ndarray, "T K"]:
    """The singular vectors that matter beside `error`, the mean error to expect anyway."""
    error = np.maximum(error, _RESOLUTION)
    basis = temporal_basis(table, residuals, error)

    def negligible(rest: np.ndarray) -> bool:
        return bool((residuals.size(rest) <= _LEFT_OUT * error).all())

    return basis[:, : fewest_modes(basis, table(residuals.sample), negligible)]


def _rounding(error: Float[np.ndarray, " C"]) -> Float[np.ndarray, " C"]:
    return _ROUNDING * np.maximum(error, _RESOLUTION)


def _nothing(residuals: Residuals) -> _Interpolated:
    frames, nodes, fields = residuals.moving.shape
    parts = Decomposition(np.empty((frames, 0)), np.empty((nodes, 0, fields), np.float32))
    no_spline = spline_through(np.zeros(frames), parts.amplitudes, 1)
    return _Interpolated(np.ones(fields, np.float32), no_spline, parts)


def _pinned(
    residuals: Residuals, interpolated: _Interpolated, bounds: Float[np.ndarray, "*C"] | float
) -> Decomposition:
    """The POD of what still exceeds `bounds` on the training frames."""
    if np.isinf(bounds).all():
        return _nothing(residuals).parts
    share = interpolated.share

    def left_over(nodes: slice | np.ndarray) -> np.ndarray:
        wanted = share * residuals.missed[:, nodes] + (1 - share) * residuals.moving[:, nodes]
        return (wanted - interpolated.parts.at(nodes)) * residuals.present[:, nodes, None]

    def excess(nodes: slice | np.ndarray) -> np.ndarray:
        rest = left_over(nodes)
        return rest - np.clip(rest, -_UNTOUCHED * bounds, _UNTOUCHED * bounds)

    basis = temporal_basis(excess, residuals, np.asarray(bounds))
    count = 0
    for nodes in residuals.blocks():
        block = excess(nodes)
        untouched = left_over(nodes) - block

        def within(rest: np.ndarray, untouched: np.ndarray = untouched) -> bool:
            return bool((abs(rest + untouched) <= _TRUNCATED * bounds).all())

        count = fewest_modes(basis, block, within, count)
    # The roundings of K modes add up to at most √K of one.
    rounding = (1 - _TRUNCATED) * np.asarray(bounds) / np.sqrt(count + 1)
    return decompose(excess, residuals, basis[:, :count], rounding)


def _pins(
    inputs: Float[np.ndarray, "T k"], data: Snapshots, amplitudes: Float[np.ndarray, "T K"]
) -> Pins:
    """Amplitudes that fade out half-way to the nearest other frame or run."""
    if not amplitudes.size:
        empty = np.empty((0, inputs.shape[1]), np.float32)
        return Pins(empty, empty, np.empty((0, 0), np.float32))
    runs = data.runs()
    # Nothing is further away than the whole scaled range.
    gaps = np.full(inputs.shape, 2.0)
    for frames in runs:
        steps = np.diff(inputs[frames, 0])
        gaps[frames, 0] = np.minimum(np.append(steps, 2), np.append(2, steps))
    if len(runs) > 1:
        parameters = inputs[[frames[0] for frames in runs], 1:]
        gaps[:, 1:] = KDTree(parameters).query(inputs[:, 1:], k=[2])[0]
    return Pins(*(array.astype(np.float32) for array in (inputs, gaps / 2, amplitudes)))


def _check_tolerance(
    model: Model, data: Snapshots, tol: float, ranges: Float[np.ndarray, " C"]
) -> None:
    worst = np.zeros(len(data.fields))
    for i, time in enumerate(data.times):
        points, values, volumes = data.frame(i)
        predicted = predict_frame(model, time, points, data.parameters[i], volumes)
        worst = np.maximum(worst, abs(predicted - values).max(axis=0))
    reached = worst / np.where(ranges > 0, ranges, 1)
    if reached.max() > tol:
        moving = model.terms is None or model.terms.mesh.moving
        cause = (
            "the points move from frame to frame" if moving else "of rounding, or repeated points"
        )
        raise ValueError(
            f"tol={tol:g} cannot be met, because {cause}: {data.fields[reached.argmax()]!r} is "
            f"within {reached.max():.1e} of its range. Raise tol, or leave it out"
        )
