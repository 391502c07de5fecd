"""The fixed settings that the training benchmarks share."""

from lrnr_jax.common.types import Json

# The network of every `--quick` run.
TINY = {"width": 16, "rank": 4, "depth": 3, "activation": "tanh", "hyper_width": 8}

# The baseline's width, rank and hypernetwork's width: for most problems, and for two others.
_BASELINE_SIZE = (128, 32, 25)
_BASELINE_SIZES = {"euler1d": (96, 24, 25), "acoustics2d": (160, 64, 64)}


def baseline(name: str) -> Json:
    """The fixed recipe that training is measured against: plain SOAP on uniform batches."""
    width, rank, hyper_width = _BASELINE_SIZES.get(name, _BASELINE_SIZE)
    on_a_line = name == "euler1d"
    return {
        "width": width,
        "rank": rank,
        "depth": 5,
        "hyper_width": hyper_width,
        "activation": "tanh",
        "batch_times": 32,
        "batch_points": 32 if on_a_line else 64,
        "mollifier": 0.01 if on_a_line else 0.0,
        "optimizer": "plain-soap",
        "learning_rate": 4e-3,
        "hyper_rate": 1.0,
        "outer_rate": 1.0,
        "importance": 0.0,
        "volume_power": 0.0,
        "space_scale": 4.0,
        "time_scale": 4.0,
        "smoothness": 0.0,
        "huber": 0.0,
        "misfit": "l1",
    }
