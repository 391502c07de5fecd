"""The format version, names and units that a written file carries, there and back."""

from dataclasses import replace

from lrnr_jax.common.types import Json
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.formats.source import VERSION_KEY, Source
from lrnr_jax.formats.writers.payload import Legend

# Output has the oldest version that holds it, so that older releases read what they can.
# Version 2 added units, dates, the names of gauges, tracks and VTK; version 3 added CF's layout.
CF_VERSION = 3

UNIT_KEYS = ("units", "time_units", "calendar")


def stamp(legend: Legend, needs_version_2: bool = False) -> Json:
    """`legend` as numbers, strings and lists of strings. What is not known is left out."""
    plain = legend.labels is None and legend.metadata == Metadata() and not needs_version_2
    optional = {key: getattr(legend.metadata, key) for key in UNIT_KEYS}
    optional["labels"] = legend.labels
    known = {key: value for key, value in optional.items() if value}
    return {VERSION_KEY: 1 if plain else 2, "fields": legend.fields, "axes": legend.axes, **known}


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
