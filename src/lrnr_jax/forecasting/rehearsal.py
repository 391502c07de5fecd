"""What an honest backtest needs: some last frames, and a model that never saw them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arguments import check_whole
from lrnr_jax.correction.correct import correct
from lrnr_jax.data.compatibility import matched
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.model.model import Model, check_model
from lrnr_jax.training.config import Config
from lrnr_jax.training.fit import fit
from lrnr_jax.training.setup import shaped_like

# Two frames to refit on and to continue, and two more so that something can be withheld.
FEWEST_FRAMES = 4
# Enough for the methods to rank as they do on a longer fit, and for errors about twice its own.
REFIT = Config(steps=2000, seconds=60)

# The backtest withholds this many frames, but at most a third, and at least a tenth of them all.
_USUAL_FRAMES = 6
# Times within this share of a frame's spacing are taken to be the same.
SAME_TIME = 1e-3


class Rehearsal(NamedTuple):
    """A model that was fitted to the `earlier` frames, and is blind to the `later` ones."""

    model: Model
    earlier: Snapshots
    later: Snapshots
    step: float


def rehearsal(
    model: Model,
    train: Snapshots,
    frames: int | None,
    refit: Config | Model | None,
    withheld: Snapshots | None,
) -> Rehearsal:
    """The rehearsal that these arguments of `forecast` ask for."""
    times = _run_times(model, train)
    step = float(np.median(np.diff(times)[-_USUAL_FRAMES:]))
    if withheld is not None:
        return Rehearsal(model, train, _later_frames(model, withheld, frames, refit), step)
    cut = _cut(times, frames, refit)
    earlier = train[train.times <= cut]
    blind = _refitted(model, earlier, refit)
    if model.is_corrected and not blind.is_corrected:
        blind = correct(blind, earlier)
    return Rehearsal(blind, earlier, train[train.times > cut], step)


def usual_frames(count: int) -> int:
    """How many of `count` frames the backtest withholds by default."""
    return min(max(_USUAL_FRAMES, count // 10), count // 3)


def _run_times(model: Model, train: Snapshots) -> Float[np.ndarray, " T"]:
    """The times of the run that lasts longest, which must end where the model does."""
    longest = max(train.runs(), key=lambda run: (train.times[run[-1]], len(run)))
    times = train.times[longest]
    if len(times) < FEWEST_FRAMES:
        raise ValueError(
            f"train has {len(times)} frames in a run, but a forecast needs {FEWEST_FRAMES} for its "
            "backtest; pass all that the model was fitted to, or fit more"
        )
    end = model.time_range[1]
    if abs(times[-1] - end) > SAME_TIME * (times[-1] - times[-2]):
        raise ValueError(
            f"train ends at t = {times[-1]:.12g}, but the model at {end:.12g}; pass the frames "
            "that it was fitted to, and any later ones as withheld="
        )
    return times


def _cut(times: Float[np.ndarray, " T"], frames: int | None, refit: Config | Model | None) -> float:
    """The last time that the backtest's model may see."""
    if isinstance(refit, Model):
        if frames is not None:
            raise ValueError("frames cannot be given with a model as refit, whose end sets them")
        nearest = abs(times - refit.time_range[1]).argmin()
        if not 0 < nearest < len(times) - 1:
            raise ValueError(
                f"refit ends at t = {refit.time_range[1]:.12g}; pass a model that was fitted "
                "without the last frames of train"
            )
        return float(times[nearest])
    if frames is None:
        frames = usual_frames(len(times))
    return float(times[-1 - check_whole(frames, "frames", most=len(times) - 2)])


def _refitted(model: Model, earlier: Snapshots, refit: Config | Model | None) -> Model:
    if isinstance(refit, Model):
        check_model(refit)
        matched(refit, earlier, "train")
        return refit
    if not isinstance(refit, Config | None):
        raise ValueError(f"refit must be a Config or a Model, not {type(refit).__name__}")
    return fit(earlier, shaped_like(refit or REFIT, model)).model


def _later_frames(
    model: Model, withheld: Snapshots, frames: int | None, refit: Config | Model | None
) -> Snapshots:
    if frames is not None or refit is not None:
        raise ValueError("withheld is the backtest, so frames and refit cannot be given with it")
    withheld = matched(model, withheld, "withheld")
    end = model.time_range[1]
    later = (withheld.times > end) & ~np.isclose(withheld.times, end, rtol=1e-14, atol=0)
    if not later.any():
        raise ValueError(
            f"withheld has no frame after the model's last, at t = {end:.12g}; leave it out, and "
            "the backtest refits"
        )
    return withheld[later]
