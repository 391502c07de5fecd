"""The map of named columns between the user's units and scaled ones."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike, DTypeLike

from lrnr_jax.common.arrays import SameKind, is_traced, memory_blocks, namespace
from lrnr_jax.common.notices import warn


@dataclass(frozen=True)
class Affine:
    """For each named column, value = centre + scale × scaled. A constant column has scale 0.

    For the columns that `logs` marks, the left side is the logarithm of the value.
    """

    names: tuple[str, ...]
    centre: tuple[float, ...]
    scale: tuple[float, ...]
    logs: tuple[bool, ...] = ()

    @classmethod
    def of(cls, names: Iterable[str], centre: Iterable[float], scale: Iterable[float]) -> "Affine":
        """Build the map from sequences of any type."""
        return cls(tuple(names), tuple(map(float, centre)), tuple(map(float, scale)))

    @classmethod
    def spanning(
        cls, names: Iterable[str], lower: ArrayLike, upper: ArrayLike, logs: tuple[bool, ...] = ()
    ) -> "Affine":
        """The map that takes the box from `lower` to `upper` onto [-1, 1]."""
        lower, upper = (logarithms(np.asarray(ends, float), logs) for ends in (lower, upper))
        half = (upper - lower) / 2
        return replace(cls.of(names, lower + half, half), logs=logs)

    @property
    def bounds(self) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
        """The values at scaled -1 and 1."""
        ones = np.ones(len(self.names))
        return self.from_scaled(-ones), self.from_scaled(ones)

    @property
    def unit(self) -> Float[np.ndarray, " k"]:
        """What `to_scaled` divides by: the scale, or 1 for a constant column."""
        return np.array([scale or 1.0 for scale in self.scale])

    def outside(self, values: np.ndarray, slack: float = 0.0) -> list[int]:
        """The columns of (N, k) values that exceed `bounds` by more than `slack` times the span."""
        rounding = 4 * np.spacing(np.abs(self.centre).astype(np.result_type(values, np.float32)))
        reach = np.multiply(self.scale, 1 + 2 * slack + 1e-6) + rounding
        return np.flatnonzero(
            (abs(self._logged(values) - self.centre) > reach).any(axis=0)
        ).tolist()

    def warn_outside(self, values: np.ndarray, slack: float = 0.0) -> None:
        """Warn of each column that is `outside`."""
        for i in self.outside(values, slack):
            lower, upper = self.bounds
            warn(
                f"{self.names[i]!r} lies outside the fitted range, {lower[i]:.12g} to "
                f"{upper[i]:.12g}; the model extrapolates there, and is not to be trusted"
            )

    def to_scaled(self, values: SameKind, dtype: DTypeLike = np.float32) -> SameKind:
        """Scale (..., k) values. Concrete values are scaled on the host, in float64."""
        if is_traced(values):
            return self._traced_to_scaled(logarithms(jnp.asarray(values), self.logs), dtype)  # type: ignore[return-value]
        concrete = self._logged(np.asarray(values))
        centre, unit = np.array(self.centre), self.unit
        scaled = np.empty(concrete.shape, dtype)
        for rows in memory_blocks(len(concrete), len(unit)):
            scaled[rows] = (concrete[rows] - centre) / unit
        return scaled  # type: ignore[return-value]

    def from_scaled(self, scaled: SameKind) -> SameKind:
        """The inverse of `to_scaled`: NumPy arrays in float64, JAX arrays in their own type."""
        if isinstance(scaled, np.ndarray):
            return exponentials(scaled * np.array(self.scale) + np.array(self.centre), self.logs)
        scale = jnp.array(self.scale, scaled.dtype, ndmin=scaled.ndim)
        centre = jnp.array(self.centre, scaled.dtype, ndmin=scaled.ndim)
        return exponentials(scaled * scale + centre, self.logs)

    def _logged(self, values: np.ndarray) -> np.ndarray:
        for column in np.flatnonzero(self.logs):
            if (least := values[..., column].min(initial=1)) <= 0:
                raise ValueError(
                    f"{self.names[column]!r} is on a log scale and must be positive, but is "
                    f"{least:g}; to allow that, fit with `log` set to false"
                )
        return logarithms(values.astype(float), self.logs) if any(self.logs) else values

    def _traced_to_scaled(self, values: jax.Array, dtype: DTypeLike) -> jax.Array:
        wide = values.dtype if values.dtype == np.float64 else np.dtype(dtype)
        values = values.astype(wide)

        def row(numbers: np.ndarray) -> jax.Array:
            return jnp.array(numbers, wide, ndmin=values.ndim)

        # The centre is subtracted in two parts, so that rounding it does not shift the values.
        centre = np.array(self.centre)
        leading = centre.astype(wide)
        shifted = jax.lax.optimization_barrier(values - row(leading)) - row(centre - leading)
        return (shifted / row(self.unit)).astype(dtype)


def logarithms(values: SameKind, columns: tuple[bool, ...]) -> SameKind:
    """(..., k) values with the logarithm taken of the marked columns."""
    return _in_columns(namespace(values).log, values, columns)


def exponentials(values: SameKind, columns: tuple[bool, ...]) -> SameKind:
    """The inverse of `logarithms`."""
    return _in_columns(namespace(values).exp, values, columns)


def _in_columns(function: Callable, values: SameKind, columns: tuple[bool, ...]) -> SameKind:
    if not any(columns):
        return values
    xp, marked = namespace(values), np.array(columns, ndmin=values.ndim)
    # The other columns must not reach the function, where they could make a gradient NaN.
    return xp.where(marked, function(xp.where(marked, values, 1)), values)
