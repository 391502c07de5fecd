"""Flags that several commands take, such as which data to read and the settings of a fit."""

import argparse
import inspect
import json
import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

from lrnr_jax.cli.shell import Flag, flag, flag_of, one_of, section
from lrnr_jax.common.types import Json
from lrnr_jax.formats.read import read
from lrnr_jax.run.origin import Origin
from lrnr_jax.training.config import Config, read_settings


def names_in(text: str) -> list[str]:
    """The names in a list with commas."""
    return [name.strip() for name in text.split(",")]


def _fields(text: str) -> list[str | int]:
    return [int(name) if name.isdecimal() else name for name in names_in(text)]


def number_or_text(text: str) -> float | str:
    """A number, or else the text itself, such as a date, for the library to read or refuse."""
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
    return number_or_text(text)


def _documented(owner: Callable[..., object]) -> dict[str, str]:
    """The text that a docstring gives for each argument, in ASCII for any terminal."""
    entries = re.findall(r"^    (\w+): (.*(?:\n        .*)*)", inspect.getdoc(owner) or "", re.M)
    spelled = str.maketrans(
        {"λ": "lambda", "γ": "gamma", "τ": "tau", "ℓ": "l", "§": "section "}
        | {"₀": "0", "₁": "1", "₂": "2", "%": "%%"}
    )
    return {name: " ".join(text.split()).translate(spelled) for name, text in entries}


def run_flag(about: str) -> Flag:
    """The folder that a command works on."""
    return flag("RUN", about, type=Path)


JSON = flag("--json", "print the result as JSON")
OVERWRITE = flag("--overwrite", "replace the output if it exists")
KEEP_LAND = flag("--keep-land", "keep shallow-water cells that are never wet")
GAUGES = flag("--gauges CSV", "a table, or Clawpack gauge files", type=Path)
AT = flag("--at X,Y", "gauges, given here", nargs="+")
REGION = flag("--region LOWER UPPER", "the corners of a box")
PARAMETERS = flag("--parameters NAME=X", "the physical parameters, for a family", nargs="+")

_READ_HELP = _documented(read)
# For each option of `lrnr.read`, its flag and how argparse takes it.
_OPTIONS: dict[str, tuple[str, Json]] = {
    "fields": ("--fields A,B", {"type": _fields}),
    "names": ("--names A,B", {"type": names_in}),
    "skip_damaged": ("--skip-damaged", {}),
    "dry_tolerance": ("--dry-tolerance DEPTH", {"type": float}),
    "lazy": ("--lazy", {}),
    "prefix": ("--prefix PREFIX", {}),
    "frames": ("--frames FIRST LAST", {"type": int}),
    "time": ("--time-name NAME", {}),  # This keeps it apart from --times.
    "axes": ("--axes X,Y", {"type": names_in}),
    "order": ("--order ORDER", {}),
    "sample": ("--sample N", {"type": int}),
    "group": ("--group NAME", {}),
    "missing": ("--missing VALUE", {"type": float, "action": "append"}),
    "encoding": ("--encoding ENCODING", {}),
    "decimal": ("--decimal MARK", {}),
}
_READING = {k: flag(usage, _READ_HELP.get(k), **how) for k, (usage, how) in _OPTIONS.items()}
TIME_NAME = _READING["time"]
TEXT = (_READING["encoding"], _READING["decimal"])
READING = section("reading", *_READING.values())

DATASET = (
    one_of(
        # argparse takes a positional as absent only if its value is its very default.
        flag(
            "DATA",
            "a folder, a file, a pattern, the files of one run, or a table of runs",
            nargs="*",
            default=[],
        ),
        flag("--example NAME", "data that ships with lrnr: euler1d"),
        flag("--runs CSV", "a family: a column 'path', and one for each parameter"),
        required=True,
    ),
    flag("--time-range FROM TO", "use only these times or dates", type=number_or_text),
    flag(
        "--withhold N",
        "score on every N-th frame (of a family, run) and train on the rest; 0 trains on all",
        type=int,
        default=5,
    ),
    KEEP_LAND,
    READING,
)

_CONFIG_HELP = _documented(Config)
SETTINGS = section(
    "settings (those not given follow from the data)",
    flag("--config TOML", "settings; flags override them", type=Path),
    *(flag(f"{flag_of(f.name)} X", _CONFIG_HELP[f.name], type=parse_value) for f in fields(Config)),
)


def reading(args: argparse.Namespace) -> Json:
    """The options of `lrnr.read` that were given."""
    given = {name: getattr(args, "time_name" if name == "time" else name) for name in _OPTIONS}
    # `is`, because a sample of 0 equals False.
    return {name: v for name, v in given.items() if v is not None and v is not False}


def reading_flag(option: str) -> str:
    """The flag of an option of `lrnr.read`."""
    return _OPTIONS[option][0].split()[0]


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
