"""Flags that several commands take, such as which data to read and the settings of a fit."""

import argparse
import inspect
import json
import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

from lrnr_jax.cli.shell import flag_of
from lrnr_jax.common.types import Json
from lrnr_jax.formats.read import read
from lrnr_jax.run.origin import Origin
from lrnr_jax.training.config import Config, read_settings


def names_in(text: str) -> list[str]:
    """The names in a list with commas."""
    return [name.strip() for name in text.split(",")]


def _fields(text: str) -> list[str | int]:
    return [int(name) if name.isdecimal() else name for name in names_in(text)]


def _documented(owner: Callable[..., object]) -> dict[str, str]:
    """The text that a docstring gives for each argument, in ASCII for any terminal."""
    entries = re.findall(r"^    (\w+): (.*(?:\n        .*)*)", inspect.getdoc(owner) or "", re.M)
    spelled = str.maketrans(
        {"λ": "lambda", "γ": "gamma", "τ": "tau", "ℓ": "l", "§": "section "}
        | {"₀": "0", "₁": "1", "₂": "2", "%": "%%"}
    )
    return {name: " ".join(text.split()).translate(spelled) for name, text in entries}


# The options of `lrnr.read`. Its docstring has their help texts.
_READING: dict[str, Json] = {
    "fields": {"type": _fields, "metavar": "A,B"},
    "names": {"type": names_in, "metavar": "A,B"},
    "skip_damaged": {"action": "store_true"},
    "dry_tolerance": {"type": float, "metavar": "DEPTH"},
    "lazy": {"action": "store_true"},
    "prefix": {},
    "frames": {"type": int, "nargs": 2, "metavar": ("FIRST", "LAST")},
    "time": {"metavar": "NAME", "dest": "time_name"},
    "axes": {"type": names_in, "metavar": "X,Y"},
    "order": {},
    "sample": {"type": int, "metavar": "N"},
    "group": {"metavar": "NAME"},
    "missing": {"type": float, "action": "append", "metavar": "VALUE"},
    "encoding": {},
    "decimal": {"metavar": "MARK"},
}
_SHARED: dict[str, Json] = {
    "--json": {"action": "store_true", "help": "print the result as JSON"},
    "--overwrite": {"action": "store_true", "help": "replace the output if it exists"},
    "--keep-land": {"action": "store_true", "help": "keep shallow-water cells that are never wet"},
    "--gauges": {"type": Path, "metavar": "CSV", "help": "a table, or Clawpack gauge files"},
    "--at": {"nargs": "+", "metavar": "X,Y", "help": "gauges, given here"},
    "--region": {"nargs": 2, "metavar": ("LOWER", "UPPER"), "help": "the corners of a box"},
    "--parameters": {"nargs": "+", "metavar": "NAME=X", "help": "a family's physical parameters"},
    "readings": {"type": Path, "metavar": "READINGS", "help": "a table, or Clawpack gauge files"},
    "--noise": {"metavar": "A,B", "help": "each field's noise, in its units (default: estimated)"},
}
_SHARED |= {
    flag_of(how.get("dest", option)): {"help": _documented(read).get(option), **how}
    for option, how in _READING.items()
}


def add_shared(group: argparse._ActionsContainer, *flags: str) -> None:
    """Add flags that mean the same in several commands."""
    for flag in flags:
        group.add_argument(flag, **_SHARED[flag])


def add_run(parser: argparse.ArgumentParser, about: str) -> None:
    """Add the folder that a command works on."""
    parser.add_argument("run", type=Path, metavar="RUN", help=about)


def add_dataset(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that `origin` reads."""
    source = parser.add_mutually_exclusive_group(required=True)
    # argparse takes a positional as absent only if its value is its very default.
    source.add_argument(
        "data",
        nargs="*",
        default=[],
        metavar="DATA",
        help="a folder, a file, a pattern, the files of one run, or a table of runs",
    )
    source.add_argument("--example", metavar="NAME", help="data that ships with lrnr: euler1d")
    source.add_argument(
        "--runs", metavar="CSV", help="a family: a column 'path', and one for each parameter"
    )
    parser.add_argument(
        "--time-range",
        type=number_or_date,
        nargs=2,
        metavar=("FROM", "TO"),
        help="use only these times or dates",
    )
    parser.add_argument(
        "--withhold",
        type=int,
        default=5,
        metavar="N",
        help="score on every N-th frame (of a family, run) and train on the rest; 0 trains on all "
        "(default 5)",
    )
    add_shared(parser, "--keep-land")
    add_reading(parser)


def origin(args: argparse.Namespace) -> Origin:
    """How the arguments say to read and split the data."""
    return Origin(
        paths=tuple(args.data),
        example=args.example,
        runs=args.runs,
        options=reading(args),
        keep_land=args.keep_land,
        time_range=args.time_range and tuple(args.time_range),
        withhold=args.withhold,
        withhold_last=getattr(args, "withhold_last", 0),
    )


def add_reading(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of `lrnr.read`."""
    add_shared(parser.add_argument_group("reading"), *map(reading_flag, _READING))


def reading_flag(option: str) -> str:
    """The flag of an option of `lrnr.read`."""
    return flag_of(_READING[option].get("dest", option))


def reading(args: argparse.Namespace) -> Json:
    """The options of `lrnr.read` that were given."""
    given = {name: getattr(args, how.get("dest", name), None) for name, how in _READING.items()}
    # `is`, because a sample of 0 equals False.
    return {name: v for name, v in given.items() if v is not None and v is not False}


def add_settings(parser: argparse.ArgumentParser) -> None:
    """Add `--config`, and a flag for each field of `Config`."""
    group = parser.add_argument_group("settings (those not given follow from the data)")
    group.add_argument("--config", type=Path, metavar="TOML", help="settings; flags override them")
    helps = _documented(Config)
    for field in fields(Config):
        group.add_argument(
            flag_of(field.name), type=parse_value, metavar="X", help=helps.get(field.name)
        )


def settings(args: argparse.Namespace, *layers: Json) -> Config:
    """The `layers` of settings, then the file, then the flags, each overriding those before."""
    flags = {f.name: v for f in fields(Config) if (v := getattr(args, f.name)) is not None}
    merged: Json = {}
    for layer in (*layers, read_settings(args.config) if args.config else {}, flags):
        # A budget replaces the earlier one whole, or the old limit could end the fit first.
        if "steps" in layer or "seconds" in layer:
            merged |= {"steps": None, "seconds": None}
        merged |= layer
    return Config(**merged)


def number_or_date(text: str) -> float | str:
    """A time. Text is left for the data's calendar to read, which is not known yet."""
    try:
        return float(text)
    except ValueError:
        return text


def parse_value(text: str) -> object:
    """A number, a word, or a list of them with commas. `Config` checks which it must be."""
    try:
        return json.loads(text)
    except ValueError:
        if "," in text:
            return list(map(parse_value, names_in(text)))
    return number_or_date(text)
