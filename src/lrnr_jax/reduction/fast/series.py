"""The time series of a model at fixed points, with its background, correction and floor."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float

from lrnr_jax.common.arrays import HostOrDevice, namespace
from lrnr_jax.model.amplitudes import Pins, Spline
from lrnr_jax.model.terms import Correction
from lrnr_jax.model.units import Units
from lrnr_jax.reduction.fast.folding import Folded

# Hidden states in a block of times: what a CPU's cache holds, and what keeps an accelerator busy.
_CPU_NUMBERS = 2**17
_ACCELERATOR_NUMBERS = 2**25
# However narrow a network is, its inputs and its hypernetwork take about this much room.
_NARROWEST = 64


class LocalCorrection(NamedTuple):
    """Σ aₖ(t) φₖ at P points, in scaled units. Unlike a model's correction, it is all leaves.

    Attributes:
        share: How much of the network's output each field keeps.
        spline: The arrays of a `Spline`; None if it has no modes.
        pins: Those of `Pins`; None if they have no modes.
        modes: φₖ, with a column for each point and field. It is None once it is multiplied into
            the spline and the pins, which then give the sum itself.
    """

    share: Float[HostOrDevice, " C"]
    spline: tuple[HostOrDevice, HostOrDevice] | None
    pins: tuple[HostOrDevice, HostOrDevice, HostOrDevice] | None
    modes: Float[HostOrDevice, "K columns"] | None

    def __call__(self, inputs: Float[Array, "T k"]) -> Float[Array, "T columns"]:
        parts = []
        if self.spline is not None:
            parts.append(Spline(*self.spline)(inputs[:, 0]))  # type: ignore[arg-type]
        if self.pins is not None:
            parts.append(Pins(*self.pins)(inputs))  # type: ignore[arg-type]
        if self.modes is None:
            return jnp.asarray(sum(parts))
        return jnp.concatenate(parts, axis=1) @ self.modes


def local_correction(
    correction: Correction, modes: Float[HostOrDevice, "K P C"], units: Units
) -> LocalCorrection:
    """`correction` at the points where its modes are `modes`."""
    xp = namespace(modes)
    unit = xp.asarray(units.values.unit, modes.dtype)
    columns = (modes / unit[None, None]).reshape(len(modes), math.prod(modes.shape[1:]))
    spline, pins = correction.spline, correction.pins
    pieces: HostOrDevice = spline.pieces
    values: HostOrDevice = pins.values
    in_time = pieces.shape[2]
    folds = columns.shape[1] <= len(columns)
    if folds:
        with jax.default_matmul_precision("highest"):
            pieces = xp.tensordot(pieces.astype(modes.dtype), columns[:in_time], 1)
            values = xp.matmul(values.astype(modes.dtype), columns[in_time:])
    return LocalCorrection(
        correction.share,
        (spline.knots, pieces) if in_time else None,
        (pins.inputs, pins.reach, values) if len(columns) > in_time else None,
        None if folds else columns,
    )


@struct.dataclass
class Sites:
    """A `Model` or `FastLRNR` at P points. It is a pytree; `sites_of` makes one.

    Its values y are scaled: the fields are `rest` + scale × y.

    Attributes:
        folded: The network.
        x: The first layer's inputs: Q points for each of its G sets of factors.
        background: What does not move.
        correction: What the network missed.
        units: The model's.
    """

    folded: Folded
    x: Float[HostOrDevice, "G n_in Q 1"]
    background: Float[HostOrDevice, "P C"]
    correction: LocalCorrection | None
    units: Units = struct.field(pytree_node=False)

    @property
    def count(self) -> int:
        """P, the number of points."""
        return len(self.background)

    @property
    def rest(self) -> Float[np.ndarray, "P C"]:
        """The fields where y is 0, in float64."""
        return np.asarray(self.background, float) + self.units.values.centre

    def __call__(self, inputs: Float[HostOrDevice, "T k"]) -> Float[Array, "T P C"]:
        """The scaled fields for rows of scaled time and parameters."""
        y = _moving(self, inputs)
        if not any(self.units.nonnegative):
            return y
        values = self.units.values
        zero = -jnp.asarray(self.background, y.dtype) - jnp.array(values.centre, y.dtype, ndmin=2)
        floor = zero / jnp.array(values.unit, y.dtype, ndmin=2)
        return jnp.maximum(y, jnp.where(np.array([self.units.nonnegative]), floor, -jnp.inf)[None])

    def to_scaled(self, values: Float[np.ndarray, "*T P C"]) -> Float[np.ndarray, "*T P C"]:
        """Fields in the user's units as a call gives them, in float64."""
        return (values - self.rest) / self.units.values.unit

    def from_scaled(self, scaled: Float[np.ndarray, "*T P C"]) -> Float[np.ndarray, "*T P C"]:
        """The inverse of `to_scaled`."""
        return self.rest + scaled * np.array(self.units.values.scale)


@jax.jit
def fields_at(sites: Sites, inputs: Float[HostOrDevice, "T k"]) -> Float[Array, "T P C"]:
    """The fields in the user's units."""
    return in_user_units(_moving(sites, inputs), sites.background, sites.units)


def in_user_units(
    y: Float[Array, "T P C"], background: Float[HostOrDevice, "P C"], units: Units
) -> Float[Array, "T P C"]:
    """The background comes last, so that the motion is rounded to its size only once."""
    return units.floored(units.values.from_scaled(y) + jnp.asarray(background, y.dtype)[None])


@jax.jit
def _moving(sites: Sites, inputs: Float[HostOrDevice, "T k"]) -> Float[Array, "T P C"]:
    """The network and the correction, a block of times at once."""

    def block(rows: Array) -> Array:
        shape = (rows.shape[0], *sites.background.shape)
        with jax.default_matmul_precision("highest"):
            y = sites.folded(rows, sites.x).transpose(3, 0, 2, 1).reshape(shape)
            if sites.correction is None:
                return y
            share = jnp.asarray(sites.correction.share, y.dtype)
            return share[None, None] * y + sites.correction(rows).astype(y.dtype).reshape(shape)

    numbers = _CPU_NUMBERS if jax.default_backend() == "cpu" else _ACCELERATOR_NUMBERS
    width = max(sites.folded.width * sites.x.shape[2], _NARROWEST)
    return _in_blocks(block, jnp.asarray(inputs), max(numbers // width, 1))


def _in_blocks(function: Callable[[Array], Array], rows: Array, most: int) -> Array:
    """`function(rows)`, from equal blocks of at most `most` rows."""
    count = rows.shape[0]
    # Under `jax.export` the count may be a symbol.
    if not isinstance(count, int) or count <= most:
        return function(rows)
    blocks = math.ceil(count / most)
    size = math.ceil(count / blocks)
    padded = jnp.pad(rows, ((0, blocks * size - count), (0, 0)))
    # A gradient computes each block again, which is faster than fetching its states from memory.
    results = jax.lax.map(jax.checkpoint(function), padded.reshape(blocks, size, -1))
    return results.reshape(blocks * size, *results.shape[2:])[:count]
