"""`Units` from the scaling that a user states for a network of their own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.common.affine import Affine
from lrnr_jax.core.network import Network
from lrnr_jax.data.snapshots import axis_names
from lrnr_jax.data.validation import names_for, real_array
from lrnr_jax.model.units import Units


class Ranges(NamedTuple):
    """The (lower, upper) pairs that were mapped to -1 and 1."""

    time: ArrayLike
    parameters: ArrayLike
    points: ArrayLike


def stated_units(
    network: Network,
    ranges: Ranges,
    mean: ArrayLike,
    deviation: ArrayLike,
    fields: Sequence[str] | None,
    axes: Sequence[str] | None,
    parameter_names: Sequence[str] | None,
) -> Units:
    """The arguments of `Model.from_network`, checked against the network's sizes."""
    d = len(network.periods) or len(network.factors[0].V)
    count = len(network.factors[-1].U)
    # The hypernetwork's first matrix has a row for time, each parameter or amplitude, and the bias.
    k = len(network.dense()[0][0]) - 2 - network.amplitude_count
    mu_names = names_for(parameter_names, [f"mu{i}" for i in range(k)], "parameter_names")
    values = Affine.of(
        names_for(fields, [f"q{i}" for i in range(count)], "fields"),
        _filled(mean, (count,), "mean"),
        _filled(deviation, (count,), "deviation"),
    )
    return Units(
        _spanning(("t",), ranges.time, "time_range"),
        _spanning(mu_names, ranges.parameters, "parameter_ranges"),
        _spanning(axis_names(axes, d), ranges.points, "domain"),
        values,
    )


def _spanning(names: Sequence[str], ranges: ArrayLike, name: str) -> Affine:
    lower, upper = _filled(ranges, (len(names), 2), name).T
    if (lower >= upper).any():
        raise ValueError(f"{name} must give each lower end before its upper one, but is {ranges!r}")
    return Affine.spanning(names, lower, upper)


def _filled(given: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = real_array(given, name)
    if array.shape not in (shape, shape[1:]) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite and of shape {shape}, but is {array.tolist()}")
    return np.broadcast_to(array, shape)
