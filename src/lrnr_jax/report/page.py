"""report.html: a run's verdict, viewer, figures, errors and settings, in one file."""

import base64
import json
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps

from lrnr_jax.common.arrays import or_one
from lrnr_jax.common.atomic import replace_text
from lrnr_jax.common.types import Json
from lrnr_jax.evaluation import scoreboard
from lrnr_jax.evaluation.scoreboard import CORRECTED, NETWORK, brief, percent
from lrnr_jax.model.model import Model
from lrnr_jax.report.clips import Clip, Scale
from lrnr_jax.report.figures import ANIMATION
from lrnr_jax.report.labels import is_steady, run_name, shown_fields, with_unit

_FIELDS, _TRAINING, _REDUCTIONS = "The other fields", "Training", "Hypermodes and FastLRNR"
# For each figure, by file name and in page order: its collapsible section (or ""), its heading,
# and what to look for.
_CAPTIONS = {
    "runs": (
        "",
        "The runs",
        "Large errors on withheld runs show where the family needs more runs. Large errors on "
        "the other runs too call for longer training.",
    ),
    "prediction": ("", "The model beside the data", ""),
    "error_map": (
        "",
        "The error over space and time",
        "The data is above, and the error below. Thin bright lines along the fronts are normal. A "
        "bright band across the whole domain marks a time that needs more frames.",
    ),
    "prediction_": (_FIELDS, "Another field", ""),
    "history": (
        _TRAINING,
        "The history of the fit",
        "The misfit should fall throughout, and fastest as the learning rate nears zero. If it "
        "stays near 1, the network has learnt nothing. Spikes mean that the rate is too high.",
    ),
    "coefficients": (
        _REDUCTIONS,
        "The coefficients",
        "These carry all of the network's change in time. Smooth curves can be trusted between the "
        "frames; wiggles as short as the gap between two frames cannot.",
    ),
    "hypermodes": (
        _REDUCTIONS,
        "Hypermodes",
        "The faster the singular values fall, the fewer numbers describe the motion. Modes count "
        "from 0, here, in the viewer and in Python.",
    ),
    "hypermode_errors": (
        _REDUCTIONS,
        "How many modes matter",
        "Where the curve meets the dashed line, that many modes do nearly as well as all of them.",
    ),
    "polynomials": (
        _REDUCTIONS,
        "How smooth the modes are",
        "A steep fall means that a polynomial of low degree could replace the hypernetwork.",
    ),
    "tangents_in_time": (
        _REDUCTIONS,
        "What the first two modes do",
        "Compare the dashed lines with the solid ones. A mode that shifts a front the same way at "
        "every time has captured that wave's motion.",
    ),
    "tangents": (
        _REDUCTIONS,
        "What each mode does",
        "Look for modes that move one wave and leave the others in place.",
    ),
    "extrapolation": (
        _REDUCTIONS,
        "Extrapolating one mode",
        "Each column moves one mode back or forward in time while the others stand still. Fronts "
        "that move and stay sharp show that the mode is a motion, and not a change of amplitude.",
    ),
    "fastlrnr": (
        _REDUCTIONS,
        "Compression to gauges",
        "On the left, the dashed FastLRNR should lie on the network's curves. On the right, the "
        "sooner the error falls below the tolerance, the more there is to gain by compressing.",
    ),
}
_MEASURES = {
    "varying": "% of what varies",
    "mean": "mean error",
    "l1": "L1, %",
    "l2": "L2, %",
    "max": "max, %",
}
_TABLE_LEGEND = (
    "What varies is the data's mean distance from a field that is constant in time, so 100% is no "
    "better than that guess. The mean error is in the field's units. L1, L2 and max are relative "
    "to the field itself, so a large mean value makes them look small. LRNR is the network alone. "
    "The least of each column is bold."
)


def write_page(folder: Path, metrics: Json, model: Model, clips: list[Clip]) -> Path:
    """Write `folder/report.html`, which works offline and alone, and return its path.

    Args:
        folder: Its pictures go into the page, except the animation, which the viewer replaces.
        metrics: The contents of the run's metrics.json, in any version.
        model: The model that the clips show.
        clips: What the viewer plays. It opens with the first.
    """
    figures = _figures(folder, metrics, clips[0])
    reduction = (metrics.get("reduction") or {}).get("lines", ())
    settings = {name: value for name, value in metrics["config"].items() if value is not None}
    folded = {
        f"Errors on {scoreboard.scored_frames(metrics)}": _error_tables(metrics),
        _FIELDS: figures[_FIELDS],
        _TRAINING: _definitions(_facts(metrics)) + figures[_TRAINING],
        _REDUCTIONS: "".join(_tag("p", line) for line in reduction) + figures[_REDUCTIONS],
        "Settings": _definitions(settings),
        "Every number, as in metrics.json": _tag("pre", json.dumps(metrics, ensure_ascii=False)),
    }
    page = Template(_resource("page.html")).substitute(
        title=escape(metrics["title"]),
        verdict=_verdict(metrics),
        # With no "<" left, nothing in a name can end the script element.
        state=json.dumps(viewer_state(model, clips, metrics)).replace("<", r"\u003c"),
        script=_resource("viewer.js"),
        remarks=escape(_remarks(metrics, clips[0])),
        figures=figures[""] + _forecast(metrics),
        folded="\n".join(
            f"<details>{_tag('summary', heading)}{markup}</details>"
            for heading, markup in folded.items()
            if markup
        ),
    )
    return replace_text(folder / "report.html", page)


def _verdict(metrics: Json) -> str:
    markup = "".join(f'<div class="note">{_tag("p", n)}</div>' for n in metrics.get("notes", ()))
    if verdict := metrics.get("verdict"):
        kind = "useless" if verdict["useless"] else "good" if verdict["grade"] == "good" else ""
        words, colon, command = verdict["advice"].partition(": ")
        advice = f'<p class="aside">{escape(words + colon)}{_tag("code", command)}</p>'
        return f'<div class="note {kind}">{_tag("p", verdict["sentence"])}{advice}</div>{markup}'
    return markup


def _remarks(metrics: Json, clip: Clip) -> str:
    """The remarks on the pictures that apply to this data."""
    frames = metrics["frames"]
    remarks = {
        "No frames were withheld, so these are training frames, which flatter the model.": (
            clip.data is not None and not frames["withheld"]
        ),
        "The data could not be read again, so only the model is shown.": clip.data is None,
        "What varies is the data's mean distance from a field that never changes.": (
            "by_frame" in metrics
        ),
        "The static background, such as a sea bed, is taken off the fields that say so.": any(
            "− background" in label for label in clip.fields
        ),
        "Grey is outside the data.": np.isnan(clip.model).any(),
    }
    chosen = [remark for remark, applies in remarks.items() if applies]
    return " ".join([*chosen, *metrics.get("correction", {}).get("lines", ())])


def _facts(metrics: Json) -> dict[str, str]:
    frames = metrics["frames"]
    return {
        "Status": metrics["status"],
        "Frames": f"{frames['trained']:,} trained, {frames['withheld']:,} withheld",
        "Training": f"{metrics['steps']:,} steps in {metrics['seconds']:.1f} s",
        "Compilation": f"{metrics['compile_seconds']:.1f} s",
        "Trained numbers": f"{metrics['size']:,}",
        **{name.capitalize(): size for name, size in scoreboard.size_facts(metrics).items()},
    }


def _figures(folder: Path, metrics: Json, clip: Clip) -> dict[str, str]:
    """The markup of the folder's pictures, by section. Pictures with unknown names come last."""
    texts = {"prediction.png": _comparison_caption(clip)}
    for part in metrics.values():
        texts |= part.get("captions", {}) if isinstance(part, dict) else {}
    order = [*_CAPTIONS, ""]
    found = []
    for path in folder.iterdir():
        if path.suffix.lower() in (".png", ".gif") and path.is_file() and path.name != ANIMATION:
            kind = re.sub(r"(?<=^prediction_)\d+$", "", path.stem)
            found.append((order.index(kind if kind in _CAPTIONS else ""), path))
    sections = dict.fromkeys(("", _FIELDS, _TRAINING, _REDUCTIONS), "")
    for place, path in sorted(found):
        section, heading, text = _CAPTIONS.get(order[place], ("", path.stem.replace("_", " "), ""))
        encoded = base64.b64encode(path.read_bytes()).decode()
        source = f"data:image/{path.suffix[1:].lower()};base64,{encoded}"
        # The hidden checkbox lets a tap show the picture at its full size, with no script.
        sections[section] += (
            f"<figure><figcaption>{_tag('b', heading + '.')} {escape(texts.get(path.name, text))}"
            f'</figcaption><label><input type="checkbox" hidden><img alt="{escape(heading)}" '
            f'src="{source}"></label></figure>\n'
        )
    return sections


def _comparison_caption(clip: Clip) -> str:
    if len(clip.planes[0].shape) == 1:
        return (
            "The thin blue model should lie on the grey data. In the zoom on the steepest front, a "
            "good model keeps the front sharp and in place, where interpolation tends to smear it."
        )
    return (
        "The first two columns should look alike. In the third, thin stripes along a front mean "
        "that it is slightly misplaced, and the shape of a whole wave means that it was missed."
        + " Thin boxes are refined patches." * bool(clip.patches)
        + " Pointed ends of a colour bar mean that a few cells lie beyond it."
        * any(scale.clipped for scale in clip.scales(0))
    )


def _error_tables(metrics: Json) -> str:
    """A small table for each field, so that any number of fields fits a phone."""
    tables = "".join(
        f"<div>{_field_table(metrics, c)}</div>" for c in range(len(metrics["fields"]))
    )
    legend = _TABLE_LEGEND * ("varying" in metrics["errors"][NETWORK])
    legend += f" {scoreboard.sample_note(metrics)}"
    return f'<div class="tables">{tables}</div><p class="aside">{escape(legend)}</p>'


def _field_table(metrics: Json, c: int) -> str:
    errors = metrics["errors"]
    measures = [measure for measure in _MEASURES if measure in errors[NETWORK]]
    least = {measure: min(found[measure][c] for found in errors.values()) for measure in measures}

    def row(name: str, found: Json, ranked: bool) -> str:
        cells = [_tag("th", name)]
        for measure in measures:
            value = found[measure][c]
            text = brief(value) if measure == "mean" else percent(value)
            best = ranked and value == least[measure]
            cells.append(f"<td>{_tag('b' if best else 'span', text)}</td>")
        ours = ' class="ours"' * (name in (NETWORK, CORRECTED))
        return f"<tr{ours}>{''.join(cells)}</tr>"

    rows = [row(name, found, len(errors) > 1) for name, found in errors.items()]
    remark = ""
    if "training_errors" in metrics:
        if metrics["frames"]["withheld"]:
            rows.append(row("LRNR, training set", metrics["training_errors"][NETWORK], False))
        drift = percent(errors[scoreboard.whole_model(errors)]["drift"][c])
        remark = _tag("small", f"The model's integral drifts from the data's by at most {drift}%.")
    unit = metrics["units"][c] if "units" in metrics else ""
    headings = ["", *(_MEASURES[measure] for measure in measures)]
    return _table(with_unit(metrics["fields"][c], unit), headings, rows) + remark


def _forecast(metrics: Json) -> str:
    """The errors of a forecast by lead, if the run withheld its last frames."""
    if not metrics.get("forecast"):
        return ""
    headings, *leads = scoreboard.forecast_rows(metrics["forecast"])
    rows = [
        f"<tr>{_tag('th', lead)}{''.join(_tag('td', error) for error in errors)}</tr>"
        for lead, *errors in leads
    ]
    table = _table(scoreboard.FORECAST_TITLE, headings, rows)
    return f'<h2>Forecast</h2><div class="tables">{table}</div>'


def _table(caption: str, headings: Sequence[str], rows: Iterable[str]) -> str:
    head = "".join(_tag("th", heading) for heading in headings)
    return f"<table>{_tag('caption', caption)}<thead><tr>{head}</tr></thead>{''.join(rows)}</table>"


def _definitions(entries: Mapping[str, object]) -> str:
    pairs = (f"<div>{_tag('dt', name)}{_tag('dd', value)}</div>" for name, value in entries.items())
    return f"<dl>{''.join(pairs)}</dl>"


def _tag(name: str, text: object) -> str:
    """An element that holds `text` as text, whatever it is."""
    return f"<{name}>{escape(str(text))}</{name}>"


def _resource(name: str) -> str:
    return files("lrnr_jax.report").joinpath(name).read_text(encoding="utf-8")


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
    # One quantisation step is less than a pixel of a curve's height, or one colour of an image.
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
    # A faint frame gets a finer step, and outliers do not coarsen the rest of a frame.
    step = np.maximum(np.minimum(span, scale.upper - scale.lower) / levels, span / (2**16 - 2))
    codes = 1 + np.rint((frames - low[:, None]) / or_one(step)[:, None])
    codes = np.where(known, codes, 0).astype("<u2").ravel()
    pairs = np.diff(codes, prepend=np.uint16(0)).astype("<u2").view(np.uint8).reshape(-1, 2)
    deflated = zlib.compress(pairs.T.tobytes(), level=4)
    return {
        "low": low.tolist(),
        "step": step.tolist(),
        "base64": base64.b64encode(deflated).decode(),
    }
