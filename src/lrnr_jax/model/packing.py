"""Networks and models as plain facts and named arrays. These names are the stored format.

Version 1 has a network and the four maps of its units. Version 2 may have anything else.
"""

from dataclasses import asdict
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from lrnr_jax.common.affine import Affine
from lrnr_jax.common.types import Json
from lrnr_jax.core.factors import Layer
from lrnr_jax.core.network import Network
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.geometry.cloud import Cloud
from lrnr_jax.geometry.lattice import Lattice
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.model.accuracy import Accuracy
from lrnr_jax.model.amplitudes import Pins, Spline
from lrnr_jax.model.model import Model
from lrnr_jax.model.terms import Correction, MeshTerms
from lrnr_jax.model.units import Units

_MAPS = ("time", "parameters", "points", "values")
_VERSION_1_FACTS = {"activations", "hyper_activations", "units"}


class Packed(NamedTuple):
    """JSON-able facts, and arrays by name."""

    facts: Json
    arrays: dict[str, np.ndarray]


def pack(network: Network, units: Units) -> Packed:
    """A network and its units. What is at its default is left out."""
    facts: Json = {
        "activations": network.activations,
        "hyper_activations": network.hypernetwork.activations,
        "units": {name: asdict(getattr(units, name)) for name in _MAPS},
    }
    optional = {
        "periods": network.periods,
        "wraps": units.wraps,
        "nonnegative": units.nonnegative,
        "metadata": asdict(units.metadata) if units.metadata != Metadata() else None,
    }
    facts |= {name: value for name, value in optional.items() if value}
    arrays = {"gains": network.gains}
    for i, layer in enumerate(network.factors):
        arrays |= {f"U{i}": layer.U, f"V{i}": layer.V, f"B{i}": layer.B}
    arrays |= {f"theta{i}": matrix for i, (matrix, _) in enumerate(network.dense())}
    return Packed(facts, {name: np.asarray(array) for name, array in arrays.items()})


def unpack(facts: Json, arrays: dict[str, np.ndarray]) -> tuple[Network, Units]:
    """The inverse of `pack`."""
    factors = tuple(
        Layer(*(jnp.asarray(arrays[f"{name}{i}"]) for name in "UVB"))
        for i in range(len(facts["activations"]) + 1)
    )
    dense = [(arrays[f"theta{i}"], name) for i, name in enumerate(facts["hyper_activations"])]
    network = Network.build(
        factors, facts["activations"], dense, arrays["gains"], periods=facts.get("periods", ())
    )
    time, parameters, points, values = (Affine.of(**facts["units"][name]) for name in _MAPS)
    units = Units(
        time,
        parameters,
        points,
        values,
        Metadata(**facts.get("metadata", {})),
        tuple(facts.get("wraps", ())),
        tuple(facts.get("nonnegative", ())),
    )
    return network, units


def pack_model(model: Model) -> Packed:
    """All of a model."""
    facts, arrays = pack(model.network, model.units)
    if model.terms is not None:
        facts["terms"], more = pack_terms(model.terms)
        arrays |= more
    if model.accuracy is not None:
        facts["accuracy"] = asdict(model.accuracy)
    return Packed(facts, arrays)


def unpack_model(facts: Json, arrays: dict[str, np.ndarray]) -> Model:
    """The inverse of `pack_model`."""
    network, units = unpack(facts, arrays)
    terms = unpack_terms(facts["terms"], arrays) if "terms" in facts else None
    accuracy = Accuracy.from_json(facts["accuracy"]) if "accuracy" in facts else None
    return Model(network, units, terms, accuracy)


def format_version(facts: Json) -> int:
    """The first format that holds these facts, so that an older release opens all that it can."""
    return 1 if facts.keys() <= _VERSION_1_FACTS else 2


def pack_terms(terms: MeshTerms) -> Packed:
    """A mesh, and what is held on it."""
    mesh = terms.mesh
    facts = {
        "fields": terms.field_count,
        "levels": len(mesh.levels),
        "periods": mesh.periods,
        "moving": mesh.moving,
    }
    arrays = {"background": terms.background}
    for i, level in enumerate(mesh.levels):
        arrays[f"level{i}_keys"] = level.keys
        arrays |= {f"level{i}_axis{axis}": line for axis, line in enumerate(level.lines)}
    if mesh.cloud:
        arrays |= {"cloud_points": mesh.cloud.points, "cloud_stretch": mesh.cloud.stretch}
    if correction := terms.correction:
        arrays |= {
            "share": correction.share,
            "modes": correction.modes,
            "spline_knots": correction.spline.knots,
            "spline_pieces": correction.spline.pieces,
            "pin_inputs": correction.pins.inputs,
            "pin_reach": correction.pins.reach,
            "pin_values": correction.pins.values,
        }
    return Packed(facts, {name: array for name, array in arrays.items() if array is not None})


def unpack_terms(facts: Json, arrays: dict[str, np.ndarray]) -> MeshTerms:
    """The inverse of `pack_terms`."""
    periods = tuple(facts["periods"])
    levels = tuple(
        Lattice(
            tuple(arrays[f"level{i}_axis{axis}"] for axis in range(len(periods))),
            arrays.get(f"level{i}_keys"),
        )
        for i in range(facts["levels"])
    )
    cloud = None if levels else Cloud(arrays["cloud_points"], arrays["cloud_stretch"])
    correction = None
    if "modes" in arrays:
        spline = Spline(arrays["spline_knots"], arrays["spline_pieces"])
        pins = Pins(arrays["pin_inputs"], arrays["pin_reach"], arrays["pin_values"])
        correction = Correction(arrays["share"], arrays["modes"], spline, pins)
    mesh = Mesh(levels, cloud, periods, facts["moving"])
    return MeshTerms(mesh, facts["fields"], arrays.get("background"), correction)
