"""The paper's method (§4.1, §4.2) and its tuned settings (Table 1), as arguments of `Config`."""

from lrnr_jax.common.types import Json

EPOCHS = 100_000

PAPER_METHOD: Json = {
    "optimizer": "adam",
    "learning_rate": 1e-3,
    "hyper_rate": 1.0,
    "outer_rate": 1.0,
    "huber": 0.0,
    "schedule": "plateau",
    "misfit": "switch",
    "importance": 0.0,
    "volume_power": 0.0,
    "smoothness": 0.0,
}

# Table 1 counts the hypernetwork's output layer in its depth, so `hyper_depth` is one less.
_LINE: Json = PAPER_METHOD | {
    "width": 1200,
    "rank": 150,
    "depth": 5,
    "hyper_width": 25,
    "hyper_depth": 3,
    "activation": "tanh",
    "batch_times": 16,
    "batch_points": 1000,
    "steps": EPOCHS * 6,  # 81 training frames, 16 at a time.
    "sparsity": 3.65e-18,
    "orthogonality": 7.76e-3,
    "gamma": 1.0005,
    "switch_threshold": 5e-4,
}

_PLANE: Json = PAPER_METHOD | {
    "width": 2000,
    "depth": 4,
    "hyper_width": 10,
    "hyper_depth": 2,
    "activation": "tanh",
    # The paper's batch is one whole frame, which has about this many leaf cells.
    "batch_times": 1,
    "batch_points": 20_000,
    "steps": EPOCHS * 81,
    "switch_threshold": 5e-3,
}

PRESETS: dict[str, Json] = {
    "euler1d": _LINE,
    "acoustics2d": _PLANE | {"rank": 190, "sparsity": 2.35e-8, "gamma": 1.05},
    "burgers2d": _PLANE | {"rank": 170, "sparsity": 2.71e-11, "gamma": 1.05},
    "advection2d": _PLANE | {"rank": 180, "sparsity": 3.48e-10, "gamma": 1.065},
}
