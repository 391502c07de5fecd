"""`Config`: the settings of a fit, with a rule for each, and its TOML file. It imports no JAX."""

import difflib
import json
import math
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any, NamedTuple

from lrnr_jax.common.arguments import as_real, is_whole, newer_format
from lrnr_jax.common.types import Json, PathLike
from lrnr_jax.formats.tables.text import read_text

FORMAT_VERSION = 3  # the newest that this release reads

# The limits on sizes are far above real use. They catch a typing error before it takes all memory.
# The paper's largest network has width 2000 and rank 190, in batches of 20,000 cells.
_MOST_RANK = 8192
_MOST_DEPTH = 100
# Steps and seeds are int32 on the device.
_INT32 = 2**31 - 1
_ACTIVATIONS = ("tanh", "relu", "gelu", "sine")


class _Rule(NamedTuple):
    """What a setting may be."""

    wanted: str  # the rule in words
    convert: Callable[[object], object]  # to plain, hashable Python; None if it breaks the rule
    most: float = math.inf  # the upper limit of a size


def _setting(rule: _Rule, default: object = None, *, since: int = 1) -> Any:
    """A field of `Config`. `since` is the first format version that stores it."""
    return field(default=default, metadata={"rule": rule, "since": since})


def _whole(least: int, most: int) -> _Rule:
    def convert(value: object) -> int | None:
        return int(as_real(value)) if is_whole(value, least, most) else None

    return _Rule(f"a whole number from {least} to {most}", convert, most)


def _real(wanted: str, holds: Callable[[float], bool]) -> _Rule:
    return _Rule(wanted, lambda v: as_real(v) if holds(as_real(v)) else None)


def _up_to(most: float) -> _Rule:
    return _real(f"from 0 to {most}", lambda number: 0 <= number <= most)


def _one_of(*choices: str, note: str = "") -> _Rule:
    def convert(value: object) -> str | None:
        return str(value) if isinstance(value, str) and value in choices else None

    return _Rule(f"one of {', '.join(choices)}{note}", convert)


def _each(convert: Callable[[object], object], values: object, lengths: range) -> tuple | None:
    """Convert a list entry by entry. Return None if an entry or the length is wrong."""
    if not isinstance(values, list | tuple) or len(values) not in lengths:
        return None
    entries = tuple(map(convert, values))
    return None if None in entries else entries


def _rank(value: object) -> object:
    single = _whole(1, _MOST_RANK).convert

    def of_layer(entry: object) -> object:
        return single(entry) or _each(_whole(0, _MOST_RANK).convert, entry, range(2, 3))

    return single(value) or _each(of_layer, value, range(2, _MOST_DEPTH + 1))


def _activation(value: object) -> object:
    single = _one_of(*_ACTIVATIONS).convert
    return single(value) or _each(single, value, range(1, _MOST_DEPTH))


def _names(value: object) -> tuple[str, ...] | None:
    names = tuple(value) if isinstance(value, list | tuple) else (value,)
    return tuple(map(str, names)) if all(isinstance(name, str) for name in names) else None


_POSITIVE = _real("a positive number", lambda number: 0 < number < math.inf)
_WEIGHT = _real("0 or more", lambda number: 0 <= number < math.inf)
_TOL = _real("a relative error, above 0 and below 1", lambda number: 0 < number < 1)
_SWITCH = _Rule("true or false", lambda v: v if isinstance(v, bool) else None)
_RANK = _Rule(
    f"a whole number from 1 to {_MOST_RANK}, or a list with one or a pair for each layer",
    _rank,
    _MOST_RANK,
)
_ACTIVATION = _Rule(f"one of {', '.join(_ACTIVATIONS)}, or a list of them", _activation)
_OPTIMIZER = _one_of(
    "soap", "plain-soap", "adam", note=" (an Optax transformation goes to fit's optimizer=)"
)
_AXES = _Rule("the name of an axis, or a list of them", _names)
_LOG = _Rule(
    "the name of a field or parameter, a list of them, or false",
    lambda value: () if value is False else _names(value),
)
_FIELDS = _Rule(
    "the name of a field, a list of them, true or false",
    lambda value: value if isinstance(value, bool) else _names(value),
)


@dataclass(frozen=True, kw_only=True)
class Config:
    """The settings of `fit`. Those left at None are chosen from the data.

    Attributes:
        width: M, the neurons in each hidden layer.
        rank: r for every weight and bias; or for each layer, r or a pair (r₁, r₂).
        depth: L, the number of layers, counting the output layer.
        activation: "tanh", "relu", "gelu" or "sine"; or one of them for each hidden layer.
        hyper_width: The width of the hypernetwork.
        hyper_depth: The hypernetwork's hidden layers; with 0 the coefficients are linear in time.
        head: The hypernetwork's last activation, "linear" or "relu".
        space_scale: How fast the first layer varies in space at the start.
        time_scale: How fast the hypernetwork varies with time at the start.
        parameter_scale: Like time_scale, for a family's parameters. Large values overfit the runs.
        steps: Train for this many steps. With `seed`, that repeats a fit exactly.
        seconds: Train for this long, without compilation. With steps too, the first limit counts.
        tol: Stop as soon as every field's relative L1 error on the training frames is under this.
            The limits on steps and seconds still hold.
        stop_early: Whether to stop once the error no longer falls. By default, if neither steps
            nor seconds are given.
        seed: The seed of the initial weights and of the batches.
        devices: Shard each batch over this many devices; by default one, or all of a cluster.
        batch_times: Frames in a batch.
        batch_points: Cells drawn from each frame of a batch.
        importance: The fraction of cells drawn by importance sampling, where the error is large.
        volume_power: The misfit weights a cell by its volume to this power. The paper has 0.
        optimizer: "soap" (with a long, Nesterov momentum), "plain-soap" or "adam".
        learning_rate: The peak learning rate.
        damping: Once the misfit is small, the rate falls as the misfit to this power. By default
            0.5 for a single run, and 0 for a family or if you set the rate.
        hyper_rate: The hypernetwork's learning rate, as a multiple of the common rate.
        outer_rate: The rate of the first and last layers, as a multiple of the common rate.
        schedule: "linear" (warm up, then fall to zero) or "plateau" (§4.3.3).
        misfit: "l1", "mse", or "switch" from MSE to ℓ1 (4.13). By default ℓ1, but a
            switch if a field is nearly constant outside a small region.
        huber: ℓ1's corner is rounded over this fraction of each field's mean error.
        switch_threshold: τ of the switch from MSE to ℓ1; the paper has 5e-4 in 1d and 5e-3 in 2d.
        mollifier: w₀ of (4.12), as a fraction of the domain; in 1d only.
        orthogonality: λ_ortho of (4.10).
        sparsity: λ_sparse of (4.10).
        gamma: γ of (4.7).
        smoothness: The weight of a penalty on the coefficients' curvature between frames.
        parameter_smoothness: The weight of a penalty on the coefficients' third derivative with
            respect to a family's parameters.
        pool_megabytes: The most data held on a device; larger data is streamed in parts.
        periodic: The periodic axes, such as ("x",). The period follows from the mesh, or
            "x=6.28" states it. By default, longitudes that go round the globe.
        background: Whether to store the static part on the mesh, and fit only the rest. By
            default, for each field whose static part is much larger than its motion.
        log: The fields and parameters to put on a log scale, such as ("nu", "c"), or false for
            none. By default, the parameters whose values span decades.
        positive: The fields that the model keeps at or above zero; true for all that are never
            negative in the data, and false for none. By default, those that the data shows to be
            bounded by zero, such as a depth that reaches it.
        amplitudes: How many of the data's leading POD amplitudes are inputs of the hypernetwork.
            By default none, but on a record of many periods those that the frames resolve.

    >>> Config(width=64, rank=[4, (16, 8), 4], depth=3).rank
    (4, (16, 8), 4)
    """

    width: int | None = _setting(_whole(1, 65_536))
    rank: int | Sequence[int | Sequence[int]] | None = _setting(_RANK)
    depth: int | None = _setting(_whole(2, _MOST_DEPTH))
    activation: str | Sequence[str] | None = _setting(_ACTIVATION)
    hyper_width: int | None = _setting(_whole(1, _MOST_RANK))
    hyper_depth: int = _setting(_whole(0, _MOST_DEPTH), 3)
    head: str = _setting(_one_of("linear", "relu"), "linear")
    space_scale: float | None = _setting(_POSITIVE)
    time_scale: float | None = _setting(_POSITIVE)
    parameter_scale: float = _setting(_POSITIVE, 0.05)
    steps: int | None = _setting(_whole(1, _INT32))
    seconds: float | None = _setting(_POSITIVE)
    tol: float | None = _setting(_TOL, since=2)
    stop_early: bool | None = _setting(_SWITCH, since=2)
    seed: int = _setting(_whole(0, _INT32), 0)
    devices: int | None = _setting(_whole(1, 100_000))
    batch_times: int | None = _setting(_whole(1, 100_000))
    batch_points: int | None = _setting(_whole(1, 10_000_000))
    # Every cell must keep some chance of being drawn, or its weight would have no bound.
    importance: float | None = _setting(_up_to(0.95))
    volume_power: float = _setting(_up_to(1.0), 1.0)
    optimizer: str = _setting(_OPTIMIZER, "soap")
    learning_rate: float | None = _setting(_POSITIVE)
    damping: float | None = _setting(_up_to(1.0), since=2)
    hyper_rate: float | None = _setting(_POSITIVE)
    outer_rate: float = _setting(_POSITIVE, 0.3)
    schedule: str = _setting(_one_of("linear", "plateau"), "linear")
    misfit: str | None = _setting(_one_of("l1", "mse", "switch"))
    huber: float = _setting(_WEIGHT, 0.7)
    switch_threshold: float = _setting(_POSITIVE, 1e-2)
    mollifier: float | None = _setting(_up_to(0.5))
    orthogonality: float = _setting(_WEIGHT, 1e-2)
    sparsity: float = _setting(_WEIGHT, 0.0)
    gamma: float = _setting(_POSITIVE, 1.05)
    smoothness: float | None = _setting(_WEIGHT)
    parameter_smoothness: float = _setting(_WEIGHT, 0.3)
    pool_megabytes: float = _setting(_POSITIVE, 256.0)
    periodic: str | Sequence[str] | None = _setting(_AXES, since=2)
    background: bool | None = _setting(_SWITCH, since=2)
    log: bool | str | Sequence[str] | None = _setting(_LOG, since=3)
    positive: bool | str | Sequence[str] | None = _setting(_FIELDS, since=3)
    amplitudes: int | None = _setting(_whole(0, 100), since=3)

    def __post_init__(self) -> None:
        for setting in fields(self):
            name, rule, value = setting.name, setting.metadata["rule"], getattr(self, setting.name)
            if value is None and setting.default is None:
                continue
            try:
                converted = rule.convert(value)
            except OverflowError:  # An integer too large for a float.
                converted = None
            if converted is None:
                fix = f"; lower `{name}`" if largest(value) > rule.most else ""
                raise ValueError(f"{name} must be {rule.wanted}, but is {value!r:.200}{fix}")
            object.__setattr__(self, name, converted)
        for name, fewer in (("rank", 0), ("activation", 1)):  # The output layer has no activation.
            entries = getattr(self, name)
            if self.depth and isinstance(entries, tuple) and len(entries) != self.depth - fewer:
                raise ValueError(
                    f"{name} has {len(entries)} entries, but depth {self.depth} calls for "
                    f"{self.depth - fewer}"
                )
        if self.width and self.rank and largest(self.rank) > self.width:
            raise ValueError(f"rank {self.rank} exceeds width {self.width}; lower it, or widen")


def settings_after(version: int) -> list[str]:
    """The names of the settings that files of this format version cannot hold."""
    return [f.name for f in fields(Config) if f.metadata["since"] > version]


def least_version(config: Config) -> int:
    """The oldest format version that can hold `config`, so that older releases can read it."""
    given = (f for f in fields(Config) if getattr(config, f.name) is not None)
    return max(f.metadata["since"] for f in given)


def largest(value: object) -> float:
    """The largest number in a value that may be nested lists, as ranks are."""
    if isinstance(value, list | tuple):
        return max(map(largest, value), default=0)
    return value if isinstance(value, int) else as_real(value)


def as_toml(config: Config) -> str:
    """The TOML text, with one line for each setting that is not None."""
    settings = {"format_version": least_version(config), **asdict(config)}
    # TOML has no surrogate pairs, which JSON's escapes would use for mathematical letters.
    values = {k: json.dumps(v, ensure_ascii=False) for k, v in settings.items() if v is not None}
    return "".join(f"{name} = {value}\n" for name, value in values.items())


def read_settings(path: PathLike) -> Json:
    """The settings in a TOML file, checked, as keyword arguments of `Config`."""
    text = read_text(path)
    try:
        settings = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f'{path} is not TOML: {error}. Write lines such as seconds = 2.5 or misfit = "l1"'
        ) from None
    version = settings.pop("format_version", FORMAT_VERSION)
    if version not in range(1, FORMAT_VERSION + 1):
        raise newer_format(path, version, FORMAT_VERSION)
    known = [field.name for field in fields(Config)]
    for name in settings:
        if name not in known:
            near = difflib.get_close_matches(name.lower(), known, 1)
            fix = f"did you mean {near[0]!r}?" if near else "`lrnr fit --help` lists them"
            raise ValueError(f"{path}: {name!r} is not a setting; {fix}")
    try:
        Config(**settings)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return settings
