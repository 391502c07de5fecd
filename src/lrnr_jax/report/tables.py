"""The page's tables: a small one for each field, so that any number of fields fits a phone."""

from collections.abc import Iterable, Sequence
from html import escape

from lrnr_jax.common.types import Json
from lrnr_jax.evaluation.scoreboard import (
    CORRECTED,
    FORECAST_TITLE,
    NETWORK,
    brief,
    forecast_rows,
    percent,
    whole_model,
)
from lrnr_jax.report.labels import with_unit

# The tables of further fields are folded away.
_OPEN_FIELDS = 6
_COLUMNS = {
    "varying": "% of what varies",
    "mean": "mean error",
    "l1": "L1, %",
    "l2": "L2, %",
    "max": "max, %",
}
_LEGEND = (
    "What varies is the data's mean distance from a field that is constant in time, so 100% is no "
    "better than that guess. The mean error is in the field's units. L1, L2 and max are relative "
    "to the field itself, which a large mean value flatters. LRNR is the network alone. The least "
    "of each column is bold."
)


def error_tables(metrics: Json) -> str:
    """The errors of every method, from what metrics.json holds."""
    tables = [_field_table(metrics, c) for c in range(len(metrics["fields"]))]
    markup = _grid(tables[:_OPEN_FIELDS])
    if rest := tables[_OPEN_FIELDS:]:
        markup += f"<details><summary>{len(rest)} more</summary>{_grid(rest)}</details>"
    if "varying" in metrics["errors"][NETWORK]:
        markup += f'<p class="aside">{escape(_LEGEND)}</p>'
    return markup


def forecast_section(metrics: Json) -> str:
    """The errors of a forecast by lead, if the run withheld its last frames."""
    if not metrics.get("forecast"):
        return ""
    headings, *rows = forecast_rows(metrics["forecast"])
    cells = (f"<tr>{tag('th', lead)}{each('td', errors)}</tr>" for lead, *errors in rows)
    return f"<h2>Forecast</h2>{_grid([_table(FORECAST_TITLE, headings, cells)])}"


def tag(name: str, text: object) -> str:
    """An element that holds `text` as text, whatever it is."""
    return f"<{name}>{escape(str(text))}</{name}>"


def each(name: str, markup: Iterable[str]) -> str:
    """An element around each piece of markup."""
    return "\n".join(f"<{name}>{inner}</{name}>" for inner in markup)


def _field_table(metrics: Json, c: int) -> str:
    errors = metrics["errors"]
    measures = [measure for measure in _COLUMNS if measure in errors[NETWORK]]
    least = {measure: min(found[measure][c] for found in errors.values()) for measure in measures}

    def row(name: str, found: Json, ranked: bool = True) -> str:
        cells = [tag("th", name)]
        for measure in measures:
            value = found[measure][c]
            text = brief(value) if measure == "mean" else percent(value)
            cells.append(
                f"<td>{tag('b' if ranked and value == least[measure] else 'span', text)}</td>"
            )
        ours = ' class="ours"' * (name in (NETWORK, CORRECTED))
        return f"<tr{ours}>{''.join(cells)}</tr>"

    rows = [row(name, found, len(errors) > 1) for name, found in errors.items()]
    remark = ""
    if "training_errors" in metrics:
        if metrics["frames"]["withheld"]:
            rows.append(row("LRNR, training set", metrics["training_errors"][NETWORK], False))
        drift = percent(errors[whole_model(errors)]["drift"][c])
        remark = tag("small", f"The model's integral drifts from the data's by at most {drift}%.")
    unit = metrics["units"][c] if "units" in metrics else ""
    headings = ["", *(_COLUMNS[measure] for measure in measures)]
    return _table(with_unit(metrics["fields"][c], unit), headings, rows) + remark


def _table(caption: str, headings: Sequence[str], rows: Iterable[str]) -> str:
    head = "".join(tag("th", heading) for heading in headings)
    return f"<table>{tag('caption', caption)}<thead><tr>{head}</tr></thead>{''.join(rows)}</table>"


def _grid(tables: Iterable[str]) -> str:
    return f'<div class="tables">{each("div", tables)}</div>'
