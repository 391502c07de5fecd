"""report.html: a run's errors, figures and settings, and a viewer, in one file."""

import base64
import json
import os
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from lrnr_jax.common.atomic import replace_text
from lrnr_jax.data.compatibility import matched
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.network.model import Model
from lrnr_jax.report.viewer import viewer_state

# Each takes 5.3 bytes of the page. The paper's largest network has about half as many.
MOST_NUMBERS = 4_000_000
_NORMS = {"l1": "L1", "l2": "L2", "max": "max"}
_PICTURES = {".png": "image/png", ".gif": "image/gif"}
_FIRST_FIGURES = ("prediction", "animation", "error", "history")


def write_page(
    folder: str | os.PathLike[str], model: Model, *, data: Snapshots | None = None
) -> Path:
    """Write `folder/report.html`, which needs no network and no other file, and return its path.

    Args:
        folder: A run: its metrics.json, and every PNG and GIF in it, go into the page.
        model: The viewer evaluates it in the browser. A model of more than `MOST_NUMBERS`
            numbers gets no viewer, which bounds the size of the page.
        data: Frames that set the viewer's scales. In 1d they are also drawn beside the model.
    """
    folder = Path(folder)
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, not {type(model).__name__}; pass result.model")
    if data is not None:
        data = matched(model, data)
    source = folder / "metrics.json"
    try:
        parts = _from_metrics(json.loads(source.read_bytes()))
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{source} does not hold a run's metrics ({type(error).__name__}: {error}); pass as "
            "folder one that lrnr fit wrote"
        ) from None
    page = Template(_resource("page.html")).substitute(
        parts, viewer=_viewer(model, data), figures=_figures(folder)
    )
    return replace_text(folder / "report.html", page)


def _from_metrics(metrics: dict[str, Any]) -> dict[str, str]:
    frames = metrics["frames"]
    facts = {
        "Status": metrics["status"],
        "Steps": f"{metrics['steps']:,}",
        "Training": f"{metrics['seconds']:.1f} s",
        "Compilation": f"{metrics['compile_seconds']:.1f} s",
        "Trained numbers": f"{metrics['size']:,}",
        "Frames": f"{frames['trained']:,} trained, {frames['withheld']:,} withheld",
    }
    lines = "\n".join((metrics.get("reduction") or {}).get("lines", ()))
    return {
        "title": escape(metrics["title"]),
        "facts": _definitions(facts),
        "notes": "".join(f'<p class="note">{escape(n)}</p>' for n in metrics.get("notes", ())),
        "scored_on": escape(metrics["scored_on"]),
        "errors": _error_table(metrics["fields"], metrics["errors"]),
        "reduction": f"<h2>Reduction</h2>{_tag('pre', lines)}" if lines else "",
        "settings": _definitions(metrics["config"]),
        "metrics": escape(json.dumps(metrics, indent=1, ensure_ascii=False)),
    }


def _error_table(fields: list[str], errors: dict[str, dict[str, list[float]]]) -> str:
    """A row for each field, so that any number of them fits; the least of each norm is bold."""
    methods = "".join(f'<th colspan="{len(_NORMS)}">{escape(name)}</th>' for name in errors)
    norms = "".join(_tag("th", name) for name in _NORMS.values()) * len(errors)
    rows = [["<td></td>", methods], ["<td></td>", norms]]
    for c, field in enumerate(fields):
        least = {norm: min(score[norm][c] for score in errors.values()) for norm in _NORMS}
        row = [_tag("th", field)]
        for score in errors.values():
            for norm in _NORMS:
                value = score[norm][c]
                best = len(errors) > 1 and value == least[norm]
                row.append(f"<td>{_tag('b' if best else 'span', f'{100 * value:.3g}')}</td>")
        rows.append(row)
    return _each("tr", map("".join, rows))


def _viewer(model: Model, data: Snapshots | None) -> str:
    if model.size > MOST_NUMBERS:
        return _tag(
            "p",
            f"The model has {model.size:,} numbers, and a page holds at most {MOST_NUMBERS:,}. "
            "Lower its ranks with lrnr.truncate to view it here.",
        )
    # With no "<" left, nothing in a name can end the script element.
    state = json.dumps(viewer_state(model, data)).replace("<", r"\u003c")
    return (
        '<div id="viewer"><noscript>The viewer needs JavaScript.</noscript></div>\n'
        f'<script type="application/json" id="state">{state}</script>\n'
        + _each("script", map(_resource, ("forward.js", "chart.js", "viewer.js")))
    )


def _figures(folder: Path) -> str:
    paths = [p for p in folder.iterdir() if p.suffix.lower() in _PICTURES and p.is_file()]
    paths.sort(key=lambda p: ([not p.name.startswith(name) for name in _FIRST_FIGURES], p.name))
    figures = [
        f'<img alt="{escape(path.stem)}" src="data:{_PICTURES[path.suffix.lower()]};base64,'
        f'{base64.b64encode(path.read_bytes()).decode()}">{_tag("figcaption", path.name)}'
        for path in paths
    ]
    return f"<h2>Figures</h2>{_each('figure', figures)}" if figures else ""


def _definitions(entries: dict[str, Any]) -> str:
    return _each("div", (_tag("dt", name) + _tag("dd", value) for name, value in entries.items()))


def _tag(name: str, text: Any) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _each(name: str, markup: Iterable[str]) -> str:
    return "\n".join(f"<{name}>{inner}</{name}>" for inner in markup)


def _resource(name: str) -> str:
    return files("lrnr_jax.report").joinpath(name).read_text(encoding="utf-8")
