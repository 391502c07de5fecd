"""`correct`: add to a model the interpolated residual of its training frames."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arguments import check_fraction, check_positive
from lrnr_jax.common.arrays import TINY, one_blas_thread, stratified
from lrnr_jax.common.notices import warn
from lrnr_jax.correction.family import LEAST_RUNS, Family
from lrnr_jax.correction.in_time import Method
from lrnr_jax.correction.one_run import TermPlan, plans_for_run
from lrnr_jax.correction.residuals import Residuals
from lrnr_jax.correction.scoring import MethodErrors, estimated, measured
from lrnr_jax.correction.tolerance import check_tolerance, pinned
from lrnr_jax.correction.velocity import Transport
from lrnr_jax.data.snapshots import Snapshots, matched
from lrnr_jax.geometry.meshing import mesh_of_frames
from lrnr_jax.model.errors import Errors
from lrnr_jax.model.model import Model, check_model
from lrnr_jax.model.terms import Correction, MeshTerms, Term
from lrnr_jax.prepare.calibration import calibrated, with_design
from lrnr_jax.prepare.nodes import NodeMap

# A term that is larger than the rest of the model must lower some field's error by this fraction.
# The same gain is required of a method whose error was only estimated.
_LEAST_GAIN = 0.2
# The accuracy is measured on at most about this many cells, which gives it two digits.
_MOST_MEASURED_CELLS = 2**18
_ROUNDING = 1e-6  # The slack in testing whether the frames span the model's scaled time range.


def correct(
    model: Model,
    data: Snapshots,
    *,
    validation: Snapshots | None = None,
    tol: float | None = None,
    max_megabytes: float = 500.0,
) -> Model:
    """Add what the network missed: u = I(data) + w (network − I(network)).

    I interpolates the frames of `data`: by a spline in time, along the flow, or by a Gaussian
    process over a family's runs. So w = 0 is plain interpolation. At w = 1 the network supplies
    what moves too fast to interpolate. For each field, the I and w with the least error are chosen.
    If no choice lowers the error, the network is returned without a correction.

    Args:
        model: A fitted model. An earlier correction is replaced.
        data: The frames that it was trained on. Lazy ones are read a few times, one at a time.
        validation: Frames or runs that the network never saw, to score the choices on. The result's
            `accuracy` is measured on them too, and is adjusted for the bias of that selection.
            Without them, the errors are estimated by leaving out frames or runs of `data`.
        tol: Keep every cell of `data` within this fraction of its field's range. That is checked
            on every cell, and a `ValueError` says if it cannot be met.
        max_megabytes: The size limit of the interpolated values. See `Model.nbytes`.

    >>> from lrnr_jax import Config, errors, fit
    >>> t, x = np.linspace(0, 1, 21), np.linspace(0, 1, 32)
    >>> data = Snapshots.from_grid(t, [x], np.tanh(8 * (x - t[:, None])))
    >>> model = fit(data[::2], Config(width=16, rank=4, depth=3, steps=20)).model
    >>> bool(errors(correct(model, data[::2]), data[1::2]).l1[0] < 0.01)
    True
    """
    check_model(model)
    data = matched(model, data)
    if validation is not None:
        validation = matched(model, validation, "validation")
    check_positive(max_megabytes, "max_megabytes")
    if tol is not None:
        tol = check_fraction(tol, "tol")
    corrected = Corrector(model, data, max_megabytes).best(validation, tol)
    if validation is None:
        return corrected
    return with_accuracy(corrected, data, _thinned(validation))


def with_accuracy(
    model: Model, train: Snapshots, withheld: Snapshots, errors: Errors | None = None
) -> Model:
    """`calibrated`, adjusted for selection bias if the withheld frames chose the correction."""
    model = calibrated(model, withheld, errors, training=train)
    correction = model.terms and model.terms.correction
    if not (correction and correction.optimism and model.accuracy):
        return model
    return replace(model, accuracy=model.accuracy.scaled(np.array(correction.optimism)))


def with_all_frames(
    model: Model, data: Snapshots, *, tol: float | None = None, builder: "Corrector | None" = None
) -> Model:
    """Rebuild a model's correction so that it passes through all of `data`, by the same methods.

    Use it to add the withheld frames once they have been scored. The model keeps its `accuracy`,
    which was measured across wider gaps than now remain. Pass the `builder` of its correction to
    avoid evaluating the network again.

    A family's new run may lack some of the times that those methods need. The model is then
    returned unchanged, or with `tol` its methods are chosen again.
    """
    earlier = model.terms.correction if model.terms else None
    if tol is None and not (earlier and earlier.methods):
        return model
    corrector = Corrector(model, matched(model, data), earlier=builder)
    methods = [Method()] * len(model.fields)
    expected = np.zeros(len(methods))
    if earlier and earlier.methods:
        methods = [Method._make(row) for row in earlier.methods]
        expected = np.array(earlier.expected)
    reduced = {method.weight for method in methods} - {1.0}
    if reduced and data.parameter_names and not reduced <= set(corrector.family.weights):
        if tol is None:
            return model
        network = calibrated(model.uncorrected, None, training=data)
        return correct(network, data, tol=tol)
    plans = corrector.plans(methods, expected, earlier.terms if earlier else ())
    optimism = earlier.optimism if earlier else ()
    corrected = corrector.corrected(plans, methods, expected, tol, optimism)
    return replace(with_design(corrected, data), accuracy=model.accuracy)


class Corrector:
    """Scores, chooses and builds a model's correction through `data`. It replaces any old one."""

    def __init__(
        self,
        model: Model,
        data: Snapshots,
        max_megabytes: float = 500.0,
        earlier: "Corrector | None" = None,
    ) -> None:
        model = model.uncorrected
        self._model, self._data, self._most_bytes = model, data, 1e6 * max_megabytes
        if model.terms is not None and model.terms.background is not None:
            assert model.terms.mesh is not None
            self._terms, mesh = model.terms, model.terms.mesh
        else:
            mesh = mesh_of_frames(data, model.units.points)
            mesh = replace(mesh, periods=model.network.periods or mesh.periods)
            self._terms = MeshTerms(mesh, len(data.fields))
        nodes, known = NodeMap(mesh, model.units), earlier._residuals if earlier else None
        self._residuals: Residuals = Residuals(model, data, nodes, earlier=known)

    @one_blas_thread()
    def best(self, validation: Snapshots | None, tol: float | None) -> Model:
        """The model with the best correction. It is not measured on `validation` yet."""
        at_frames, errors = self.errors(validation)
        optimism: tuple[float, ...] = ()
        if validation is not None:
            errors, optimism = _cross_validated(errors)
        methods, expected, plans = self.choose(errors)
        corrected = self.corrected(plans, methods, expected, tol, optimism)
        accuracy = self._model.accuracy
        left_out = validation is None and self._data.parameter_names
        if not (left_out and corrected.is_corrected and accuracy):
            return corrected
        # The process interpolates the training runs, so only leave-one-out shows its error.
        kept = [at_frames[m._replace(degree=min(m.degree, 1))][0, c] for c, m in enumerate(methods)]
        alone = at_frames[Method()][0]
        factors = kept / (alone + TINY)
        # A constant field has no error, and must not lower the mean factor.
        factors[alone == 0] = factors.sum() / max(np.count_nonzero(alone), 1)
        return replace(corrected, accuracy=accuracy.scaled(factors))

    def errors(self, validation: Snapshots | None) -> tuple[MethodErrors, MethodErrors]:
        """Each applicable method's errors: at the times of a family's frames, and overall."""
        residuals = self._residuals
        runs, unseen = len(residuals.runs), None
        if validation is not None:
            unseen = Residuals(self._model, validation, residuals.nodes, residuals.sampled).sample
        at_frames = errors = {Method(): np.ones((1, residuals.shape[2]))}
        if runs >= LEAST_RUNS:
            at_frames = self.family.errors(unseen)
            errors = self.family.between_frames(at_frames)
        elif not self._data.parameter_names and len(self._data) > 1:
            if unseen is not None:
                errors = measured(residuals.sample, unseen, self._transport)
            else:
                errors = _clear_gains(estimated(residuals.sample, residuals, self._transport))
        times = residuals.inputs[:, 0]
        spans_model = np.ptp(times) >= 2 * np.sign(self._model.units.time.scale[0]) - _ROUNDING
        # No trial shows the error of remapping frames onto one mesh, or of times beyond the frames.
        if residuals.nodes.mesh.moving or not spans_model:
            errors = _with_unit_weight(errors)
        return at_frames, errors

    def choose(
        self, errors: MethodErrors
    ) -> tuple[list[Method], Float[np.ndarray, " C"], list[TermPlan]]:
        """Each field's best method that is worth its size, its error, and the terms to build."""
        candidates = list(errors)
        means = np.array([error.mean(axis=0) for error in errors.values()])
        methods, expected = [candidates[i] for i in means.argmin(axis=0)], means.min(axis=0)
        plans = self.plans(methods, expected)
        too_large = sum(plan.nbytes for plan in plans) > self._most_bytes
        if too_large and any(method.weight < 1 for method in methods):
            return self.choose(_with_unit_weight(errors))
        if too_large:
            warn("the correction would be larger than `max_megabytes`, and is left out; raise that")
        alone = errors[Method()].mean(axis=0)
        for plan in list(plans):
            gains = (expected < (1 - _LEAST_GAIN) * alone)[plan.fields].any()
            if too_large or (plan.nbytes > self._model.nbytes and not gains):
                plans.remove(plan)
                expected[plan.fields] = alone[plan.fields]
                methods = [Method() if c in plan.fields else m for c, m in enumerate(methods)]
        return methods, expected, plans

    def plans(
        self,
        methods: list[Method],
        expected: Float[np.ndarray, " C"],
        earlier: tuple[Term, ...] = (),
    ) -> list[TermPlan]:
        """The terms that these methods need."""
        if not any(method.degree for method in methods):
            return []
        if self._data.parameter_names:
            return self.family.plans(methods, expected)
        # With more frames, the flow's table may have outgrown the limit.
        methods = [m._replace(moving=m.moving and self._transport is not None) for m in methods]
        return plans_for_run(
            self._residuals, self._transport, methods, expected, self._most_bytes, earlier
        )

    def corrected(
        self,
        plans: list[TermPlan],
        methods: list[Method],
        expected: Float[np.ndarray, " C"],
        tol: float | None,
        optimism: tuple[float, ...],
    ) -> Model:
        """The model with these terms, and with one more if `tol` needs it."""
        # Plain interpolation needs no network, whose evaluation is most of the work.
        needed = [method.weight or method.moving for method in methods if method.degree]
        if not any(needed) and tol is None:
            self._residuals.skip_network()
        correction = Correction(
            np.array([method.weight for method in methods], np.float32),
            tuple(plan.build() for plan in plans),
            tuple(map(tuple, methods)),
            tuple(expected.tolist()),
            optimism,
            len(self._data),
        )
        model = self._with(correction)
        if tol is not None:
            pins = pinned(model, self._residuals, self._data, tol)
            model = self._with(replace(correction, terms=(*correction.terms, *pins)))
            check_tolerance(model, self._data, tol)
        return model

    def _with(self, correction: Correction) -> Model:
        if not correction.terms:
            return self._model
        terms = replace(self._terms, correction=correction)
        return replace(self._model, terms=terms, accuracy=None)

    @cached_property
    def family(self) -> Family:
        """The residuals of a family, run by run."""
        return Family(self._residuals)

    @cached_property
    def _transport(self) -> Transport | None:
        """The transport along the flow; None if a table of all frames would be too large."""
        frames, _, fields = self._residuals.shape
        fits = 4 * frames * self._residuals.nodes.mesh.rows * fields <= self._most_bytes
        return Transport(self._residuals) if fits else None


def _thinned(data: Snapshots) -> Snapshots:
    """`data`, or if it is large, a sample of each frame's cells."""
    count = _MOST_MEASURED_CELLS // len(data) + 1
    if len(data.frame(0).points) <= count:
        return data

    def drawn(points: np.ndarray, _: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(len(points)), stratified(np.ones(len(points)), count)[0])

    return data.where(drawn)


def _clear_gains(estimates: dict[Method, Float[np.ndarray, " C"]]) -> MethodErrors:
    """Estimates are rough, so a method counts only where it clearly beats the simpler ones."""
    alone = estimates[Method()]
    fixed = np.min([error for method, error in estimates.items() if not method.moving], axis=0)
    errors = {Method(): alone[None]}
    for method, error in estimates.items():
        if method.degree:
            clear = error < (1 - _LEAST_GAIN) * (fixed if method.moving else alone)
            errors[method] = np.where(clear, error, np.inf)[None]
    return errors


def _with_unit_weight(errors: MethodErrors) -> MethodErrors:
    """The errors of the methods in which the network has weight 1."""
    return {method: error for method, error in errors.items() if method.weight == 1}


def _cross_validated(errors: MethodErrors) -> tuple[MethodErrors, tuple[float, ...]]:
    """Cross-validate the choice of method: score each trial with the best method of the others.

    Returns:
        The errors. In a field where choosing does worse than the network alone, or than linear
        interpolation, all methods but those two get an infinite error.
        The optimism of each field: the cross-validated error divided by the best method's error.
    """
    table = np.array(list(errors.values()))
    totals = table.sum(axis=1, keepdims=True)
    if table.shape[1] < 2:
        return errors, (1.0,) * table.shape[2]
    chosen = (totals - table).argmin(axis=0)
    crossed = np.take_along_axis(table, chosen[None], axis=0)[0].sum(axis=0)
    plain = [method for method in (Method(), Method(0.0, 1)) if method in errors]
    helps = crossed <= np.min([errors[method].sum(axis=0) for method in plain], axis=0)
    optimism = np.where(helps, np.maximum(crossed / (totals.min(axis=(0, 1)) + TINY), 1), 1)
    kept = {m: np.where(helps | (m in plain), error, np.inf) for m, error in errors.items()}
    return kept, tuple(optimism.tolist())
