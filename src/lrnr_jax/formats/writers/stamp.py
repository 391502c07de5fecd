"""The format version, names and units that a written file carries, there and back."""

from dataclasses import replace

from lrnr_jax.common.types import Json
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.formats.source import VERSION_KEY, Source
from lrnr_jax.formats.writers.payload import Legend

# Output that holds no more than version 1 did is still version 1, so older releases read it.
PLAIN_VERSION = 1
# Version 2 adds units, dates, the names of gauges, tracks and VTK.
FULL_VERSION = 2

UNIT_KEYS = ("units", "time_units", "calendar")


def version_of(legend: Legend) -> int:
    """The oldest format version that holds all of `legend`."""
    plain = legend.labels is None and legend.metadata == Metadata()
    return PLAIN_VERSION if plain else FULL_VERSION


def stamp(legend: Legend) -> Json:
    """`legend` as numbers, strings and lists of strings. What is not known is left out."""
    optional = {key: getattr(legend.metadata, key) for key in UNIT_KEYS}
    optional["labels"] = legend.labels
    known = {key: value for key, value in optional.items() if value}
    return {VERSION_KEY: version_of(legend), "fields": legend.fields, "axes": legend.axes, **known}


def with_units(source: Source, stored: Json) -> Source:
    """`source` with the units and calendar of a stamp, if that has any."""
    metadata = Metadata(
        units=stored.get("units", ()),
        time_units=str(stored.get("time_units", "")),
        calendar=str(stored.get("calendar", "")),
    )
    return replace(
        source,
        units=dict(metadata.units),
        time_units=metadata.time_units or None,
        calendar=metadata.calendar or None,
    )
