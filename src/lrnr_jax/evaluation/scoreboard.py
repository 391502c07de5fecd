"""A run's errors and verdict as text, from what metrics.json holds. It imports no JAX."""

import re
from collections.abc import Iterable, Sequence

from lrnr_jax.common.types import Json

# The version of metrics.json. Version 2 added the verdict, the bytes, and all measures but the
# three norms. Version 3 added the errors by frame, and "correction": whether the withheld frames
# were added to the saved model after it was scored.
FORMAT_VERSION = 3

# The names of the methods, which are also keys of metrics.json.
NETWORK = "LRNR"
CORRECTED = "LRNR, corrected"
STILL = "constant in time"
CONSTANT = "constant"
FORECAST_TITLE = "L1 error on the last frames, %, as a mean over the fields"

# A table wider than this many characters is transposed, to give each field a row.
_LINE = 100
_LONGEST_NAME = 28

Row = Sequence[str]


def scoreboard(metrics: Json) -> str:
    """The errors as a table for a terminal."""
    lines = _aligned(_column_per_field(metrics))
    if max(map(len, lines)) > _LINE:
        measure = "varying" if _has_variation(metrics) else "l1"
        title = "Error, % of what varies," if measure == "varying" else "L1 error, %,"
        lines = [
            f"{title} on {scored_frames(metrics)}",
            *_aligned(_row_per_field(metrics, measure)),
        ]
    return "\n".join(filter(None, [*lines, sample_note(metrics)]))


def sample_note(metrics: Json) -> str:
    """A note that the errors come from a sample of the cells, or "" if they are exact."""
    if not (sample := metrics.get("sample")):
        return ""
    return (
        f"Scored on a sample of {sample['cells']:,} of {sample['of']:,} cells; the model's L1 "
        f"errors are uncertain by {100 * sample['uncertainty']:.1f}% of their size."
    )


def verdict_lines(metrics: Json) -> list[str]:
    """The verdict and the advice. An older run has no verdict, and gives its notes instead."""
    if verdict := metrics.get("verdict"):
        return [printable(verdict["sentence"]), printable(verdict["advice"])]
    return [printable(note) for note in metrics.get("notes", ())]


def forecast_rows(scores: Json) -> list[Row]:
    """Headings, and a row for each lead of a forecast, with the mean over the fields."""
    columns = [scores[key] for key in ("l1", "stated", "last_frame")]
    rows = [
        [str(lead), *(percent(sum(fields) / len(fields)) for fields in errors)]
        for lead, errors in enumerate(zip(*columns, strict=True), start=1)
    ]
    return [["frames ahead", "forecast", "as it stated", "the last frame"], *rows]


def forecast_table(scores: Json) -> list[str]:
    """`forecast_rows` for a terminal."""
    return [FORECAST_TITLE, *(f"  {line}" for line in _aligned(forecast_rows(scores)))]


def scored_frames(metrics: Json) -> str:
    """What the errors were measured on, such as "32 withheld frames"."""
    scored_on = metrics["scored_on"]
    if scored_on == "withheld frames":
        return counted(metrics["frames"]["withheld"], "withheld frame")
    if scored_on == "withheld runs":
        return f"{counted(metrics['frames']['withheld'], 'frame')} of withheld runs"
    return str(scored_on)


def size_facts(metrics: Json) -> dict[str, str]:
    """The bytes of each part that the model has, and of the data, in words."""
    parts = {
        "network": "network",
        "mesh": "domain and background",
        "correction": "correction",
        "data": "training data",
    }
    sizes = metrics.get("bytes", {})
    return {name: _in_bytes(sizes[key]) for key, name in parts.items() if sizes.get(key)}


def whole_model(errors: Json) -> str:
    """The key in `errors` for the saved model: the corrected model, or else the network."""
    return CORRECTED if CORRECTED in errors else NETWORK


def percent(fraction: float) -> str:
    """A fraction in percent, as `brief` writes it."""
    return brief(100 * fraction)


def brief(value: float) -> str:
    """A size in at most seven characters, so that five of them fit across a phone.

    >>> brief(0.1234), brief(124.2), brief(3e5), brief(4.31e-4), brief(0.0)
    ('0.123', '124', '300,000', '4.3e-4', '0')
    """
    if 999.5 <= value < 999_999.5:
        return f"{value:,.0f}"
    if value == 0 or 1e-3 <= value < 999.5:
        return f"{value:.3g}"
    return re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.1e}")


def counted(count: int, noun: str) -> str:
    """A count and its noun, such as "1 frame" or "1,200 frames"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def printable(text: str) -> str:
    """A user's text with control characters escaped, so that a terminal cannot act on them."""
    return text if text.isprintable() else repr(text)[1:-1]


def in_units(metrics: Json, method: str) -> list[str]:
    """A method's mean error in each field, with the field's unit."""
    pairs = zip(metrics["errors"][method]["mean"], metrics["units"], strict=True)
    return [f"{brief(mean)} {printable(unit)}".rstrip() for mean, unit in pairs]


def _in_bytes(count: int) -> str:
    for unit, size in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            return f"{count / size:.{1 if count < 100 * size else 0}f} {unit}"
    return f"{count} bytes"


def _has_variation(metrics: Json) -> bool:
    """Version 1 of metrics.json has only the three norms."""
    return "varying" in metrics["errors"][NETWORK]


def _column_per_field(metrics: Json) -> list[Row]:
    errors = metrics["errors"]
    saved = whole_model(errors)

    def row(name: str, fractions: Iterable[float]) -> Row:
        return [f"  {name}", *map(percent, fractions)]

    rows: list[Row] = [[f"L1 error on {scored_frames(metrics)}, %", *_names(metrics)]]
    rows += [row(name, found["l1"]) for name, found in errors.items()]
    if not _has_variation(metrics):
        return [*rows, row("LRNR, in L2", errors[NETWORK]["l2"])]
    rows.append(["The same, % of what varies"])
    rows += [row(name, errors[name]["varying"]) for name in _contenders(metrics)]
    if seen := _on_training_frames(metrics):
        frames = counted(metrics["frames"]["trained"], "training frame")
        rows.append(row(f"{NETWORK}, on {frames}", seen))
    rows.append(["The corrected model" if saved == CORRECTED else "The model"])
    rows.append(["  mean error, in the field's units", *in_units(metrics, saved)])
    rows.append(row("L2 error, %", errors[saved]["l2"]))
    rows.append(row("drift of the integral, %", errors[saved]["drift"]))
    return rows


def _row_per_field(metrics: Json, measure: str) -> list[Row]:
    errors = metrics["errors"]
    columns = {"field": _names(metrics)}
    for name in filter(errors.__contains__, (NETWORK, CORRECTED)):
        columns[name.split()[-1]] = list(map(percent, errors[name][measure]))
    if rivals := [errors[name][measure] for name in _rivals(metrics)]:
        columns["best rival"] = [percent(min(field)) for field in zip(*rivals, strict=True)]
    if seen := _on_training_frames(metrics):
        columns["training"] = list(map(percent, seen))
    if measure == "varying":
        saved = whole_model(errors)
        columns["mean error"] = in_units(metrics, saved)
        columns["drift, %"] = list(map(percent, errors[saved]["drift"]))
    return [list(columns), *zip(*columns.values(), strict=True)]


def _contenders(metrics: Json) -> list[str]:
    """The methods that the verdict compares: the model and the best rivals."""
    return [name for name in (NETWORK, CORRECTED) if name in metrics["errors"]] + _rivals(metrics)


def _rivals(metrics: Json) -> list[str]:
    """Each field's best rival, or all interpolators if the run did not record the best."""
    others = [
        name for name in metrics["errors"] if name not in (NETWORK, CORRECTED, STILL, CONSTANT)
    ]
    return [
        name for name in others if name in metrics.get("best_rival", others) and "POD" not in name
    ]


def _on_training_frames(metrics: Json) -> list[float]:
    """The network's error on the training frames; empty if the table already shows that."""
    if "training_errors" not in metrics or not metrics["frames"]["withheld"]:
        return []
    return list(metrics["training_errors"][NETWORK]["varying"])


def _names(metrics: Json) -> list[str]:
    """The fields' names, with the middle of a long one left out."""
    half = (_LONGEST_NAME - 2) // 2
    names = map(printable, metrics["fields"])
    return [n if len(n) <= _LONGEST_NAME else f"{n[:half]}..{n[-half:]}" for n in names]


def _aligned(rows: list[Row]) -> list[str]:
    """Align the first column left, and the others right. A row may be only a heading."""
    full = [row for row in rows if len(row) > 1]
    first, *others = (max(map(len, column)) for column in zip(*full, strict=True))
    padded = [width + 2 for width in others]
    return [
        (row[0].ljust(first) + "".join(map(str.rjust, row[1:], padded))).rstrip() for row in rows
    ]
