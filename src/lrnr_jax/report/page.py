"""report.html: a run's verdict, errors, figures and settings, and a viewer, in one file."""

import base64
import json
from collections.abc import Mapping
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

from lrnr_jax.common.atomic import replace_text
from lrnr_jax.common.types import Json
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.scoreboard import scored_frames, size_facts
from lrnr_jax.model.model import Model
from lrnr_jax.reduction.modes import Hypermodes
from lrnr_jax.report.captions import Caption, caption_of, place_of
from lrnr_jax.report.tables import each, error_tables, forecast_section, tag
from lrnr_jax.report.viewer import viewer_state

# Each takes 5.3 bytes of the page. The paper's largest network has about half as many.
MOST_NUMBERS = 4_000_000
_PICTURES = {".png": "image/png", ".gif": "image/gif"}
_SCRIPTS = ("forward.js", "raster.js", "chart.js", "viewer.js")


def write_page(
    folder: Path, metrics: Json, model: Model, modes: Hypermodes, data: Snapshots | None
) -> Path:
    """Write `folder/report.html`, which needs no network and no other file, and return its path.

    Args:
        folder: Every PNG and GIF in it goes into the page.
        metrics: What the run's metrics.json holds, in any version.
        model: The viewer evaluates it in the browser. A model of more than `MOST_NUMBERS`
            numbers gets no viewer, which bounds the size of the page.
        modes: The hypermodes of its network, for the viewer's sliders.
        data: The frames that the viewer steps through. In 1d they are drawn beside the model.
    """
    reduction = (metrics.get("reduction") or {}).get("lines", ())
    settings = {name: value for name, value in metrics["config"].items() if value is not None}
    page = Template(_resource("page.html")).substitute(
        title=escape(metrics["title"]),
        verdict=_verdict(metrics),
        facts=_definitions(_facts(metrics)),
        scored_on=escape(scored_frames(metrics)),
        errors=error_tables(metrics),
        forecast=forecast_section(metrics),
        viewer=_viewer(model, modes, data),
        figures=_figures(folder, metrics, len(model.axes)),
        reduction="<h2>Reductions</h2>" * bool(reduction) + each("p", map(escape, reduction)),
        settings=_definitions(settings),
        metrics=escape(json.dumps(metrics, indent=1, ensure_ascii=False)),
    )
    return replace_text(folder / "report.html", page)


def _verdict(metrics: Json) -> str:
    markup = "".join(f'<div class="note">{tag("p", n)}</div>' for n in metrics.get("notes", ()))
    if verdict := metrics.get("verdict"):
        kind = "useless" if verdict["useless"] else "good" if verdict["grade"] == "good" else ""
        words, _, command = verdict["advice"].partition(": ")
        advice = f"<p>{escape(words)}: {tag('code', command)}</p>"
        return f'<div class="note {kind}">{tag("p", verdict["sentence"])}{advice}</div>{markup}'
    return markup


def _facts(metrics: Json) -> dict[str, str]:
    frames = metrics["frames"]
    return {
        "Status": metrics["status"],
        "Frames": f"{frames['trained']:,} trained, {frames['withheld']:,} withheld",
        "Training": f"{metrics['steps']:,} steps in {metrics['seconds']:.1f} s",
        "Compilation": f"{metrics['compile_seconds']:.1f} s",
        "Trained numbers": f"{metrics['size']:,}",
        **{name.capitalize(): size for name, size in size_facts(metrics).items()},
    }


def _viewer(model: Model, modes: Hypermodes, data: Snapshots | None) -> str:
    if model.size > MOST_NUMBERS:
        return tag(
            "p",
            f"The model has {model.size:,} numbers, and a page holds at most {MOST_NUMBERS:,}. "
            "Lower its ranks with lrnr.truncate to view it here.",
        )
    # With no "<" left, nothing in a name can end the script element.
    state = json.dumps(viewer_state(model, modes, data)).replace("<", r"\u003c")
    return (
        '<div id="viewer"><noscript>The viewer needs JavaScript.</noscript></div>\n'
        f'<script type="application/json" id="state">{state}</script>\n'
        + each("script", map(_resource, _SCRIPTS))
    )


def _figures(folder: Path, metrics: Json, dimension: int) -> str:
    given = {
        name: text
        for part in metrics.values()
        if isinstance(part, dict)
        for name, text in part.get("captions", {}).items()
    }
    paths = [p for p in folder.iterdir() if p.suffix.lower() in _PICTURES and p.is_file()]
    figures = []
    for path in sorted(paths, key=lambda path: place_of(path.stem)):
        caption = caption_of(path.stem, dimension) or Caption(path.stem.replace("_", " "), "")
        source = f"data:{_PICTURES[path.suffix.lower()]};base64,"
        source += base64.b64encode(path.read_bytes()).decode()
        text = escape(given.get(path.name, caption.text))
        # The hidden box lets a tap show the picture at its full size, with no script.
        figures.append(
            f"<figcaption>{tag('b', caption.heading + '.')} {text}</figcaption><label>"
            f'<input type="checkbox" hidden><img alt="{escape(caption.heading)}" src="{source}">'
            "</label>"
        )
    if not figures:
        return ""
    hint = '<p class="aside">Tap or click a figure to see it at its full size.</p>'
    return f"<h2>Figures</h2>{hint}{each('figure', figures)}"


def _definitions(entries: Mapping[str, object]) -> str:
    return each("div", (tag("dt", name) + tag("dd", value) for name, value in entries.items()))


def _resource(name: str) -> str:
    return files("lrnr_jax.report").joinpath(name).read_text(encoding="utf-8")
