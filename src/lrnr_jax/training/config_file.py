"""A `Config` as a TOML file."""

import difflib
import json
import tomllib
from dataclasses import asdict, fields

from lrnr_jax.common.types import Json, PathLike
from lrnr_jax.formats.tables.text import read_text
from lrnr_jax.training.config import Config, least_version

FORMAT_VERSION = 3  # the newest that this release reads


def as_toml(config: Config) -> str:
    """One line for each setting that is not left open."""
    settings = {"format_version": least_version(config), **asdict(config)}
    return "".join(f"{k} = {json.dumps(v)}\n" for k, v in settings.items() if v is not None)


def read_settings(path: PathLike) -> Json:
    """The settings in a TOML file, checked, as keyword arguments of `Config`."""
    text = read_text(path)
    try:
        settings = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f'{path} is not TOML: {error}. Write lines such as seconds = 2.5 or misfit = "l1"'
        ) from None
    version = settings.pop("format_version", FORMAT_VERSION)
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade lrnr-jax"
        )
    known = [field.name for field in fields(Config)]
    for name in settings:
        if name not in known:
            near = difflib.get_close_matches(name.lower(), known, 1)
            fix = f"did you mean {near[0]!r}?" if near else "`lrnr fit --help` lists them"
            raise ValueError(f"{path}: {name!r} is not a setting; {fix}")
    try:
        Config(**settings)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return settings
