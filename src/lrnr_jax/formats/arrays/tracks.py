"""Labelled data with a time and a place for each observation: CF's points and trajectories."""

import json
from dataclasses import replace

import numpy as np

from lrnr_jax.common.notices import listing
from lrnr_jax.formats.arrays.cf import AXES_KEY, LabelledFile, described, statement
from lrnr_jax.formats.arrays.timeline import Clock
from lrnr_jax.formats.names import axis_name
from lrnr_jax.formats.roles import Roles, Stated
from lrnr_jax.formats.source import DataError, Source
from lrnr_jax.formats.tables.grouping import rows_source


def is_track(file: LabelledFile, clock: Clock) -> bool:
    """Whether the file says that its times belong to single observations, and not to frames."""
    stated = str(file.attrs.get("featureType", "")).lower() in ("point", "trajectory")
    return stated and clock.dim is not None


def track_source(kind: str, roles: Roles, file: LabelledFile, clock: Clock) -> Source:
    """The observations, as a table with a row for each."""
    columns = {
        name: variable
        for name, variable in file.variables.items()
        if variable.dims == (clock.dim,) and variable.is_real and name != clock.name
    }
    stated = {name: said for name, v in columns.items() if (said := statement(v))}
    written = json.loads(str(file.attrs.get(AXES_KEY, "[]")))
    for name, role in zip(written, "xyz", strict=False):
        stated[name] = Stated(role, f"the attribute {AXES_KEY} lists it")
    axes = roles.axes(list(columns), stated)
    no_fields = described(file) | set(axes)
    fields = [name for name in columns if name not in no_fields]
    if not (axes and fields):
        found = listing(file.contents())
        raise DataError(f"{roles.where} needs coordinates and a field, but holds {found}")

    values = [columns[name].array.whole(roles.where) for name in (*axes, *fields)]
    titles = {name: columns[name].title(axis_name(name)) for name in axes}
    titles |= {name: columns[name].title(name) for name in fields}
    source = rows_source(
        kind,
        roles.where,
        np.column_stack([clock.times, *values]),
        [titles[name] for name in axes],
        [titles[name] for name in fields],
    )
    return replace(
        source,
        nan="mask",
        reasons=roles.reasons,
        units={title: columns[name].text("units") for name, title in titles.items()},
        time_units=clock.units,
        calendar=clock.calendar,
    )
