"""The fixed settings that the training benchmarks share."""

from typing import Any

from benchmarks.harness import in_processes as in_processes
from benchmarks.harness import new_parser as new_parser
from benchmarks.harness import peak_megabytes as peak_megabytes
from benchmarks.harness import percent as percent
from benchmarks.harness import write_json as write_json
from benchmarks.runs import PROBLEMS as PROBLEMS
from benchmarks.runs import load as load

TINY = {"width": 16, "rank": 4, "depth": 3, "activation": "tanh", "hyper_width": 8}


def baseline(name: str) -> dict[str, Any]:
    """The fixed recipe that training is measured against: plain SOAP on uniform batches."""
    width, rank, hyper = {"euler1d": (96, 24, 25), "acoustics2d": (160, 64, 64)}.get(
        name, (128, 32, 25)
    )
    line = name == "euler1d"
    return (
        {"width": width, "rank": rank, "depth": 5, "hyper_width": hyper, "activation": "tanh"}
        | {"batch_times": 32, "batch_points": 32 if line else 64, "mollifier": 0.01 * line}
        | {"learning_rate": 4e-3, "hyper_rate": 1.0, "importance": 0.0, "volume_power": 0.0}
        | {"space_scale": 4.0, "time_scale": 4.0, "smoothness": 0.0}
        | {"optimizer": "plain-soap", "outer_rate": 1.0, "huber": 0.0, "misfit": "l1"}
    )
