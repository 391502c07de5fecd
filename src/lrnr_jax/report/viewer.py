"""The clips and error curves of report.html, packed for viewer.js."""

import base64
import zlib

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps

from lrnr_jax.common.types import Json
from lrnr_jax.model.model import Model
from lrnr_jax.report.clips import Clip, Scale
from lrnr_jax.report.labels import is_steady, run_name, shown_fields, with_unit


def viewer_state(model: Model, clips: list[Clip], metrics: Json) -> Json:
    """All that the viewer shows, in types that JSON can hold."""
    packed = [_packed_clip(model, clip, metrics) for clip in clips]
    fields = [field for clip in packed for field in clip["fields"]]
    names = {field[key]["colours"] for field in fields for key in ("scale", "error_scale")}
    return {
        "clips": packed,
        "palettes": {
            name: colormaps[name](np.arange(256), bytes=True).ravel().tolist()
            for name in sorted(names)
        },
    }


def _packed_clip(model: Model, clip: Clip, metrics: Json) -> Json:
    # A step is under a pixel of a curve's height, or one colour of an image.
    levels = 2000 if len(clip.planes[0].shape) == 1 else 250
    fields = []
    for k, column in enumerate(shown_fields(model, len(clip.fields))):
        scale, error_scale = clip.scales(k)
        values = (clip.model if clip.data is None else clip.data)[..., k]
        field: Json = {
            "label": clip.fields[k],
            "scale": scale._asdict(),
            "error_scale": error_scale._asdict(),
            "values": _packed(values, scale, levels),
        }
        if clip.data is not None:
            field["error"] = _packed(clip.model[..., k] - values, error_scale, levels // 2)
            field["curves"] = _curves(model, clip, metrics, column)
        fields.append(field)
    return {
        "title": clip.title,
        "planes": [plane._asdict() for plane in clip.planes],
        "frames": list(clip.frames),
        "positions": clip.positions.tolist(),
        "fields": fields,
    }


def _curves(model: Model, clip: Clip, metrics: Json, field: int) -> Json | None:
    """The error of the model and of the best rival on the scored frames of a clip, in percent."""
    if not (scores := metrics.get("by_frame")):
        return None
    if is_steady(model):
        names = [run_name(model, np.array(row)) for row in scores["parameters"]]
        shown = [frame.removesuffix(" (withheld)") for frame in clip.frames]
        places = {i: clip.positions[shown.index(n)] for i, n in enumerate(names) if n in shown}
    else:
        pairs = enumerate(zip(scores["parameters"], scores["times"], strict=True))
        places = {i: time for i, (row, time) in pairs if tuple(row) == clip.parameters}
    methods = {"model": "model"} | (
        {metrics["best_rival"][field]: "rival"} if scores["rival"] else {}
    )
    curves = {
        "label": "run" if is_steady(model) else with_unit("t", model.metadata.time_units),
        "x": list(map(float, places.values())),
        "joined": not is_steady(model),
        "series": [
            {"name": name, "y": [100 * scores[key][i][field] for i in places]}
            for name, key in methods.items()
        ],
    }
    return curves if places else None


def _packed(frames: Float[np.ndarray, "frames pixels"], scale: Scale, levels: int) -> Json:
    """Frames as 16-bit codes, where value = low + step × (code − 1), and 0 stands for NaN.

    The differences of neighbouring codes are deflated, with all low bytes before the high ones.
    """
    known = np.isfinite(frames)
    low = np.nan_to_num(np.fmin.reduce(frames, axis=1))
    span = np.nan_to_num(np.fmax.reduce(frames, axis=1)) - low
    # A faint frame keeps its own detail, and outliers do not coarsen the rest of a frame.
    step = np.maximum(np.minimum(span, scale.upper - scale.lower) / levels, span / (2**16 - 2))
    codes = 1 + np.rint((frames - low[:, None]) / np.where(step > 0, step, 1)[:, None])
    codes = np.where(known, codes, 0).astype("<u2").ravel()
    pairs = np.diff(codes, prepend=np.uint16(0)).astype("<u2").view(np.uint8).reshape(-1, 2)
    deflated = zlib.compress(pairs.T.tobytes(), level=4)
    return {
        "low": low.tolist(),
        "step": step.tolist(),
        "base64": base64.b64encode(deflated).decode(),
    }
