"""A family's fields at some points, as a function of the unknowns, in scaled units."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lrnr_jax.model.model import Model
from lrnr_jax.model.units import Units
from lrnr_jax.reduction.fast.evaluator import FastLRNR
from lrnr_jax.reduction.fast.series import Sites

START = "start time"

# The most pairs of an input and a point in one call. More would only spill out of the cache.
_PAIRS_AT_ONCE = 2**12
_FEWEST_ROWS = 16


@dataclass(frozen=True, eq=False)
class Response:
    """The unknowns are the physical parameters, and then the start time if that is not known.

    Attributes:
        sites: The model at the points.
        units: The model's.
        start: The earliest and the latest time, on the readings' clock, at which the model's
            first frame may fall; None if the two clocks are the same.
    """

    sites: Sites
    units: Units
    start: tuple[float, float] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the unknowns."""
        return self.units.parameters.names + (START,) * (self.start is not None)

    @cached_property
    def free(self) -> Float[np.ndarray, " u"]:
        """1 for each unknown, but 0 for one whose range is a single value."""
        ends = self.from_scaled(np.outer([-1.0, 1.0], np.ones(len(self.names))))
        return np.less(*ends).astype(float)

    @cached_property
    def to_inputs(self) -> Float[np.ndarray, "k u"]:
        """The derivative of the model's inputs (t, μ) with respect to the unknowns."""
        matrix = np.eye(1 + len(self.units.parameters.names), len(self.names), k=-1)
        if self.start is not None:
            matrix[0, -1] = -np.ptp(self._delays) / 2
        return matrix

    def from_scaled(self, unknowns: Float[np.ndarray, "S u"]) -> Float[np.ndarray, "S u"]:
        """Rows of unknowns in the user's units."""
        if self.start is None:
            return self.units.parameters.from_scaled(unknowns)
        starts = np.mean(self.start) + np.ptp(self.start) / 2 * unknowns[:, -1:]
        return np.hstack([self.units.parameters.from_scaled(unknowns[:, :-1]), starts])

    def inputs(
        self, t: Float[np.ndarray, " T"], unknowns: Float[np.ndarray, "S u"]
    ) -> Float[np.ndarray, "S T k"]:
        """The model's inputs at scaled times of the readings' clock, for S rows of unknowns."""
        inputs = np.repeat((unknowns @ self.to_inputs.T)[:, None], len(t), axis=1)
        inputs[..., 0] += t
        if self.start is not None:
            # Until the start nothing moves, and a trial start must not make the model extrapolate.
            inputs[..., 0] = np.clip(inputs[..., 0] - self._delays.mean(), -1, 1)
        return inputs

    def values(
        self, t: Float[np.ndarray, " T"], unknowns: Float[np.ndarray, "S u"]
    ) -> Float[np.ndarray, "S T P C"]:
        """The fields at those `inputs`."""
        return values_at(self.sites, self.inputs(t, unknowns))

    def linearised(
        self, t: Float[np.ndarray, " T"], unknowns: Float[np.ndarray, "S u"]
    ) -> tuple[Float[np.ndarray, "S T P C"], Float[np.ndarray, "S T P C u"]]:
        """`values`, and their derivatives with respect to each row's own unknowns."""
        inputs = self.inputs(t, unknowns)
        directions = self.to_inputs.astype(self.sites.x.dtype)
        parts = [_linearised(self.sites, rows, directions) for rows in _blocks(self.sites, inputs)]
        values = _joined([part[1] for part in parts], inputs)
        slopes = _joined([part[0] for part in parts], inputs)
        if self.start is not None:
            slopes[abs(inputs[..., 0]) == 1, ..., -1] = 0
        return values, slopes

    @cached_property
    def _delays(self) -> Float[np.ndarray, " 2"]:
        """The scaled time from the model's first frame to the earliest and the latest start."""
        assert self.start is not None
        return self.units.time.to_scaled(np.reshape(self.start, (2, 1)), float)[:, 0] + 1


def check_family(model: object, name: str) -> None:
    """Refuse anything but a model or FastLRNR of a family."""
    if not isinstance(model, Model | FastLRNR):
        raise ValueError(f"{name} must be a Model or a FastLRNR, not {type(model).__name__}")
    if not model.parameter_names:
        raise ValueError(
            f"{name} is of one run and has no parameters; fit a family made by Snapshots.from_runs"
        )


def values_at(sites: Sites, inputs: Float[np.ndarray, "S T k"]) -> Float[np.ndarray, "S T P C"]:
    """`sites` at any number of inputs, in float64."""
    return _joined([_values(sites, rows) for rows in _blocks(sites, inputs)], inputs)


def _blocks(sites: Sites, inputs: Float[np.ndarray, "S T k"]) -> Iterator[np.ndarray]:
    """The rows of `inputs` in padded blocks of a few sizes, so that a record can grow.

    Each new size would compile again. Sizes of 2ⁿ and 1.5 × 2ⁿ waste at most a third.
    """
    rows = inputs.reshape(-1, inputs.shape[-1]).astype(sites.x.dtype)
    most = max(_PAIRS_AT_ONCE // sites.count, 1)
    size = max(2 ** (len(rows) - 1).bit_length(), _FEWEST_ROWS)
    if size > most:
        size = 2 ** (most.bit_length() - 1)
    elif 4 * len(rows) <= 3 * size:
        size = 3 * size // 4
    padded = np.zeros((len(rows) + -len(rows) % size, rows.shape[1]), rows.dtype)
    padded[: len(rows)] = rows
    yield from padded.reshape(-1, size, rows.shape[1])


def _joined(parts: list[Array], inputs: Float[np.ndarray, "S T k"]) -> np.ndarray:
    """The results of `_blocks` without their padding, in the shape of `inputs`."""
    count, times, _ = inputs.shape
    joined = np.concatenate(parts, dtype=float)[: count * times]
    return joined.reshape(count, times, *joined.shape[1:])


@jax.jit
def _values(sites: Sites, inputs: Float[Array, "R k"]) -> Float[Array, "R P C"]:
    return sites(inputs)


@jax.jit
def _linearised(
    sites: Sites, inputs: Float[Array, "R k"], directions: Float[Array, "k u"]
) -> tuple[Float[Array, "R P C u"], Float[Array, "R P C"]]:
    def along(direction: Array) -> tuple[Array, Array]:
        # Rows are independent, so a tangent that all share gives each its own derivative.
        values, slopes = jax.jvp(sites, (inputs,), (jnp.broadcast_to(direction, inputs.shape),))
        return slopes, values

    return jax.vmap(along, in_axes=1, out_axes=(-1, None))(directions)
