"""The paper's method (§4.1, §4.2) and its tuned settings (Table 1), as arguments of `Config`."""

from typing import Any

PAPER_METHOD: dict[str, Any] = {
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


def _plane(rank: int, sparsity: float, gamma: float) -> dict[str, Any]:
    # The paper's batch is one whole frame, which has about this many leaf cells.
    sizes = {"width": 2000, "rank": rank, "depth": 4, "hyper_width": 10, "hyper_depth": 2}
    batches = {"batch_times": 1, "batch_points": 20_000, "steps": 100_000 * 81}
    terms = {"sparsity": sparsity, "gamma": gamma, "switch_threshold": 5e-3}
    return PAPER_METHOD | sizes | batches | terms | {"activation": "tanh"}


# Table 1 counts the hypernetwork's output layer in its depth. Steps are 100,000 epochs.
PRESETS: dict[str, dict[str, Any]] = {
    "euler1d": PAPER_METHOD
    | {"width": 1200, "rank": 150, "depth": 5, "hyper_width": 25, "hyper_depth": 3}
    | {"batch_times": 16, "batch_points": 1000, "steps": 100_000 * 6, "activation": "tanh"}
    | {"sparsity": 3.65e-18, "orthogonality": 7.76e-3, "gamma": 1.0005, "switch_threshold": 5e-4},
    "acoustics2d": _plane(190, 2.35e-8, 1.05),
    "burgers2d": _plane(170, 2.71e-11, 1.05),
    "advection2d": _plane(180, 3.48e-10, 1.065),
}
