"""Arguments of the commands that work on a saved model."""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lrnr_jax.formats.gauges import Gauges, read_gauges
from lrnr_jax.formats.source import check_size

if TYPE_CHECKING:
    from lrnr_jax.network.model import Model


def load_model(path: Path) -> "Model":
    """A saved full model."""
    from lrnr_jax.network.model import Model
    from lrnr_jax.storage.models import load

    model = load(path)
    if not isinstance(model, Model):
        raise ValueError(f"{path} holds a FastLRNR; give the run or model that it was made from")
    return model


def add_gauges(group: Any) -> None:
    """Add `--gauges` and `--at`."""
    group.add_argument("--gauges", type=Path, metavar="CSV", help="a table or Clawpack gauge files")
    group.add_argument("--at", nargs="+", metavar="X,Y", help="gauges, given here")


def gauges(args: argparse.Namespace, axes: tuple[str, ...]) -> Gauges | None:
    """The gauges that `--gauges` or `--at` gives, if either does."""
    if args.gauges:
        found = read_gauges(args.gauges, axes=axes, encoding=args.encoding, decimal=args.decimal)
    elif args.at:
        rows = [numbers(point, "--at") for point in args.at]
        if len(set(map(len, rows))) > 1:
            raise ValueError("--at has points of different dimensions; write each as X,Y")
        found = Gauges(np.array(rows), tuple(str(i + 1) for i in range(len(rows))))
    else:
        return None
    if found.points.shape[1] != len(axes):
        raise ValueError(
            f"{args.gauges or '--at'} gives {found.points.shape[1]} coordinates a gauge, but the "
            f"model has {list(axes)}; join a gauge's coordinates by commas, and gauges by spaces"
        )
    return found


def add_parameters(parser: argparse.ArgumentParser) -> None:
    """Add `--parameters`."""
    parser.add_argument(
        "--parameters", nargs="+", metavar="NAME=X", help="the physical parameters, for a family"
    )


def parameters(args: argparse.Namespace, names: tuple[str, ...]) -> np.ndarray | None:
    """The values of `--parameters`, in the order of `names`."""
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


def numbers(text: str, flag: str) -> np.ndarray:
    """Numbers joined by commas, or FROM:TO:COUNT."""
    try:
        values = [float(part) for part in text.split(":" if ":" in text else ",")]
    except ValueError:
        values = [math.nan]
    if np.isfinite(values).all():
        if ":" not in text:
            return np.array(values)
        if len(values) == 3 and values[2] >= 1 and values[2].is_integer():
            check_size(int(values[2]), flag)
            return np.linspace(values[0], values[1], int(values[2]))
    raise ValueError(f"{flag} is {text!r}; write numbers such as 0.5 or 0,0.5,1, or FROM:TO:COUNT")
