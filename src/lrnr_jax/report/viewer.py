"""What the viewer of report.html needs to know, in types that JSON can hold."""

import base64
from typing import Any

import numpy as np
from jaxtyping import Float

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.network import blocks
from lrnr_jax.network.model import Model
from lrnr_jax.network.packing import pack
from lrnr_jax.network.quasirandom import spread, varying
from lrnr_jax.reduction.modes import hypermodes

_MODES = 6
_CELLS = 500  # of each frame of 1d data
_DATA_NUMBERS = 250_000  # of all those frames together


def viewer_state(model: Model, data: Snapshots | None) -> dict[str, Any]:
    """The network, its leading hypermodes, the range of each field, and a sample of 1d data."""
    network, units = model.network, model.units
    facts, arrays = pack(network, units)
    active = varying(units)
    s = np.asarray(blocks.coefficients(network, spread(128, len(active)) * active))
    basis = np.asarray(hypermodes(model, modes=_MODES, rtol=1e-4).basis)
    # A slider reaches as far as its coordinate moves in the fit; a still one, 1% of its size.
    coordinates = s @ basis
    reach = np.maximum(np.ptp(coordinates, axis=0) / 2, 0.01 * abs(coordinates).max(axis=0))
    if data is None:
        x = spread(1024, len(model.axes))
        frames = list(units.values.from_scaled(np.asarray(blocks.evaluate(network, s[:16], x))))
    else:
        frames = [data.frame(i).values for i in range(len(data))]
    lower = np.min([values.min(axis=0) for values in frames], axis=0)
    upper = np.max([values.max(axis=0) for values in frames], axis=0)
    return {
        **facts,
        "arrays": {name: _encoded(a) for name, a in {**arrays, "modes": basis.T}.items()},
        "reach": np.nan_to_num(reach).tolist(),
        "limits": np.nan_to_num(np.column_stack([lower, upper])).tolist(),
        "frames": _sample(model, data) if data is not None and data.dimension == 1 else [],
    }


def _sample(model: Model, data: Snapshots) -> list[dict[str, Any]]:
    """Evenly chosen frames and cells, scaled so that float32 loses nothing visible."""
    units, frames = model.units, []
    for i in _evenly(len(data), max(_DATA_NUMBERS // (_CELLS * (1 + len(data.fields))), 2)):
        points, values, _ = data.frame(i)
        cells = np.argsort(points[:, 0])[_evenly(len(points), _CELLS)]
        table = [units.points.to_scaled(points[cells]), units.values.to_scaled(values[cells])]
        inputs = [float(data.times[i]), *data.parameters[i].tolist()]
        frames.append({"inputs": inputs, "cells": _encoded(np.hstack(table))})
    return frames


def _evenly(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _encoded(array: Float[Any, "*shape"]) -> dict[str, Any]:
    raw = np.asarray(array, "<f4").tobytes()
    return {"shape": array.shape, "base64": base64.b64encode(raw).decode()}
