"""Which figures of the fit a run leaves."""

from pathlib import Path

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.baselines import between_runs, in_time
from lrnr_jax.report.history import draw_history
from lrnr_jax.report.lines import draw_error_map, draw_profiles
from lrnr_jax.report.planes import draw_animation, draw_planes
from lrnr_jax.training.fit import FitResult


def draw_fit(result: FitResult, train: Snapshots, withheld: Snapshots | None, folder: Path) -> None:
    """The history, and the model beside the withheld frames; of a family, beside one run."""
    draw_history(result.history, folder / "history.png")
    data = withheld or train
    runs = data.runs()
    data = data[runs[len(runs) // 2]]
    if data.dimension == 1:
        interpolate = between_runs if train.parameter_names else in_time
        baseline = interpolate(train, data) if withheld else None
        draw_profiles(result.model, data, baseline, folder / "prediction.png")
        draw_error_map(result.model, data, folder / "error_map.png")
    else:
        draw_planes(result.model, data, folder)
        if len(data) > 1:
            draw_animation(result.model, data, folder / "animation.gif")
