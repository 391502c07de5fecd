"""`plot`: a model beside its data."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from lrnr_jax.common.notices import listing
from lrnr_jax.data.compatibility import matched
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.holdout import evenly
from lrnr_jax.model.model import Model, check_model
from lrnr_jax.report.labels import at_parameters, field_number, shown_fields
from lrnr_jax.report.lines import profiles_figure
from lrnr_jax.report.planes import plane_layers, planes_figure

_MOST_TIMES = 12


def plot(
    model: Model,
    data: Snapshots,
    *,
    field: str | int | None = None,
    times: ArrayLike | Iterable[object] | None = None,
) -> Figure:
    """Draw a model beside its data, as a Matplotlib figure that pyplot does not know of.

    In 1d it has a row for each field, and a zoom on the steepest front. In 2d it has the data,
    the model and the error of one field, and in more dimensions their middle plane. A field that
    has a static background is drawn without it, and what lies outside the domain is grey.

    Args:
        model: A fitted model.
        data: Frames to compare it with. Of a family the middle run is drawn; for another, pass
            `data[data.runs()[i]]`.
        field: The name or position of the field. By default it is the first six in 1d, and
            otherwise the water's surface or the first that varies.
        times: Up to 12 times or dates, for each of which the nearest frame is drawn; by default
            three frames.

    >>> from lrnr_jax import Config, example, fit
    >>> data = example("euler1d")[::40]
    >>> model = fit(data, Config(width=8, rank=2, depth=2, steps=1)).model
    >>> plot(model, data, field="energy", times=[0.019]).axes[0].get_title()
    't = 0.019'
    """
    check_model(model)
    data = middle_run(matched(model, data))
    frames = (
        default_frames(data) if times is None else _nearest(data, model.metadata.numbers(times))
    )
    model.units.time.warn_outside(data.times[frames, None])
    chosen = field_number(model, field)
    if data.dimension == 1:
        fields = shown_fields(model) if field is None else [chosen]
        figure = profiles_figure(model, data, fields, frames)
    else:
        layers = {i: plane_layers(model, data, i) for i in frames}
        figure = planes_figure(model, data, chosen, layers)
    return naming_the_run(figure, model, data)


def middle_run(data: Snapshots) -> Snapshots:
    """The run that figures show of a family; a lone run is itself."""
    runs = data.runs()
    return data[runs[len(runs) // 2]]


def default_frames(data: Snapshots) -> list[int]:
    """Up to three frames, of which the first is well after the start."""
    return evenly(len(data), 4)[-3:]


def naming_the_run(figure: Figure, model: Model, run: Snapshots) -> Figure:
    """`figure`, with a family's parameters at its foot."""
    if run.parameter_names:
        figure.supxlabel(f"One run{at_parameters(model, run.parameters[0])}", fontsize=10)
    return figure


def _nearest(data: Snapshots, times: Float[np.ndarray, "..."]) -> list[int]:
    wanted = times.ravel()
    if not 0 < len(wanted) <= _MOST_TIMES or not np.isfinite(wanted).all():
        raise ValueError(
            f"times must be 1 to {_MOST_TIMES} finite times, but is {listing(list(wanted))}"
        )
    return np.unique(abs(data.times - wanted[:, None]).argmin(axis=1)).tolist()
