"""What figures show of a model's fields, and the words and units on their axes."""

import textwrap

import numpy as np
from jaxtyping import Bool, Float

from lrnr_jax.common.arguments import positions
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.model.errors import background, has_background
from lrnr_jax.model.model import Model
from lrnr_jax.report.canvas import literal

# Shallow-water codes' names for the water surface, which their users want to see first.
_SURFACES = ("eta", "zeta", "stage")
_LABEL_LETTERS = 28  # per line, which is about what fits along a panel


def leading_field(model: Model) -> int:
    """The field to show if only one fits: the water surface, or the first field that varies."""
    for name in _SURFACES:
        if name in model.fields:
            return model.fields.index(name)
    return int(np.argmax(np.array(model.units.values.scale) > 0))


def field_number(model: Model, field: str | int | None) -> int:
    """The position of a field that a user named; by default the leading one."""
    return leading_field(model) if field is None else positions([field], model.fields, "field")[0]


def shown_fields(model: Model, most: int = 6) -> list[int]:
    """The fields that a report shows, the leading one first."""
    leading = leading_field(model)
    return [leading, *(c for c in range(len(model.fields)) if c != leading)][:most]


def is_steady(model: Model) -> bool:
    """Whether the model is of a family that has no time."""
    return bool(model.parameter_names) and not model.units.time.scale[0]


def field_name(model: Model, field: int) -> str:
    """The label of a field as figures show it, with its unit, as plain text."""
    name = model.fields[field]
    drawn = f"{name} − background" if has_background(model)[field] else name
    label = with_unit(drawn, model.metadata.unit(name))
    return f"log10 of {label}" if _log_fields(model)[field] else label


def as_shown(
    model: Model,
    values: Float[np.ndarray, "*any N C"],
    points: Float[np.ndarray, "N d"],
    volumes: Float[np.ndarray, " N"] | None = None,
) -> Float[np.ndarray, "*any N C"]:
    """Fields as `field_name` describes them: minus any background, or on their log scale."""
    shown = values - background(model, points, volumes)
    logs = _log_fields(model)
    shown[..., logs] = np.log10(np.where(shown[..., logs] > 0, shown[..., logs], np.nan))
    return shown


def field_label(model: Model, field: int) -> str:
    """`field_name` for an axis of a figure."""
    return _wrapped(field_name(model, field))


def axis_label(model: Model, axis: int) -> str:
    """A coordinate's name, with its unit."""
    name = model.axes[axis]
    return _wrapped(with_unit(name, model.metadata.unit(name)))


def time_label(model: Model) -> str:
    """The label of an axis of time."""
    return _wrapped(with_unit("t", model.metadata.time_units))


def with_unit(name: str, unit: str) -> str:
    """A name, and its unit if that is known."""
    return f"{name} [{unit}]" if unit else name


def moment(metadata: Metadata, time: float) -> str:
    """One time as plain text: its date if it has one, and otherwise "t = 0.5 s"."""
    if metadata.dated:
        try:
            date = str(metadata.dates([time])[0]).replace("T", " ").partition(".")[0]
        except (ImportError, ValueError):  # There is no cftime, or it does not know the unit.
            pass
        else:
            return date.removesuffix(":00").removesuffix(" 00:00")
    # Six digits tell frames apart, unless the times are far from zero.
    digits = 6 if abs(time) < 1e5 else 12
    return f"t = {time:.{digits}g} {metadata.time_units}".rstrip()


def at_parameters(model: Model, parameters: Float[np.ndarray, " k"] | None) -> str:
    """A suffix for a title, with a family's parameters; empty for a single run."""
    if parameters is None or not len(parameters):
        return ""
    return literal(f" ({run_name(model, parameters)})")


def stated(model: Model, name: str, value: float) -> str:
    """A coordinate or a parameter with its value and unit, such as "z = 0.5 m"."""
    return f"{name} = {value:.{4 if abs(value) < 1e4 else 8}g} {model.metadata.unit(name)}".rstrip()


def run_name(model: Model, parameters: Float[np.ndarray, " k"]) -> str:
    """A run's parameters, as plain text."""
    pairs = zip(model.parameter_names, parameters, strict=True)
    return ", ".join(stated(model, name, value) for name, value in pairs)


def frame_name(model: Model, data: Snapshots, index: int) -> str:
    """A frame's time, or the parameters of a steady run."""
    if is_steady(model):
        return run_name(model, data.parameters[index])
    return moment(model.metadata, data.times[index])


def input_names(model: Model, time: float, parameters: Float[np.ndarray, " k"]) -> str:
    """A time and any parameters, as plain text."""
    when = "" if is_steady(model) else moment(model.metadata, time)
    return ", ".join(filter(None, [when, run_name(model, parameters)]))


def _log_fields(model: Model) -> Bool[np.ndarray, " C"]:
    return np.array(model.units.log_fields or [False] * len(model.fields))


def _wrapped(text: str) -> str:
    return literal(textwrap.fill(text, _LABEL_LETTERS, max_lines=3, placeholder=" …"))
