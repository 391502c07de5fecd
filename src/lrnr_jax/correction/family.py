"""The correction of a family: a Gaussian process over the runs, and a spline in time."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
from jaxtyping import Float
from scipy.linalg import lstsq

from lrnr_jax.common.arguments import evenly
from lrnr_jax.common.arrays import spread
from lrnr_jax.common.gaussian_process import GaussianProcess, fit_process, kernel_values
from lrnr_jax.correction.decomposition import RESOLUTION, leading_vectors, rounded, rounding_step
from lrnr_jax.correction.in_time import Method, spline_through, spline_weights, stable_degree
from lrnr_jax.correction.one_run import TermPlan
from lrnr_jax.correction.residuals import NodeSample, Residuals
from lrnr_jax.correction.scoring import WEIGHTS, MethodErrors, estimated
from lrnr_jax.model.amplitudes import AcrossRuns
from lrnr_jax.model.terms import Modes

# Leave-one-out errors of a Gaussian process need at least this many runs.
LEAST_RUNS = 3
# The stored process may differ from the exact one by this fraction of the expected error.
_MOST_DEVIATION = 0.1
# The numbers of extra kernels that `_for_float32` tries in order to meet `_MOST_DEVIATION`.
_EXTRA_KERNELS = (0, 64, 256, 1024)
# The error in time is estimated on this many runs, and this many frames of each.
_TIMED_RUNS = 4
_TIMED_FRAMES = 6


class Family:
    """A family's residuals, at times that all its runs share.

    Runs with other times are interpolated to the shared ones. Outside its own time span a run has
    a zero residual. If any run has such times, the network's weight must be 1.

    Attributes:
        weights: The weights that the network may have.
    """

    def __init__(self, residuals: Residuals) -> None:
        self._residuals = residuals
        inputs, runs = residuals.inputs, residuals.runs
        self._design = inputs[[run[0] for run in runs], 1:]
        own_times = [inputs[run, 0] for run in runs]
        self._times, self._resampling = own_times[0], None
        self.weights: tuple[float, ...] = WEIGHTS
        if not all(np.array_equal(times, self._times) for times in own_times):
            step = np.median(np.concatenate([np.diff(times) for times in own_times] + [[np.inf]]))
            first, last = inputs[:, 0].min(), inputs[:, 0].max()
            self._times = np.linspace(first, last, max(round((last - first) / step), 1) + 1)
            within = [
                (t[0] - 1e-9 <= self._times) & (self._times <= t[-1] + 1e-9) for t in own_times
            ]
            self._resampling = [
                spline_weights(times, stable_degree(times, 3), self._times) * inside[:, None]
                for times, inside in zip(own_times, within, strict=True)
            ]
            self.weights = WEIGHTS if np.all(within) else (1.0,)
        self._volumes = residuals.sample.weights.mean(axis=0)
        self._process = cache(self._new_process)

    def errors(self, validation: NodeSample | None) -> MethodErrors:
        """Each method's error at the frames: on each validation run, or else by leave-one-out."""
        sample = self._residuals.sample
        if validation is None:
            errors = {Method(): sample.sizes(sample.missed).mean(axis=0, keepdims=True)}
            for weight in self.weights:
                misses = self._process(weight).leave_one_out - np.eye(len(self._design))
                found = np.tensordot(misses, self._by_run(weight, sample.data, sample.missed), 1)
                errors[Method(weight, 1)] = self._volumes[None] @ abs(found).mean(axis=(0, 1))
            straying = self._error_between_runs(errors[Method(0, 1)]) if 0 in self.weights else 0
            return {m: np.hypot(error, m.weight * straying) for m, error in errors.items()}
        rows, run_of = np.unique(validation.inputs[:, 1:], axis=0, return_inverse=True)
        in_time = spline_weights(
            self._times, stable_degree(self._times, 3), validation.inputs[:, 0]
        )
        misses = {Method(): validation.missed}
        for weight in self.weights:
            values = self._by_run(weight, sample.data, sample.missed)
            runs = np.tensordot(self._process(weight).weights(rows), values, 1)
            pairs = zip(in_time, run_of, strict=True)
            found = np.array([np.tensordot(row, runs[run], 1) for row, run in pairs])
            misses[Method(weight, 1)] = weight * validation.missed - found
            misses[Method(weight, 1)] += (1 - weight) * validation.data
        means = (run_of == np.arange(len(rows))[:, None]) / np.bincount(run_of)[:, None]
        return {method: means @ validation.sizes(found) for method, found in misses.items()}

    def between_frames(self, at_frames: MethodErrors) -> MethodErrors:
        """Errors by degree in time: the geometric mean of the errors at and between frames."""
        residuals = self._residuals
        runs = [residuals.runs[i] for i in evenly(len(residuals.runs), _TIMED_RUNS)]
        each = [estimated(residuals.sample.frames(r), residuals, None, _TIMED_FRAMES) for r in runs]
        plain = [m for m in each[0] if m.degree and m == Method(m.weight, m.degree)]
        shared = [m for m in plain if m.weight in self.weights and all(m in own for own in each)]
        if not shared:
            return at_frames
        errors = {Method(): at_frames[Method()]}
        for method in shared:
            at = at_frames[method._replace(degree=1)]
            errors[method] = np.sqrt(at * np.hypot(at, np.mean([own[method] for own in each], 0)))
        return errors

    def plans(self, methods: list[Method], expected: Float[np.ndarray, " C"]) -> list[TermPlan]:
        """One plan for each method. The modes are the products of a POD over runs and in time."""
        sample, plans = self._residuals.sample, []
        for method in sorted({method for method in methods if method.degree}):
            fields = [c for c, own in enumerate(methods) if own == method]
            values = self._by_run(
                method.weight, sample.data[..., fields], sample.missed[..., fields]
            )
            # Runs at the edge of the design dominate the mean error, so truncate by the best run's.
            misses = self._process(method.weight).leave_one_out - np.eye(len(values))
            by_run = (
                abs(np.tensordot(misses, values, 1)).mean(axis=1).swapaxes(1, 2) @ self._volumes
            )
            least = np.minimum(expected[fields], by_run.min(axis=0))
            over_runs, in_time = (
                leading_vectors(table, self._volumes, least)
                for table in (values, values.swapaxes(0, 1))
            )
            count = over_runs.shape[1] * in_time.shape[1]
            build = partial(self._term, method, fields, over_runs, in_time, least)
            plans.append(
                TermPlan(fields, 4 * self._residuals.shape[1] * count * len(fields), build)
            )
        return plans

    def _term(
        self,
        method: Method,
        fields: list[int],
        over_runs: Float[np.ndarray, "R J"],
        in_time: Float[np.ndarray, "T K"],
        expected: Float[np.ndarray, " c"],
    ) -> Modes:
        residuals = self._residuals
        unit = residuals.model.units.values.unit[fields]
        count = over_runs.shape[1] * in_time.shape[1]
        modes = np.empty((residuals.shape[1], count, len(fields)), np.float32)
        for block in residuals.blocks():
            data, missed, _ = residuals.block(block)
            values = self._by_run(method.weight, data[..., fields], missed[..., fields])
            exact = np.einsum("rj,tk,rtnc->njkc", over_runs, in_time, values, optimize=True)
            exact = exact.reshape(len(exact), count, len(fields))
            modes[block] = rounded(exact, rounding_step(expected)) * unit
        process = self._process(method.weight)
        amplitudes = AcrossRuns(
            process.design,
            process.length_scales,
            process.matrix @ over_runs,
            process.mean @ over_runs,
            spline_through(self._times, in_time, method.degree),
            process.kind,
        )
        by_run = modes.reshape(len(modes), over_runs.shape[1], -1, len(fields))[residuals.sampled]
        relative = by_run / (np.maximum(expected, RESOLUTION) * unit)
        sizes = np.sqrt((relative**2).mean(axis=(0, 3)).sum(axis=1) / len(in_time))
        return Modes(_for_float32(amplitudes, process, sizes), modes, tuple(fields))

    def _by_run(
        self, weight: float, data: Float[np.ndarray, "F n c"], missed: Float[np.ndarray, "F n c"]
    ) -> Float[np.ndarray, "R T n c"]:
        """The data minus `weight` times the network, for each run at the shared times."""
        values = weight * missed + (1 - weight) * data
        if self._resampling is None:
            return values[np.array(self._residuals.runs)]
        pairs = zip(self._resampling, self._residuals.runs, strict=True)
        return np.stack([np.tensordot(matrix, values[run], 1) for matrix, run in pairs])

    def _new_process(self, weight: float) -> GaussianProcess:
        sample = self._residuals.sample
        values = self._by_run(weight, sample.data, sample.missed)
        values = ((values - values[0]) * np.sqrt(self._volumes)[:, None]).reshape(len(values), -1)
        return fit_process(self._design, values @ values.T)

    def _error_between_runs(
        self, process_error: Float[np.ndarray, "1 C"]
    ) -> Float[np.ndarray, "1 C"]:
        """The network's error between runs: its distance from its interpolant, minus the data's."""
        residuals, design = self._residuals, self._design
        distances = np.linalg.norm(design[:, None] - design, axis=2)
        between = (design + design[np.argsort(distances, axis=1)[:, 1]]) / 2
        between = between[evenly(len(between), 2 * _TIMED_RUNS)]
        frames = evenly(len(self._times), _TIMED_FRAMES)
        network = residuals.sample.data - residuals.sample.missed
        own = self._by_run(0.0, network, network)[:, frames]
        expected = np.tensordot(self._process(0.0).weights(between), own, 1)
        x = residuals.x[residuals.sampled]
        found = [
            [residuals.network(np.append(t, mu), x) for t in self._times[frames]] for mu in between
        ]
        return np.maximum(
            self._volumes @ abs(found - expected).mean(axis=(0, 1)) - process_error, 0
        )


def _for_float32(
    exact: AcrossRuns, process: GaussianProcess, sizes: Float[np.ndarray, " J"]
) -> AcrossRuns:
    """The same functions of the parameters, in a form that float32 can evaluate.

    On a smooth family the kernel is nearly flat, so its weights are huge and cancel. The rounding
    error can then be a hundred times the process's own error. More and narrower kernels, some of
    them outside the runs, reproduce the functions with small weights. The `sizes` give the effect
    of each function on the fields, as a multiple of their expected error.
    """
    runs = process.design
    middle, half = (runs.max(axis=0) + runs.min(axis=0)) / 2, np.ptp(runs, axis=0) / 2

    def around(count: int, reach: np.ndarray, skip: int = 1) -> np.ndarray:
        return np.vstack([runs, middle + reach * spread(count, len(half), skip=skip)])

    def forms() -> Iterator[AcrossRuns]:
        yield exact
        for extra in _EXTRA_KERNELS:
            narrow = (half > 0) & (extra > 0)
            # In more dimensions the same number of kernels must be wider to overlap.
            widest = np.where(narrow, half * np.sqrt(narrow.sum()), np.inf)
            lengths = np.minimum(process.length_scales, widest)
            centres = around(extra, half + narrow * lengths)
            samples = around(4 * len(centres), 1.1 * half)
            matrix = kernel_values(process.kind, samples, centres, lengths)
            # This penalty on the weights is the square of the rounding error that they cause.
            penalty = np.diag(np.linalg.norm(matrix, axis=0)) * np.finfo(np.float32).epsneg
            wanted = np.pad(process.kernel(samples) @ exact.weights, ((0, len(centres)), (0, 0)))
            weights = lstsq(np.vstack([matrix, penalty]), wanted, lapack_driver="gelsy")[0]
            yield replace(exact, design=centres, length_scales=lengths, weights=weights)

    trials = around(256, half, skip=2**14).astype(np.float32)
    truth, tried = exact.of_parameters(trials.astype(float)), []
    for form in forms():
        misses = (form.of_parameters(trials) - truth) * sizes
        tried.append((np.linalg.norm(misses) / np.sqrt(len(trials)), form))
        if tried[-1][0] <= _MOST_DEVIATION:
            break
    least = min(error for error, _ in tried)
    return next(form for error, form in tried if error <= max(2 * least, _MOST_DEVIATION))
