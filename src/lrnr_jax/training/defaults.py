"""Settings that follow from the data, and the network that a `Config` describes."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.network.initialise import init
from lrnr_jax.network.meta import Network
from lrnr_jax.training.config import Config


def resolve(config: Config, data: Snapshots, cells: int, evenness: float = 1.0) -> Config:
    """`config` with every open setting chosen for `data`, given its `Survey`'s figures."""
    line, family = data.dimension == 1, bool(data.parameter_names)
    if config.mollifier and not line:
        raise ValueError(f"mollifier works in 1d, and the data is {data.dimension}d; set it to 0")
    frames = len(data) / len(data.runs())
    listed = np.max([np.max(r) for r in config.rank]) if isinstance(config.rank, tuple) else None
    width = config.width or max(96 if line and not family else 128, int(listed or config.rank or 0))  # type: ignore[arg-type]
    devices = config.devices or (jax.device_count() if jax.process_count() > 1 else 1)
    boost = 1 if jax.default_backend() == "cpu" else 16
    chosen: dict[str, Any] = {
        "width": width,
        "rank": min(width, 24 if line and not family else 32),
        "depth": _depth(config),
        "activation": "tanh",
        "hyper_width": 64 if family else 25 if line else 32,
        "space_scale": 4.0 if line else 2.0,
        "time_scale": 2.0 if family else min(4.0, max(frames / 10, 1.0)),
        "devices": devices,
        "batch_times": math.ceil((64 if family else 32) / devices) * devices,
        "batch_points": (16 if line and family else 32) * boost,
        "learning_rate": 1e-3 if config.optimizer == "adam" else 7e-3 * min(1.0, 128 / width),
        # Under ℓ1 alone, the many quiet cells would outvote a small blast, and flatten it.
        "misfit": "switch" if evenness < 0.25 else "l1",
        "mollifier": 0.01 if line else 0.0,
        # Few frames leave the coefficients free to wander between them.
        "smoothness": 1e-2 * min(1.0, (8 / frames) ** 4) if frames < 20 else 0.0,
    }
    if config.steps is None:
        chosen["seconds"] = float(np.clip(round(0.42 * math.sqrt(cells), -1), 20, 540))
    return replace(config, **{k: v for k, v in chosen.items() if getattr(config, k) is None})


def _depth(config: Config) -> int:
    if isinstance(config.rank, tuple):
        return len(config.rank)
    return len(config.activation) + 1 if isinstance(config.activation, tuple) else 5


def new_network(config: Any, data: Snapshots, periods: tuple[float, ...] = ()) -> Network:
    """The untrained network of a resolved `Config`, with these scaled periods of its axes."""
    depth = config.depth
    ranks = config.rank if isinstance(config.rank, tuple) else [config.rank] * depth
    named = config.activation
    network = init(
        config.seed,
        widths=[
            data.dimension + int(np.count_nonzero(periods)),
            *[config.width] * (depth - 1),
            len(data.fields),
        ],
        ranks=[r if isinstance(r, tuple) else (r, r) for r in ranks],
        activations=named if isinstance(named, tuple) else [named] * (depth - 1),
        inputs=1 + len(data.parameter_names),
        hyper_widths=[config.hyper_width] * config.hyper_depth,
        head=config.head,
        space_scale=config.space_scale,
        time_scale=config.time_scale,
        parameter_scale=config.parameter_scale,
    )
    return replace(network, periods=periods)
