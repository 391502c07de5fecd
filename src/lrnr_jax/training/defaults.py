"""Settings that follow from the data, the network that they describe, and the memory it needs.

docs/method.md lists the defaults, and docs/speed.md has the evidence for them.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lrnr_jax.common.machine import memory_bytes
from lrnr_jax.common.types import Json
from lrnr_jax.core.network import Network, init
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.training.config import Config, largest
from lrnr_jax.training.sampling import MOST_BINS_PER_FRAME, batch_shape
from lrnr_jax.training.soap import BLOCK
from lrnr_jax.training.step import HYPER_RATE


class _Sizes(NamedTuple):
    """The defaults that depend only on the kind of data."""

    width: int
    rank: int
    hyper_width: int
    batch_times: int
    batch_points: int
    space_scale: float


_LINE = _Sizes(96, 24, hyper_width=25, batch_times=32, batch_points=32, space_scale=4.0)
_PLANE = _Sizes(128, 32, hyper_width=32, batch_times=32, batch_points=32, space_scale=2.0)
_FAMILY_OF_LINES = _Sizes(128, 32, hyper_width=64, batch_times=64, batch_points=16, space_scale=4.0)
_FAMILY = _Sizes(128, 32, hyper_width=64, batch_times=64, batch_points=32, space_scale=2.0)
_DEPTH = 5
# The batch is this many times larger on an accelerator, which a CPU's batch would not keep busy.
_ACCELERATOR_BATCHES = 16


class _Recipe(NamedTuple):
    """The defaults of the optimiser and the sampler, which depend on each other."""

    learning_rate: float
    damping: float
    hyper_rate: float
    importance: float


_UNDAMPED = _Recipe(learning_rate=7e-3, damping=0.0, hyper_rate=HYPER_RATE, importance=0.7)
_DAMPED = _Recipe(learning_rate=1.6e-2, damping=0.5, hyper_rate=1.0, importance=0.85)
_ADAM_RATE = 1e-3
# Above this width the rate falls in proportion, since more weights then move each output.
_FULL_RATE_WIDTH = 128

# Below this `Survey.evenness`, ℓ1 alone would fit the many quiet cells and flatten a small blast.
_LEAST_EVENNESS_FOR_L1 = 0.25
_MOLLIFIER = 0.01  # The default `Config.mollifier` in 1d.

# The default `time_scale` is the number of frames divided by this, between 1 and `_TIME_SCALE`.
_FRAMES_PER_BEND = 10
_TIME_SCALE = 4.0
_FAMILY_TIME_SCALE = 2.0
# How fast the untrained hypernetwork varies with a POD amplitude.
_AMPLITUDE_SCALE = 1.0
# With fewer frames than this, the coefficients can oscillate between them. The curvature penalty
# is full up to `_VERY_FEW_FRAMES`, and then falls as frames⁻⁴, like a squared second difference.
_FEW_FRAMES = 20
_VERY_FEW_FRAMES = 8
_SMOOTHNESS = 1e-2

# The time budget grows as the square root of the number of cells, like a front's length in 2d.
_SECONDS_PER_ROOT_CELL = 0.42
_FEWEST_SECONDS = 20
# The corrected error of one run falls only as about the fifth root of the time.
_MOST_SECONDS = 60
_MOST_FAMILY_SECONDS = 540
# After one step per this many cells, each cell has been drawn about 150 times. From then on only
# the training error falls, and not the error between frames.
_CELLS_PER_STEP = 7
_FEWEST_STEPS = 5000
# With more steps, the time limit ends the fit first, and a step limit only makes it wait for data.
_MOST_STEPS = 200_000

_FLOAT_BYTES = 4


class Architecture(NamedTuple):
    """The shape of a network, layer by layer, as `init` takes it."""

    widths: list[int]
    ranks: list[tuple[int, int]]
    activations: list[str]
    hyper_widths: list[int]


def resolve(config: Config, data: Snapshots, cells: int, evenness: float = 1.0) -> Config:
    """`config` with each None chosen for `data`. `cells` and `evenness` come from its `Survey`."""
    line = data.dimension == 1
    if config.mollifier and not line:
        raise ValueError(f"mollifier works in 1d, and the data is {data.dimension}d; set it to 0")
    family = bool(data.parameter_names)
    on_line, in_space = (_FAMILY_OF_LINES, _FAMILY) if family else (_LINE, _PLANE)
    sizes = on_line if line else in_space
    width = config.width or max(sizes.width, int(largest(config.rank or 0)))
    devices = config.devices or (jax.device_count() if jax.process_count() > 1 else 1)
    batches = 1 if jax.default_backend() == "cpu" else _ACCELERATOR_BATCHES
    chosen: Json = {
        "width": width,
        "rank": min(width, sizes.rank),
        "depth": _depth(config),
        "activation": "tanh",
        "hyper_width": sizes.hyper_width,
        "space_scale": sizes.space_scale,
        "devices": devices,
        "batch_times": math.ceil(sizes.batch_times / devices) * devices,
        "batch_points": sizes.batch_points * batches,
        "misfit": "switch" if evenness < _LEAST_EVENNESS_FOR_L1 else "l1",
        "mollifier": _MOLLIFIER if line else 0.0,
        **_recipe(config, data, width)._asdict(),
        **_in_time(data),
        **_budget(config, cells, family=family),
    }
    return replace(config, **{k: v for k, v in chosen.items() if getattr(config, k) is None})


def _depth(config: Config) -> int:
    if isinstance(config.rank, tuple):
        return len(config.rank)
    return len(config.activation) + 1 if isinstance(config.activation, tuple) else _DEPTH


def _recipe(config: Config, data: Snapshots, width: int) -> _Recipe:
    if config.optimizer == "adam":
        return _UNDAMPED._replace(learning_rate=_ADAM_RATE)
    # The damped recipe was tuned as a whole, so it is only used as a whole.
    as_tuned = (
        (config.optimizer, config.schedule) == ("soap", "linear")
        and config.misfit != "mse"
        and config.learning_rate is None
        and config.damping != 0
    )
    recipe = _DAMPED if as_tuned and not data.parameter_names else _UNDAMPED
    return recipe._replace(learning_rate=recipe.learning_rate * min(1.0, _FULL_RATE_WIDTH / width))


def _in_time(data: Snapshots) -> Json:
    """How freely the coefficients may vary in time, given the number of frames."""
    frames = len(data) / len(data.runs())
    time_scale = float(np.clip(frames / _FRAMES_PER_BEND, 1, _TIME_SCALE))
    smoothness = _SMOOTHNESS * min(1.0, (_VERY_FEW_FRAMES / frames) ** 4)
    return {
        "time_scale": _FAMILY_TIME_SCALE if data.parameter_names else time_scale,
        "smoothness": smoothness if frames < _FEW_FRAMES else 0.0,
    }


def _budget(config: Config, cells: int, *, family: bool) -> Json:
    """The settings that stop the fit, for data with `cells` cells in all its frames."""
    if config.steps is not None or config.seconds is not None:
        return {"stop_early": False}
    seconds = round(_SECONDS_PER_ROOT_CELL * math.sqrt(cells), -1)
    most = _MOST_FAMILY_SECONDS if family else _MOST_SECONDS
    budget: Json = {"seconds": float(np.clip(seconds, _FEWEST_SECONDS, most)), "stop_early": True}
    steps = max(_FEWEST_STEPS, round(cells // _CELLS_PER_STEP, -2))
    wants_early_end = config.tol is None and config.stop_early is not False
    if wants_early_end and config.optimizer != "adam" and steps <= _MOST_STEPS:
        budget["steps"] = steps
    return budget


def architecture(config: Config, inputs: int, fields: int) -> Architecture:
    """The network's shape for a resolved `config` and these numbers of inputs and fields."""
    depth = cast(int, config.depth)
    ranks = config.rank if isinstance(config.rank, tuple) else [config.rank] * depth
    named = config.activation
    return Architecture(
        widths=[inputs, *[cast(int, config.width)] * (depth - 1), fields],
        ranks=[r if isinstance(r, tuple) else (r, r) for r in cast(list, ranks)],
        activations=list(named) if isinstance(named, tuple) else [str(named)] * (depth - 1),
        hyper_widths=[cast(int, config.hyper_width)] * config.hyper_depth,
    )


def new_network(
    config: Config,
    data: Snapshots,
    periods: tuple[float, ...] = (),
    amplitudes: Float[np.ndarray, "knots K"] | None = None,
) -> Network:
    """The untrained network of a resolved `Config`, with these `periods` and `amplitudes`."""
    count = 0 if amplitudes is None else amplitudes.shape[1]
    # A periodic axis enters as two inputs, its cosine and its sine.
    inputs = data.dimension + int(np.count_nonzero(periods))
    network = init(
        config.seed,
        **architecture(config, inputs, len(data.fields))._asdict(),
        inputs=1 + len(data.parameter_names) + count,
        head=config.head,
        space_scale=cast(float, config.space_scale),
        time_scale=cast(float, config.time_scale),
        parameter_scale=_AMPLITUDE_SCALE if count else config.parameter_scale,
    )
    return replace(network, periods=periods, amplitudes=jnp.asarray(amplitudes) if count else None)


def check_memory(config: Config, data: Snapshots) -> None:
    """Refuse a resolved `config` whose network and batch would not fit on a device."""
    shape = architecture(config, data.dimension, len(data.fields))
    network, batch = (_FLOAT_BYTES * count for count in _numbers_held(shape, config))
    available = device_bytes()
    if network + batch <= available:
        return
    if batch > network:
        cause = f"batches of {math.prod(batch_shape(config)):,} cells at width {config.width}"
        fix = "`batch_points`, `batch_times` or `width`"
    else:
        cause = "the network and its optimiser"
        fix = "`width`, `rank`, `depth` or `hyper_width`"
    raise ValueError(
        f"this fit needs about {(network + batch) / 1e9:,.1f} GB, mostly for {cause}, and "
        f"{available / 1e9:,.1f} GB are there; lower {fix}"
    )


def _numbers_held(shape: Architecture, config: Config) -> tuple[float, float]:
    """About how many numbers a device holds for the network with its optimiser, and for a batch."""
    hyper_widths = [*shape.hyper_widths, sum(map(sum, shape.ranks))]
    matrices = list(pairwise(hyper_widths))
    for (n_in, n_out), (r1, r2) in zip(pairwise(shape.widths), shape.ranks, strict=True):
        matrices += [(n_out, r1), (n_in, r1), (n_out, r2)]
    network = 0
    for short, long in map(sorted, matrices):
        # A weight has a value and two moments, before and after a chunk, and a gradient.
        network += 7 * short * long
        if config.optimizer != "adam":
            # Each side of a block of SOAP has a Gram matrix and a basis, before and after a chunk.
            network += 4 * math.ceil(long / BLOCK) * (min(long, BLOCK) ** 2 + short**2)

    # Each hidden state is kept for the backward pass, which also makes its gradient.
    frames, points = batch_shape(config)
    per_cell = sum(shape.widths) + sum(r1 for r1, _ in shape.ranks)
    per_frame = sum(hyper_widths) + MOST_BINS_PER_FRAME
    return network, 2 * frames * (points * per_cell + per_frame) / (config.devices or 1)


def device_bytes() -> float:
    """The memory of one device; for a CPU, what this process may use."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or memory_bytes()
