"""What each setting of a `Config` may be, with its limits. It imports no JAX.

The limits lie far above real use: the paper's largest network has width 2000 and rank 190, in
batches of 20,000 cells. Sizes that pass here are still held against the memory by `fit`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from lrnr_jax.common.arguments import as_real, is_whole

_MOST_WIDTH = 65_536
_MOST_RANK = 8192
_MOST_HYPER_WIDTH = 8192
# Compiling takes about a second a layer.
_MOST_DEPTH = 100
_MOST_BATCH_TIMES = 100_000
_MOST_BATCH_POINTS = 10_000_000
# Steps and seeds are int32 on the device.
_INT32 = 2**31 - 1
# Every bin keeps some chance, or its weight would have no bound.
_MOST_IMPORTANCE = 0.95
_ACTIVATIONS = ("tanh", "relu", "gelu", "sine")


class Rule(NamedTuple):
    """What a setting takes: in words, and as a function.

    Attributes:
        wanted: The words.
        plain: Gives the value as plain, hashable Python, or None if it breaks the rule.
        most: The limit, if the setting is a size.
    """

    wanted: str
    plain: Callable[[object], object]
    most: int | None = None


def checked(name: str, value: object) -> object:
    """`value` as plain, hashable Python, or an error that says what the setting `name` takes."""
    rule = _RULES[name]
    try:
        plain = rule.plain(value)
    except OverflowError:  # It is an integer beyond every float.
        plain = None
    if plain is None:
        fix = f"; lower `{name}`" if rule.most and largest(value) > rule.most else ""
        raise ValueError(f"{name} must be {rule.wanted}, but is {value!r:.200}{fix}")
    return plain


def largest(value: object) -> float:
    """The largest number in a value that may be nested lists, as ranks are."""
    if isinstance(value, list | tuple):
        return max(map(largest, value), default=0)
    return value if isinstance(value, int) else as_real(value)


def _whole(least: int, most: int) -> Rule:
    def plain(value: object) -> int | None:
        return int(as_real(value)) if is_whole(value, least, most) else None

    return Rule(f"a whole number from {least} to {most}", plain, most)


def _real(wanted: str, holds: Callable[[float], bool]) -> Rule:
    return Rule(wanted, lambda value: as_real(value) if holds(as_real(value)) else None)


def _up_to(most: float) -> Rule:
    return _real(f"from 0 to {most}", lambda number: 0 <= number <= most)


def _one_of(*choices: str) -> Rule:
    def plain(value: object) -> str | None:
        return str(value) if isinstance(value, str) and value in choices else None

    return Rule(f"one of {', '.join(choices)}", plain)


def _each(plain: Callable[[object], object], values: object, lengths: range) -> tuple | None:
    """A list whose length is among `lengths`, and whose entries all pass `plain`, as a tuple."""
    if not isinstance(values, list | tuple) or len(values) not in lengths:
        return None
    entries = tuple(map(plain, values))
    return None if None in entries else entries


def _rank(value: object) -> object:
    single = _whole(1, _MOST_RANK).plain

    def of_layer(entry: object) -> object:
        return single(entry) or _each(_whole(0, _MOST_RANK).plain, entry, range(2, 3))

    return single(value) or _each(of_layer, value, range(2, _MOST_DEPTH + 1))


def _activation(value: object) -> object:
    single = _one_of(*_ACTIVATIONS).plain
    return single(value) or _each(single, value, range(1, _MOST_DEPTH))


def _axes(value: object) -> tuple[str, ...] | None:
    names = tuple(value) if isinstance(value, list | tuple) else (value,)
    return tuple(map(str, names)) if all(isinstance(name, str) for name in names) else None


_POSITIVE = _real("a positive number", lambda number: 0 < number < math.inf)
_WEIGHT = _real("0 or more", lambda number: 0 <= number < math.inf)
_SWITCH = Rule("true or false", lambda value: value if isinstance(value, bool) else None)

_RULES = {
    "width": _whole(1, _MOST_WIDTH),
    "rank": Rule(
        f"a whole number from 1 to {_MOST_RANK}, or a list with one or a pair for each layer",
        _rank,
        _MOST_RANK,
    ),
    "depth": _whole(2, _MOST_DEPTH),
    "activation": Rule(f"one of {', '.join(_ACTIVATIONS)}, or a list of them", _activation),
    "hyper_width": _whole(1, _MOST_HYPER_WIDTH),
    "hyper_depth": _whole(0, _MOST_DEPTH),
    "head": _one_of("linear", "relu"),
    "space_scale": _POSITIVE,
    "time_scale": _POSITIVE,
    "parameter_scale": _POSITIVE,
    "steps": _whole(1, _INT32),
    "seconds": _POSITIVE,
    "tol": _real("a relative error, above 0 and below 1", lambda number: 0 < number < 1),
    "stop_early": _SWITCH,
    "seed": _whole(0, _INT32),
    "devices": _whole(1, _MOST_BATCH_TIMES),
    "batch_times": _whole(1, _MOST_BATCH_TIMES),
    "batch_points": _whole(1, _MOST_BATCH_POINTS),
    "importance": _up_to(_MOST_IMPORTANCE),
    "volume_power": _up_to(1.0),
    "optimizer": _one_of("soap", "plain-soap", "adam"),
    "learning_rate": _POSITIVE,
    "damping": _up_to(1.0),
    "hyper_rate": _POSITIVE,
    "outer_rate": _POSITIVE,
    "schedule": _one_of("linear", "plateau"),
    "misfit": _one_of("l1", "mse", "switch"),
    "huber": _WEIGHT,
    "switch_threshold": _POSITIVE,
    "mollifier": _up_to(0.5),
    "orthogonality": _WEIGHT,
    "sparsity": _WEIGHT,
    "gamma": _POSITIVE,
    "smoothness": _WEIGHT,
    "parameter_smoothness": _WEIGHT,
    "pool_megabytes": _POSITIVE,
    "periodic": Rule("the name of an axis, or a list of them", _axes),
    "background": _SWITCH,
}
