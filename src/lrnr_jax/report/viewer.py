"""What the viewer of report.html needs to know, in types that JSON can hold."""

import base64

import numpy as np
from jaxtyping import Float, Shaped

from lrnr_jax.common.types import Json
from lrnr_jax.core.network import PERIODIC_RADIUS
from lrnr_jax.data.frame import grid_points
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.holdout import evenly
from lrnr_jax.model import blocks
from lrnr_jax.model.amplitudes import Spline
from lrnr_jax.model.errors import background, has_background
from lrnr_jax.model.fitted import locate
from lrnr_jax.model.model import Model, predict_frame
from lrnr_jax.model.packing import pack
from lrnr_jax.model.quasirandom import middle_parameters, spread, varying
from lrnr_jax.reduction.modes import Hypermodes
from lrnr_jax.report.labels import leading_field, moment
from lrnr_jax.report.planes import value_limits

SLIDERS = 6
_CELLS = 500  # of each frame of 1d data
_DATA_NUMBERS = 250_000  # of all those frames together
_MOST_FRAMES = 500  # that the viewer can step through
# The domain, the background and the correction go into the page on a raster of at most this many
# bytes, and with no more cells a side than the finest picture has.
_RASTER_BYTES = 4_000_000
_FINEST_SIDE = {1: 1024, 2: 256}
_FINEST_VOLUME = 2**17
_INT8 = 127
_AMPLITUDE_TIMES = 1024
# The colour scales come from the model at this many inputs and points, so they read no frame.
_SCALE_INPUTS = 16
_SCALE_POINTS = 4096


def viewer_state(model: Model, modes: Hypermodes, data: Snapshots | None) -> Json:
    """The model, its leading hypermodes, its fields' ranges, and where `data` has frames.

    Of 1d data it also holds a sample of the cells. It never holds two frames at a time.
    """
    facts, arrays = pack(model.network, model.units)
    basis = np.asarray(modes.basis)[:, :SLIDERS]
    names = [*model.parameter_names, *model.axes, *model.fields]
    return {
        **facts,
        "radius": PERIODIC_RADIUS,
        "arrays": {name: _encoded(a) for name, a in {**arrays, "modes": basis.T}.items()},
        "reach": _reach(model, basis).tolist(),
        "unit_of": [[name, model.metadata.unit(name)] for name in names],
        "time_unit": model.metadata.time_units,
        "dates": _dates(model),
        "field": leading_field(model),
        "has_background": has_background(model).tolist(),
        "limits": _limits(model),
        "raster": _raster(model, data),
        "frames": [] if data is None else _frames(model, data),
    }


def _reach(model: Model, basis: Float[np.ndarray, "n r"]) -> Float[np.ndarray, " r"]:
    """A slider reaches as far as its coordinate moves in the fit; a still one, 1% of its size."""
    active = varying(model.units)
    inputs = (spread(128, len(active)) * active).astype(basis.dtype)
    coordinates = np.asarray(blocks.coefficients(model.network, inputs)) @ basis
    reach = np.maximum(np.ptp(coordinates, axis=0) / 2, 0.01 * abs(coordinates).max(axis=0))
    return np.nan_to_num(reach)


def _limits(model: Model) -> Json:
    """Each field's range over the domain, with its background and without."""
    units = model.units
    points = units.points.from_scaled(spread(_SCALE_POINTS, len(model.axes)))
    covered = np.asarray(model.covers(points))
    points = points[covered] if covered.any() else points
    inputs = spread(_SCALE_INPUTS, 1 + len(model.parameter_names))
    times = np.linspace(*model.time_range, _SCALE_INPUTS)
    parameters = units.parameters.from_scaled(inputs[:, 1:])
    whole = np.stack(
        [predict_frame(model, t, points, mu) for t, mu in zip(times, parameters, strict=True)]
    )
    return {
        name: [value_limits(field) for field in values.T]
        for name, values in (("whole", whole), ("moving", whole - background(model, points)))
    }


def _raster(model: Model, data: Snapshots | None) -> Json | None:
    """The domain, background and correction at the centres of equal cells, first axis fastest."""
    terms = model.terms
    if terms is None:
        return None
    d = len(model.axes)
    bytes_a_cell = 1 + len(model.fields) * (
        4 * (terms.background is not None) + terms.on_host.count
    )
    finest = _FINEST_SIDE.get(d, int(_FINEST_VOLUME ** (1 / d)))
    side = max(min(finest, int((_RASTER_BYTES / bytes_a_cell) ** (1 / d))), 2)
    centres = (2 * np.arange(side) + 1) / side - 1
    points = model.units.points.from_scaled(grid_points([centres] * d)[:, ::-1])
    raster = {"side": side, "covered": _encoded(np.asarray(model.covers(points)), "i1")}
    if terms.background is not None:
        raster["background"] = _encoded(background(model, points))
    if terms.correction:
        x = np.asarray(model.units.scaled_points(points))
        tables = terms.on_host
        modes = np.asarray(
            tables.at(model.units, np.eye(tables.count), locate(model, x)).correction
        )
        # A byte for each value of a mode is finer than a colour scale can show.
        steps = abs(modes).max(axis=1) / _INT8
        rounded = np.rint(modes / np.where(steps > 0, steps, 1)[:, None])
        raster |= {
            "modes": _encoded(rounded.transpose(2, 1, 0).reshape(-1, len(modes)), "i1"),
            "steps": steps.T.tolist(),
            **_amplitudes(model, data),
        }
    if terms.correction:
        raster["share"] = terms.correction.weight.tolist()
    return raster


def _amplitudes(model: Model, data: Snapshots | None) -> Json:
    """The correction's amplitudes over time, in a table that has a row at each frame."""
    assert model.terms is not None and model.terms.correction is not None
    times = np.linspace(*model.time_range, _AMPLITUDE_TIMES)
    if data is not None:
        times = np.concatenate([times, data.times[evenly(len(data), _MOST_FRAMES)]])
    mu = middle_parameters(model.units)
    inputs = np.unique(np.asarray(model.units.scaled_inputs(times, mu, quiet=True)), axis=0)
    table = np.array(model.terms.on_host.coefficients(inputs))
    if mu is not None:
        # What pins a family to a tolerance holds at its training runs only.
        first = model.terms.correction.terms[0]
        table[:, first.count * isinstance(getattr(first, "amplitudes", None), Spline) :] = 0
    return {"times": _encoded(inputs[:, 0]), "amplitudes": _encoded(table)}


def _frames(model: Model, data: Snapshots) -> list[Json]:
    """Evenly chosen frames; in 1d with some cells, scaled so that float32 loses nothing visible."""
    units = model.units
    line = data.dimension == 1
    most = _DATA_NUMBERS // (_CELLS * (1 + 2 * len(data.fields))) if line else _MOST_FRAMES
    frames = []
    for i in evenly(len(data), max(most, 2)):
        frame: Json = {
            "inputs": [float(data.times[i]), *data.parameters[i].tolist()],
            "when": moment(model.metadata, data.times[i]),
        }
        if line:
            points, values, volumes = data.frame(i)
            cells = np.argsort(points[:, 0])[evenly(len(points), _CELLS)]
            still = background(model, points[cells], volumes[cells])
            moving = units.values.to_scaled(values[cells] - still)
            frame["cells"] = _encoded(
                np.hstack([units.points.to_scaled(points[cells]), moving, still])
            )
        frames.append(frame)
    return frames


def _dates(model: Model) -> list[int] | None:
    """The first and last time in JavaScript's milliseconds, if they are dates that it knows."""
    if not model.metadata.dated:
        return None
    try:
        ends = model.metadata.dates(model.time_range)
    except (ImportError, ValueError):
        return None
    return ends.astype("datetime64[ms]").astype(int).tolist() if ends.dtype.kind == "M" else None


def _encoded(array: Shaped[np.ndarray, "*shape"], kind: str = "<f4") -> Json:
    raw = np.asarray(array, kind).tobytes()
    return {
        "shape": array.shape,
        "bytewide": kind == "i1",
        "base64": base64.b64encode(raw).decode(),
    }
