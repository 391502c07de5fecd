"""Which fields and parameters go on a log scale."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.affine import logarithms
from lrnr_jax.common.arguments import positions
from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.frame import Frame
from lrnr_jax.data.snapshots import Snapshots, changed

# A fit resolves about four decades below a field's largest value. Values that lie more than
# float64's sixteen digits below it are a tail that has run out, as of a Gaussian pulse.
_UNRESOLVED_DECADES = (4, 16)


def log_names(given: Sequence[str] | None, data: Snapshots) -> tuple[str, ...]:
    """The names in `Config.log`, checked. With None, the parameters that suit a log scale."""
    columns = dict(zip(data.parameter_names, data.parameters.T, strict=True))
    if given is None:
        chosen = tuple(name for name, values in columns.items() if _suits_log_scale(values))
        if chosen:
            notice(
                f"the model takes {listing(chosen)} on a log scale, on which the runs are spread "
                "more evenly; set `log` to false for a linear scale"
            )
        return chosen
    if given:
        positions(given, (*data.fields, *data.parameter_names), "`log`")
    for name in given:
        if name in columns:
            _check_positive(name, columns[name])
    return tuple(given)


def marks(names: Sequence[str], chosen: Sequence[str]) -> tuple[bool, ...]:
    """For each of `names`, whether it is chosen; empty if none is."""
    marked = tuple(name in chosen for name in names)
    return marked if any(marked) else ()


def with_logarithms(data: Snapshots, log_fields: tuple[bool, ...]) -> Snapshots:
    """`data` with the logarithm of the marked fields."""

    def change(frame: Frame) -> Frame:
        for column in np.flatnonzero(log_fields):
            _check_positive(data.fields[column], frame.values[:, column])
        return frame._replace(values=logarithms(frame.values, log_fields))

    return changed(data, change, data.fields) if any(log_fields) else data


def suggest_log_fields(
    fields: Sequence[str], least: Float[np.ndarray, " C"], most: Float[np.ndarray, " C"]
) -> None:
    """Give a notice for each positive field whose small values a linear scale would lose."""
    for name, low, high in compress(zip(fields, least, most, strict=True), least > 0):
        if _UNRESOLVED_DECADES[0] < np.log10(high) - np.log10(low) < _UNRESOLVED_DECADES[1]:
            notice(
                f"field {name!r} runs from {low:.2g} to {high:.2g}, and the model will not resolve "
                "its small values; if they matter, name it in `log`"
            )


def _suits_log_scale(values: Float[np.ndarray, " T"]) -> bool:
    """Whether the values span a decade or more, and their logarithms are more evenly spaced."""
    values = np.unique(values)
    if len(values) < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return False

    def unevenness(x: np.ndarray) -> float:
        return float(abs(x - np.linspace(x[0], x[-1], len(x))).mean() / np.ptp(x))

    return unevenness(np.log(values)) < unevenness(values)


def _check_positive(name: str, values: Float[np.ndarray, " N"]) -> None:
    if values.min() <= 0:
        raise ValueError(
            f"`log` names {name!r}, which falls to {values.min():g}, and a log scale needs "
            "positive values; leave it out of `log`, or first raise its values to a positive floor"
        )
