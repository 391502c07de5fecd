"""Arguments of the commands that work on a saved model: gauges, readings, parameters and times."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from lrnr_jax.cli.ranges import numbers, parse_times
from lrnr_jax.formats.gauges import Gauges, Readings, read_gauges, read_readings

if TYPE_CHECKING:
    from lrnr_jax.model.fitted import Fitted
    from lrnr_jax.model.model import Model


def load_model(path: Path) -> "Model":
    """A saved full model."""
    from lrnr_jax.model.model import Model
    from lrnr_jax.storage import load

    model = load(path)
    if not isinstance(model, Model):
        raise ValueError(f"{path} holds a FastLRNR; give the run or model that it was made from")
    return model


def add_gauges(group: argparse._ActionsContainer) -> None:
    """Add `--gauges` and `--at`."""
    group.add_argument(
        "--gauges", type=Path, metavar="CSV", help="a table, or Clawpack gauge files"
    )
    group.add_argument("--at", nargs="+", metavar="X,Y", help="gauges, given here")


def gauges(args: argparse.Namespace, axes: tuple[str, ...]) -> Gauges | None:
    """The gauges that `--gauges` or `--at` gives, if either does."""
    if args.gauges:
        found = read_gauges(args.gauges, axes=axes, encoding=args.encoding, decimal=args.decimal)
    elif args.at:
        rows = [numbers(point, "--at") for point in args.at]
        if len(set(map(len, rows))) > 1:
            raise ValueError("--at has points of different dimensions; write each as X,Y")
        found = Gauges(np.array(rows), numbered(len(rows)))
    else:
        return None
    if found.points.shape[1] != len(axes):
        raise ValueError(
            f"{args.gauges or '--at'} gives {found.points.shape[1]} coordinates a gauge, but the "
            f"model has {list(axes)}; join a gauge's coordinates by commas, and gauges by spaces"
        )
    return found


def add_readings(parser: argparse.ArgumentParser) -> None:
    """Add READINGS and `--noise`."""
    parser.add_argument(
        "readings", type=Path, metavar="READINGS", help="a table, or Clawpack gauge files"
    )
    parser.add_argument(
        "--noise", metavar="A,B", help="each field's noise, in its units (default: estimated)"
    )


def readings(args: argparse.Namespace, model: "Fitted", gauges: Gauges | None) -> Readings:
    """The readings in the model's fields and unit of time; at `gauges`, if those are known."""
    return read_readings(
        args.readings,
        gauges=gauges,
        fields=model.fields,
        axes=model.axes,
        time=args.time_name,
        encoding=args.encoding,
        decimal=args.decimal,
        metadata=model.metadata,
    )


def noise(args: argparse.Namespace) -> Float[np.ndarray, " _"] | None:
    """The levels that `--noise` gives."""
    return numbers(args.noise, "--noise") if args.noise else None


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


def times(texts: list[str], model: "Fitted", flag: str = "--times") -> Float[np.ndarray, " T"]:
    """The times that a flag gives as numbers, dates or FROM:TO:COUNT."""
    return parse_times(texts, model.metadata, flag)


def numbered(count: int) -> tuple[str, ...]:
    """The labels of gauges that have no names."""
    return tuple(str(i + 1) for i in range(count))
