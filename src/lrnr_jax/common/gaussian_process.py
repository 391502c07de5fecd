"""A Gaussian process over the parameters of a family, with one kernel for all cells and times.

The prediction at μ is a weighted sum of the runs, Σᵢ wᵢ(μ) uᵢ, with

    w(μ) = kernel(μ) @ matrix + mean.

The error of predicting each run from the others is a fixed combination of the runs (Dubrule's
formula). Its size needs only their Gram matrix, so that matrix is enough to choose the kernel.
"""

from dataclasses import dataclass
from itertools import product
from typing import Literal

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arrays import HostOrDevice, namespace, or_one

Kernel = Literal["gaussian", "matern"]
KERNELS: tuple[Kernel, ...] = ("gaussian", "matern")

# The search's range of length scales, as multiples of each parameter's range.
_LENGTH_RANGE = (0.02, 50.0)
# Rounding errors in the weights grow as 1 / nugget. This lower bound suits float64.
_LEAST_NUGGET = 1e-10


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """What `fit_process` returns.

    With r² = Σₖ ((μₖ − designₖ) / length_scalesₖ)², the "gaussian" kernel is exp(−r²/2), and the
    "matern" kernel is (1 + √5 r + 5r²/3) exp(−√5 r).

    Attributes:
        design: The parameters of the runs.
        kind: Which of the two kernels it uses.
        length_scales: One per parameter, in the units of `design`.
        nugget: What is added to the diagonal of the kernel matrix, whose entries there are 1.
        matrix: Turns a row of the kernel into weights.
        mean: The weight of each run in the constant mean. All are zero if the mean is zero.
    """

    design: Float[np.ndarray, "R k"]
    kind: Kernel
    length_scales: Float[np.ndarray, " k"]
    nugget: float
    matrix: Float[np.ndarray, "R R"]
    mean: Float[np.ndarray, " R"]

    @classmethod
    def of(
        cls,
        design: Float[np.ndarray, "R k"],
        kind: Kernel,
        length_scales: Float[np.ndarray, " k"],
        nugget: float,
        *,
        constant_mean: bool = True,
    ) -> "GaussianProcess":
        """The process with a given kernel. Use it to add or remove runs without a new search."""
        values, vectors = np.linalg.eigh(kernel_values(kind, design, design, length_scales))
        matrix = (vectors / (np.maximum(values, 0) + nugget)) @ vectors.T
        if not constant_mean:
            return cls(design, kind, length_scales, nugget, matrix, np.zeros(len(design)))
        sums = matrix.sum(axis=0)
        mean = sums / sums.sum()
        matrix -= np.outer(sums, mean)
        return cls(design, kind, length_scales, nugget, matrix, mean)

    def kernel(self, parameters: Float[np.ndarray, "*Q k"]) -> Float[np.ndarray, "*Q R"]:
        """The correlation of each query with each run."""
        return kernel_values(self.kind, parameters, self.design, self.length_scales)

    def weights(self, parameters: Float[np.ndarray, "*Q k"]) -> Float[np.ndarray, "*Q R"]:
        """The weight of each run in the prediction at each query."""
        return self.kernel(parameters) @ self.matrix + self.mean

    @property
    def leave_one_out(self) -> Float[np.ndarray, "R R"]:
        """Row i holds the weights that predict run i from the others. The diagonal is zero."""
        return np.eye(len(self.matrix)) - self.matrix / np.diag(self.matrix)[:, None]

    def squared_errors(self, gram: Float[np.ndarray, "R R"]) -> Float[np.ndarray, " R"]:
        """The squared norm of each run's leave-one-out error, given the runs' inner products."""
        misses = self.matrix / np.diag(self.matrix)[:, None]
        return np.maximum(((misses @ gram) * misses).sum(axis=1), 0)


def fit_process(
    design: Float[np.ndarray, "R k"],
    gram: Float[np.ndarray, "R R"],
    *,
    constant_mean: bool = True,
    kernels: tuple[Kernel, ...] = KERNELS,
) -> GaussianProcess:
    """Choose the kernel, length scales and nugget with the least squared leave-one-out error.

    Args:
        design: The parameters of two or more runs, in any units.
        gram: The inner products of the runs. With a constant mean, first subtract one run from all
            of them, so that a large offset does not use up the digits.
        constant_mean: Whether to estimate a mean. Without one, predictions fall to zero far from
            the runs, as suits a residual.
        kernels: The kernels to choose from.

    >>> design = np.linspace(0, 1, 9)[:, None]
    >>> runs = np.sin(3 * design + np.arange(5))
    >>> weights = fit_process(design, runs @ runs.T).weights(np.array([0.3]))
    >>> np.allclose(weights @ runs, np.sin(0.9 + np.arange(5)), atol=1e-4)
    True
    """
    from scipy.optimize import minimize

    if len(design) < 2:
        raise ValueError(f"a Gaussian process needs two or more runs, but has {len(design)}")
    design = np.asarray(design, float)
    ranges = or_one(np.ptp(design, axis=0))
    runs = _square_root(np.asarray(gram, float), constant_mean)

    def process(logs: np.ndarray, kind: Kernel) -> GaussianProcess:
        lengths, nugget = ranges * np.exp(logs[:-1]), float(np.exp(logs[-1]))
        return GaussianProcess.of(design, kind, lengths, nugget, constant_mean=constant_mean)

    def loss(logs: np.ndarray, kind: Kernel) -> tuple[float, np.ndarray]:
        return _log_error_and_gradient(process(logs, kind), runs)

    # The error has local minima, so each descent starts from the best point of a coarse scan.
    bounds = np.log([*[_LENGTH_RANGE] * len(ranges), (_LEAST_NUGGET, 1.0)])
    (shortest, longest), (least, most) = bounds[0], bounds[-1]
    scan = product(np.linspace(shortest, longest, 9)[1:-1], np.linspace(least, most, 4)[:-1])
    starts = [np.append(np.full(len(ranges), length), nugget) for length, nugget in scan]
    found = []
    for kind in kernels:
        start = starts[int(np.argmin([loss(logs, kind)[0] for logs in starts]))]
        best = minimize(loss, start, args=(kind,), jac=True, bounds=bounds, tol=1e-4)
        found.append((best.fun, process(best.x, kind)))
    return min(found, key=lambda pair: pair[0])[1]


def kernel_values(
    kind: Kernel,
    queries: Float[np.ndarray, "*Q k"],
    centres: Float[np.ndarray, "R k"],
    length_scales: Float[np.ndarray, " k"],
) -> Float[np.ndarray, "*Q R"]:
    """The correlation of each query with each centre."""
    squared = _squared_offsets(queries, centres, length_scales).sum(axis=-1)
    return np.asarray(kernel_and_slope(kind, squared)[0])


def _squared_offsets(
    queries: Float[np.ndarray, "*Q k"],
    design: Float[np.ndarray, "R k"],
    length_scales: Float[np.ndarray, " k"],
) -> Float[np.ndarray, "*Q R k"]:
    return ((queries[..., None, :] - design) / length_scales) ** 2


def kernel_and_slope(kind: str, squared: HostOrDevice) -> tuple[HostOrDevice, HostOrDevice]:
    """The kernel as a function of r², and its derivative with respect to r²."""
    xp = namespace(squared)
    if kind == "gaussian":
        value = xp.exp(-squared / 2)
        return value, -value / 2
    # The small number keeps the derivative of the square root finite at r = 0.
    r = xp.sqrt(5 * squared + 1e-20)
    return (1 + r + r**2 / 3) * xp.exp(-r), -5 / 6 * (1 + r) * xp.exp(-r)


def _square_root(gram: Float[np.ndarray, "R R"], centred: bool) -> Float[np.ndarray, "R R"]:
    """Vectors of length R with the runs' inner products, scaled so that their squares sum to 1."""
    if centred:
        gram = gram - gram.mean(axis=0)
        gram = gram - gram.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(gram)
    values = np.maximum(values, 0)
    return vectors * np.sqrt(values / (values.sum() or 1.0))


def _log_error_and_gradient(
    process: GaussianProcess, runs: Float[np.ndarray, "R R"]
) -> tuple[float, np.ndarray]:
    """The log of the squared leave-one-out error, and its gradient in log lengths and nugget."""
    matrix = process.matrix
    diagonal = np.diag(matrix)[:, None]
    solved = matrix @ runs
    errors = solved / diagonal
    squares = (errors**2).sum(axis=1, keepdims=True)
    total = squares.sum() + np.finfo(float).eps
    # A change dK of the kernel matrix changes `matrix` by −matrix dK matrix.
    by_entry = 2 * matrix @ (squares / diagonal * matrix - (errors / diagonal) @ solved.T)
    offsets = _squared_offsets(process.design, process.design, process.length_scales)
    _, slope = kernel_and_slope(process.kind, offsets.sum(axis=-1))
    by_length = -2 * np.tensordot(by_entry * slope, offsets, 2)
    return float(np.log(total)), np.append(by_length, process.nugget * np.trace(by_entry)) / total
