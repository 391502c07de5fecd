"""A saved model, and the numbers, times, gauges and parameters that flags give for it."""

import re
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

import lrnr_jax as lrnr
from lrnr_jax.cli.shell import keep_compilations
from lrnr_jax.common.types import Json
from lrnr_jax.formats.source import MAX_FRAMES

Saved: TypeAlias = "lrnr.Model | lrnr.FastLRNR"

_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d(?::\d\d(?::\d\d(?:\.\d+)?)?)?)?Z?"
# A date has colons of its own, so the parts of a span are found by their form.
_DATED_SPAN = re.compile(rf"({_DATE}):({_DATE}):(\d+)")


def load(path: Path) -> Saved:
    """A saved model or FastLRNR, whose compiled programs will be kept for later commands."""
    keep_compilations()
    return lrnr.load(path)


def load_model(path: Path) -> "lrnr.Model":
    """A saved full model."""
    model = load(path)
    if not isinstance(model, lrnr.Model):
        raise ValueError(f"{path} holds a FastLRNR; give the run or model that it was made from")
    return model


def span(text: str, flag: str) -> tuple[float, float, int]:
    """FROM:TO:COUNT as the arguments of `numpy.linspace`, so that the size can be checked first."""
    with suppress(ValueError):
        first, last, count = map(float, text.split(":"))
        if np.isfinite([first, last]).all() and count >= 1 and count.is_integer():
            return first, last, int(count)
    raise _unreadable(text, flag)


def numbers(text: str, flag: str) -> Float[np.ndarray, " n"]:
    """Numbers joined by commas, or FROM:TO:COUNT.

    >>> numbers("0,5", "--at").tolist(), numbers("0:5:3", "--at").tolist()
    ([0.0, 5.0], [0.0, 2.5, 5.0])
    """
    if ":" in text:
        first, last, count = span(text, flag)
        _check_count(count, flag)
        return np.linspace(first, last, count)
    with suppress(ValueError):
        return np.asarray_chkfinite([float(part) for part in text.split(",")])
    raise _unreadable(text, flag)


def times(texts: Sequence[str], model: Saved, flag: str = "--times") -> Float[np.ndarray, " T"]:
    """Entries that are each as in `numbers`, with dates for numbers if the data had dates."""
    parts = []
    count = 0
    for text in texts:
        if not re.match(_DATE, text):
            parts.append(numbers(text, flag))
        elif match := _DATED_SPAN.fullmatch(text):
            first, last = _of_dates(match.groups()[:2], model.metadata, flag).tolist()
            parts.append(numbers(f"{first!r}:{last!r}:{match[3]}", flag))
        else:
            parts.append(_of_dates(text.split(","), model.metadata, flag))
        count += len(parts[-1])
        _check_count(count, flag)
    return np.concatenate(parts)


def region(args: Namespace) -> list[np.ndarray] | None:
    """The corners that `--region` gives."""
    return args.region and [numbers(corner, "--region") for corner in args.region]


def parameters(args: Namespace, model: Saved) -> np.ndarray | None:
    """The values of `--parameters`, in the order of the model's names."""
    names = model.parameter_names
    pairs = [text.rpartition("=") for text in args.parameters or ()]
    if sorted(name for name, _, _ in pairs) != sorted(names):
        wanted = " ".join(f"{name}=X" for name in names)
        raise ValueError(
            f"this model takes --parameters {wanted}"
            if names
            else "this model is of one run; leave out --parameters"
        )
    given = {name: value for name, _, value in pairs}
    values = [numbers(given[name], f"--parameters {name}") for name in names]
    if any(len(value) != 1 for value in values):
        raise ValueError("--parameters takes one number for each name, with a decimal point")
    return np.concatenate(values) if names else None


def text_options(args: Namespace) -> Json:
    """How to read a table."""
    return {"encoding": args.encoding, "decimal": args.decimal}


def gauges_in(path: Path | None, args: Namespace, model: Saved) -> lrnr.Gauges | None:
    """The gauges in a file, if one is given."""
    return lrnr.read_gauges(path, axes=model.axes, **text_options(args)) if path else None


def gauges(args: Namespace, model: Saved) -> lrnr.Gauges | None:
    """The gauges that `--gauges` or `--at` gives, if either does."""
    if not args.at:
        return gauges_in(args.gauges, args, model)
    rows = [numbers(point, "--at") for point in args.at]
    if wrong := [len(row) for row in rows if len(row) != len(model.axes)]:
        raise ValueError(
            f"--at gives {wrong[0]} coordinates per gauge, but the model has {list(model.axes)}; "
            "join coordinates by commas, and gauges by spaces"
        )
    return lrnr.Gauges(np.array(rows), numbered(len(rows)))


def own_gauges(args: Namespace, model: Saved) -> lrnr.Gauges | None:
    """The gauges that a FastLRNR was made for, if any. No flag may then say where to evaluate."""
    if isinstance(model, lrnr.Model) or not len(model.gauges):
        return None
    if any(getattr(args, flag, None) is not None for flag in ("gauges", "at", "grid", "mesh")):
        raise ValueError(f"{args.run} is a FastLRNR, which has its own gauges; give none")
    return lrnr.Gauges(np.asarray(model.gauges, float), model.labels or numbered(len(model.gauges)))


def numbered(count: int) -> tuple[str, ...]:
    """The labels of gauges that have no names."""
    return tuple(str(i + 1) for i in range(count))


def _of_dates(dates: Sequence[str], metadata: lrnr.Metadata, flag: str) -> Float[np.ndarray, " n"]:
    if not metadata.dated:
        raise ValueError(f"{flag} has the date {dates[0]}, but the data's times were plain numbers")
    try:
        return metadata.numbers(dates)
    except ValueError as error:
        raise ValueError(f"{flag}: {error}") from None


def _check_count(count: int, flag: str) -> None:
    if count > MAX_FRAMES:
        raise ValueError(f"{flag} asks for {count:,} values, and the limit is {MAX_FRAMES:,}")


def _unreadable(text: str, flag: str) -> ValueError:
    return ValueError(f"{flag} is {text!r}; write numbers such as 0.5 or 0,0.5,1, or FROM:TO:COUNT")
