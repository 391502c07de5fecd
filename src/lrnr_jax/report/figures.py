"""The figures of a fit: the model beside its data, the map of a family's runs, and the training."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Float
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from lrnr_jax.common.types import Json
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.baselines import rival
from lrnr_jax.model.model import Model
from lrnr_jax.reduction.modes import hypermodes
from lrnr_jax.report import labels
from lrnr_jax.report.canvas import COLOURS, draw, literal, new_figure, save_figure
from lrnr_jax.report.clips import Clip, write_animation, write_error_map, write_planes
from lrnr_jax.report.comparison import default_frames, profiles_figure
from lrnr_jax.report.sampling import CLIP_VALUES, Sampler, single_frames

ANIMATION = "animation.gif"
# If there are fewer withheld frames than this, a clip includes the training frames too.
_FEWEST_FRAMES = 6


def draw_fit(
    model: Model, train: Snapshots, withheld: Snapshots | None, metrics: Json, folder: Path
) -> list[Clip]:
    """Draw the model beside the withheld frames, and return the clips for the viewer."""
    scored = withheld or train
    runs = _shown_runs(model, scored, metrics)
    first = next(iter(runs.values()))
    sampler = Sampler(model, first.frame(0).points)
    fields = labels.shown_fields(model, most=12)
    limit = sampler.frame_limit(len(fields), CLIP_VALUES // min(len(runs), 2))
    clips = []
    stills: list[int] = []  # The withheld frames of the first clip.
    for title, run in runs.items():
        frames = single_frames(run, limit)
        own = set(frames)
        # A withheld run of a family has no training frames to add.
        if withheld and len(run) < _FEWEST_FRAMES and (labels.is_steady(model) or len(runs) == 1):
            alike = labels.is_steady(model) | (train.parameters == run.parameters[0]).all(axis=1)
            frames += single_frames(train[alike], max(limit - len(run), 2)) if alike.any() else []
            frames.sort(key=lambda frame: (frame.times[0], *frame.parameters[0]))
        clip = sampler.compare(frames, fields, title)
        if len(frames) > len(own):
            kinds = [" (withheld)" if frame in own else " (trained on)" for frame in frames]
            clip = replace(clip, frames=list(map(str.__add__, clip.frames, kinds)))
        clips.append(clip)
        stills = stills or [i for i, frame in enumerate(frames) if frame in own]

    shown = labels.shown_fields(model)
    if train.dimension == 1:
        best = metrics.get("best_rival")
        against = best and (best[shown[0]], rival(train, first, best[shown[0]]))
        figure = profiles_figure(model, first, shown, default_frames(len(first), 1), against)
        save_figure(figure, folder / "prediction.png")
        if not labels.is_steady(model):
            few = replace(clips[0], fields=clips[0].fields[: len(shown)])
            draw(partial(write_error_map, few, labels.time_label(model)), folder / "error_map.png")
    else:
        if len(clips[0].frames) > 1:
            draw(partial(write_animation, clips[0].part(0)), folder / ANIMATION)
        stills = [stills[i] for i in default_frames(len(stills), train.dimension)]
        for place in range(len(shown)):
            name = f"prediction_{place}.png" if place else "prediction.png"
            draw(partial(write_planes, clips[0].part(place, stills)), folder / name)
    if model.parameter_names and metrics.get("by_frame"):
        save_figure(runs_figure(model, train, metrics), folder / "runs.png", dpi=110)
    middle = len(first) // 2
    return clips + sweeps(sampler, model, first.times[middle], first.parameters[middle])


def sweeps(
    sampler: Sampler, model: Model, time: float, parameters: Float[np.ndarray, " k"]
) -> list[Clip]:
    """The clips that need no data: along each parameter, and along the leading hypermodes."""
    varied = np.flatnonzero(model.units.parameters.scale)
    clips = [sampler.sweep_inputs(time, parameters, 1 + int(k)) for k in varied]
    modes = hypermodes(model.uncorrected)
    shown = range(min(len(modes), 6 if len(model.axes) == 1 else 3))
    return clips + [sampler.sweep_mode(modes, mode, time, parameters) for mode in shown]


def runs_figure(model: Model, train: Snapshots, metrics: Json) -> Figure:
    """A family's runs in parameter space, with the error of each run that was scored."""
    # A correction reproduces the training runs, so only the network's error is informative there.
    errors = _run_errors(metrics["training_by_frame"], "network")
    errors |= _run_errors(metrics["by_frame"]) if metrics["frames"]["withheld"] else {}
    trained = dict.fromkeys(map(tuple, train.parameters))
    runs = list(trained | errors)
    places = np.array(runs)
    percents = np.maximum([100 * errors.get(run, np.nan) for run in runs], 1e-6)
    withheld = np.array([run not in trained for run in runs])
    names = [literal(labels.with_unit(n, model.metadata.unit(n))) for n in model.parameter_names]
    measure = "error, % of what varies (worst field)"
    # Each parameter appears in a panel. A single parameter is drawn against the error itself.
    pairs = [(min(k, len(names) - 2), min(k + 1, len(names) - 1)) for k in range(0, len(names), 2)]
    figure, (axes,) = new_figure(1, len(pairs), panel=(5.2 if len(pairs) == 1 else 4.2, 3.6))
    norm = LogNorm(np.nanmin(percents) / 1.1, np.nanmax(percents) * 1.1)
    kinds = (
        ("trained on (the network alone)", ~withheld, "o", 45),
        ("withheld", withheld, "D", 70),
    )
    for ax, (across, up) in zip(axes, pairs, strict=True):
        x, y = places[:, across], places[:, up] if len(names) > 1 else percents
        for name, chosen, marker, size in kinds:
            style = {"s": size, "marker": marker, "edgecolors": "k", "linewidths": 0.6}
            if chosen.any():
                ax.scatter(x[chosen], y[chosen], color="w", label=name, **style)
                dots = ax.scatter(x[chosen], y[chosen], c=percents[chosen], norm=norm, **style)
        for run in np.flatnonzero(withheld) if withheld.sum() <= 20 else ():
            place = {"xytext": (0, 8), "textcoords": "offset points", "ha": "center", "size": 8}
            ax.annotate(f"{float(f'{percents[run]:.2g}'):g}%", (x[run], y[run]), **place)
        ax.set(xlabel=names[across], ylabel=names[up] if len(names) > 1 else measure)
        logs = model.units.parameters.logs or [False] * len(names)
        ax.set_xscale("log" if logs[across] else "linear")
        ax.set_yscale("log" if logs[up] and len(names) > 1 else "linear")
        ax.margins(0.1)
    if len(names) > 1:
        bar = figure.colorbar(dots, ax=axes, label=measure).ax.yaxis
        steps = (1, 2, 5) if np.nanmax(percents) > 5 * np.nanmin(percents) else range(1, 10)
        bar.set(major_locator=LogLocator(subs=steps), major_formatter=FormatStrFormatter("%g"))
        bar.set_minor_formatter(NullFormatter())
    keys = axes[0].get_legend_handles_labels()
    figure.legend(*keys, loc="outside upper center", ncols=2, frameon=False)
    return figure


def history_figure(history: Mapping[str, Float[np.ndarray, " chunks"]]) -> Figure:
    """The misfit, the penalties and the schedules against the step (the paper's Fig. 6)."""
    figure, ((misfit, penalties, schedule),) = new_figure(1, 3)
    step = history["step"]
    misfit.semilogy(step, np.maximum(history["misfit"], 1e-12), lw=0.8)
    misfit.set(title="Misfit on the training batches")
    if (history["alpha"] == 0).any() and history["alpha"].any():
        misfit.axvline(step[history["alpha"] > 0][0], color=COLOURS[3], ls="--", label="MSE to ℓ1")
        misfit.legend(fontsize=8)
    for name in ("orthogonality", "sparsity"):
        # The initial factors are orthonormal. Their tiny penalty would flatten the other values.
        penalties.semilogy(step, np.maximum(history[name], 1e-5), lw=1, label=name)
    penalties.set(title="Penalties, before their weights")
    penalties.legend(fontsize=8)
    for name, label in (("rate", "learning rate"), ("radius", "mollifier radius / domain")):
        if history[name].any():
            schedule.plot(step, history[name], lw=1.2, label=label)
    schedule.set(title="Schedules")
    if schedule.lines:
        schedule.legend(fontsize=8)
    for ax in (misfit, penalties, schedule):
        ax.set_xlabel("step")
    return figure


def _shown_runs(model: Model, data: Snapshots, metrics: Json) -> dict[str, Snapshots]:
    """The frames of each clip, by its title. For a family: the median, worst and best run."""
    if labels.is_steady(model) or not model.parameter_names:
        title = "Run by run" if model.parameter_names else "Through time"
        unseen = metrics["frames"]["withheld"] >= _FEWEST_FRAMES
        return {f"{title}, on withheld data" if unseen else title: data}
    errors = _run_errors(metrics.get("by_frame"))
    runs = sorted(data.runs(), key=lambda run: errors.get(tuple(data.parameters[run[0]]), 0))
    ranks = {0: "best", len(runs) - 1: "worst"} if errors and len(runs) > 2 else {}
    ranks = {len(runs) // 2: "median" if ranks else "a"} | dict(reversed(ranks.items()))
    kind = "withheld run" if metrics["frames"]["withheld"] else "training run"
    shown = {rank: data[runs[i]] for i, rank in ranks.items()}
    return {
        f"{rank.capitalize()} {kind}: {labels.run_name(model, run.parameters[0])}": run
        for rank, run in shown.items()
    }


def _run_errors(by_frame: Json | None, method: str = "model") -> dict[tuple[float, ...], float]:
    """Each scored run's error in its worst field, as a fraction of what varies, by parameters."""
    if not by_frame:
        return {}
    rows: dict[tuple[float, ...], list[list[float]]] = {}
    for parameters, errors in zip(by_frame["parameters"], by_frame[method], strict=True):
        rows.setdefault(tuple(parameters), []).append(errors)
    return {run: float(np.mean(errors, axis=0).max()) for run, errors in rows.items()}
