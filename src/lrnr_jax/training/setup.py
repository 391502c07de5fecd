"""From data and settings to the untrained model, and the data that its network must fit."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple, cast

import jax
import numpy as np

from lrnr_jax.common.affine import Affine
from lrnr_jax.common.arguments import positions
from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.model.model import Model
from lrnr_jax.model.terms import MeshTerms
from lrnr_jax.prepare.background import find_background, without_background
from lrnr_jax.prepare.long_records import find_amplitudes
from lrnr_jax.prepare.nodes import NodeMap
from lrnr_jax.prepare.periods import FULL_CIRCLE, find_periods, longitudes
from lrnr_jax.prepare.survey import (
    Survey,
    log_names,
    marks,
    suggest_log_fields,
    survey,
    with_logarithms,
)
from lrnr_jax.runtime.devices import from_hosts, sum_over_hosts, watching_hosts
from lrnr_jax.training.config import Config
from lrnr_jax.training.defaults import new_network, resolve


class Setup(NamedTuple):
    """Where a fit begins.

    Attributes:
        model: The untrained model, with its units, domain and background.
        moving: The data minus that background, which is what the network learns.
        config: The settings, with the defaults filled in.
        survey: The survey of the data as it was given.
    """

    model: Model
    moving: Snapshots
    config: Config
    survey: Survey


@watching_hosts()
def new_setup(data: Snapshots, config: Config) -> Setup:
    """The setup of a fit from a random start."""
    logs = log_names(cast(tuple[str, ...] | None, config.log), data)
    log_fields = marks(data.fields, logs)
    data = with_logarithms(data, log_fields)
    whole = survey(data)
    if config.log is None:
        suggest_log_fields(data.fields, whole.least, whole.most)
    config = replace(config, log=logs)
    ranges = data.parameters.min(axis=0), data.parameters.max(axis=0)
    parameters = Affine.spanning(data.parameter_names, *ranges, marks(data.parameter_names, logs))
    units = replace(whole.units, parameters=parameters, log_fields=log_fields)
    units = replace(units, nonnegative=_clamped(config, whole, log_fields))
    mesh = whole.cells.mesh(units.points, _rows_of_all_hosts)
    mesh = whole.cells.with_motion(mesh, data, units.points)
    periods = find_periods(config.periodic, data, mesh, units.points)
    mesh = replace(mesh, periods=tuple((periods / units.points.unit).tolist()))
    wraps = np.where(periods > 0, periods, FULL_CIRCLE * np.array(longitudes(data)))
    # Longitudes that span more than one turn, as along a drifter's track, are not periodic.
    wraps = np.where(wraps >= np.multiply(units.points.scale, 2 - 1e-5), wraps, 0)
    units = replace(units, wraps=tuple(wraps.tolist()) if wraps.any() else ())

    nodes = NodeMap(mesh, units)
    background = None
    if config.background is not False:
        background = find_background(data, nodes, always=bool(config.background))
    if background is None:
        moving, motion, terms = data, whole, _domain_alone(whole, mesh, len(data.fields))
    else:
        moving = without_background(data, nodes, background)
        motion = survey(moving)
        terms = MeshTerms(mesh, len(data.fields), background)

    if periods.any():
        stated = zip(data.axes, periods.tolist(), strict=True)
        config = replace(config, periodic=tuple(f"{name}={p!r}" for name, p in stated if p))
    config = resolve(config, data, int(whole.counts.sum()), min(whole.evenness, motion.evenness))
    units = replace(units, values=motion.units.values)
    amplitudes = find_amplitudes(moving, units, config.amplitudes)
    if amplitudes is not None:
        config = replace(config, amplitudes=amplitudes.shape[1])
    network = new_network(config, data, mesh.periods if periods.any() else (), amplitudes)
    return Setup(Model(network, units, terms), moving, config, whole)


@watching_hosts()
def setup_from(start: Model, data: Snapshots, config: Config) -> Setup:
    """The setup of a fit that trains `start` further. Its correction and accuracy are dropped."""
    data = with_logarithms(data, start.units.log_fields)
    whole = survey(data)
    units, terms = start.units, start.uncorrected.terms
    if start.network.amplitude_count and units.time.outside(data.times[:, None]):
        notice("`start` knows its POD amplitudes only for its own times; for later ones fit anew")
    moving, motion = data, whole
    if terms is not None and terms.mesh is not None and terms.background is not None:
        moving = without_background(data, NodeMap(terms.mesh, units), terms.background)
        motion = survey(moving)
    else:
        mesh = whole.cells.mesh(units.points, _rows_of_all_hosts)
        mesh = whole.cells.with_motion(mesh, data, units.points)
        mesh = replace(mesh, periods=start.network.periods or mesh.periods)
        terms = _domain_alone(replace(whole, units=units), mesh, len(data.fields))
    evenness = min(whole.evenness, motion.evenness)
    config = resolve(shaped_like(config, start), data, int(whole.counts.sum()), evenness)
    units = replace(units, nonnegative=_clamped(config, whole, units.log_fields, units.nonnegative))
    return Setup(Model(start.network, units, terms), moving, config, whole)


def _clamped(
    config: Config, whole: Survey, log_fields: tuple[bool, ...], already: tuple[bool, ...] = ()
) -> tuple[bool, ...]:
    """For each field, whether the model keeps it at or above zero; empty if it keeps none."""
    fields = whole.units.values.names
    never_negative = whole.least >= 0
    if config.positive is None:
        clamped = never_negative & (np.array(whole.units.nonnegative or False) | (already or False))
    elif isinstance(config.positive, bool) or not config.positive:
        clamped = never_negative & bool(config.positive)
    else:
        clamped = np.zeros(len(fields), bool)
        clamped[positions(config.positive, fields, "`positive`")] = True
    # A field on a log scale is positive already.
    clamped &= ~np.array(log_fields or False)
    if config.positive is None and (new := clamped & ~np.array(already or False)).any():
        notice(
            f"the model keeps {listing(list(compress(fields, new)))} at or above zero, which the "
            "data shows to be a bound; set `positive` to false, or to the fields that have this "
            "bound"
        )
    for name, least in compress(zip(fields, whole.least, strict=True), clamped & ~never_negative):
        notice(f"`positive` names {name!r}, which falls to {least:.3g}; the model gives 0 there")
    return tuple(clamped.tolist()) if clamped.any() else ()


def shaped_like(config: Config, model: Model) -> Config:
    """`config` with the sizes, activations, log scales and periodic axes of `model`."""
    network = model.network
    hidden = network.hypernetwork.sizes[:-1]
    repeating = zip(model.axes, model.units.wraps, network.periods, strict=False)
    return replace(
        config,
        width=max(*(len(layer.U) for layer in network.factors[:-1]), *map(max, model.ranks)),
        rank=model.ranks,
        log=(
            *compress(model.fields, model.units.log_fields),
            *compress(model.parameter_names, model.units.parameters.logs),
        ),
        depth=len(model.ranks),
        activation=network.activations,
        hyper_width=max(hidden, default=None),
        hyper_depth=len(hidden),
        head="relu" if "relu" in network.hypernetwork.activations else "linear",
        periodic=tuple(f"{name}={wrap!r}" for name, wrap, period in repeating if period) or None,
        amplitudes=network.amplitude_count or None,
    )


def _domain_alone(whole: Survey, mesh: Mesh, fields: int) -> MeshTerms | None:
    """Build the smallest mesh that `covers` needs."""
    if mesh.moving and mesh.motion is None:
        return None
    # The box may be filled on one host and not on another, but all need the same model.
    outline = mesh if jax.process_count() > 1 else whole.cells.outline(mesh, whole.units.points)
    return MeshTerms(outline, fields)


def _rows_of_all_hosts(rows: np.ndarray) -> np.ndarray:
    """Every host's rows, one host after another."""
    counts = from_hosts([len(rows)])[:, 0].astype(int)
    before, after = counts[: jax.process_index()].sum(), counts[jax.process_index() + 1 :].sum()
    return sum_over_hosts(np.pad(rows, ((before, after), (0, 0))))
