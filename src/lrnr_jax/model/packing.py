"""Networks and models as JSON facts and named arrays. The names are part of the stored format.

Version 1 has a network and the four maps of its units. Version 2 adds the facts in
`_VERSION_2_FACTS`. Version 3 stores a correction as a list of terms, and may have anything else.
"""

from dataclasses import asdict, fields, is_dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from lrnr_jax.common.affine import Affine
from lrnr_jax.common.types import Json
from lrnr_jax.core.factors import Layer
from lrnr_jax.core.network import Network
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.model.accuracy import Accuracy
from lrnr_jax.model.amplitudes import AcrossRuns, Pins, Spline
from lrnr_jax.model.flow import Flow
from lrnr_jax.model.model import Model
from lrnr_jax.model.terms import Correction, MeshTerms, Modes, Series
from lrnr_jax.model.units import Design, Units

_MAPS = ("time", "parameters", "points", "values")
_VERSION_1_FACTS = {"activations", "hyper_activations", "units"}
_VERSION_2_FACTS = {"periods", "wraps", "nonnegative", "metadata", "terms", "accuracy"}
# A correction's records are stored under the names of their classes and attributes.
_RECORDS: dict[str, type] = {
    kind.__name__: kind for kind in (Correction, Modes, Series, Flow, Spline, Pins, AcrossRuns)
}


class Packed(NamedTuple):
    """JSON-able facts, and arrays by name."""

    facts: Json
    arrays: dict[str, np.ndarray]


def pack(network: Network, units: Units) -> Packed:
    """Pack a network and its units. Entries with their default value are left out."""
    facts: Json = {
        "activations": network.activations,
        "hyper_activations": network.hypernetwork.activations,
        "units": {
            name: {key: getattr(getattr(units, name), key) for key in ("names", "centre", "scale")}
            for name in _MAPS
        },
    }
    optional = {
        "periods": network.periods,
        "pod_amplitudes": network.amplitude_count,
        "wraps": units.wraps,
        "nonnegative": units.nonnegative,
        "log_fields": units.log_fields,
        "design": units.design and asdict(units.design),
        "log_parameters": units.parameters.logs,
        "metadata": asdict(units.metadata) if units.metadata != Metadata() else None,
    }
    facts |= {name: value for name, value in optional.items() if value}
    arrays = {"gains": network.gains}
    if network.amplitudes is not None:
        arrays["pod_amplitudes"] = jnp.asarray(network.amplitudes)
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
    periods, amplitudes = facts.get("periods", ()), arrays.get("pod_amplitudes")
    network = Network.build(
        factors, facts["activations"], dense, arrays["gains"], periods, amplitudes
    )
    time, parameters, points, values = (Affine.of(**facts["units"][name]) for name in _MAPS)
    units = Units(
        time,
        replace(parameters, logs=tuple(facts.get("log_parameters", ()))),
        points,
        values,
        Metadata(**facts.get("metadata", {})),
        tuple(facts.get("wraps", ())),
        tuple(facts.get("nonnegative", ())),
        tuple(facts.get("log_fields", ())),
        Design.from_json(facts["design"]) if "design" in facts else None,
    )
    return network, units


def pack_model(model: Model) -> Packed:
    """Pack a whole model."""
    facts, arrays = pack(model.network, model.units)
    if model.terms is not None:
        facts["mesh_terms"], more = pack_terms(model.terms)
        arrays |= more
    if model.accuracy is not None:
        facts["accuracy"] = asdict(model.accuracy)
    return Packed(facts, arrays)


def unpack_model(facts: Json, arrays: dict[str, np.ndarray]) -> Model:
    """The inverse of `pack_model`."""
    network, units = unpack(facts, arrays)
    terms = None
    if "mesh_terms" in facts:
        terms = unpack_terms(facts["mesh_terms"], arrays)
    elif "terms" in facts:
        terms = _terms_of_version_2(facts["terms"], arrays)
    accuracy = Accuracy.from_json(facts["accuracy"]) if "accuracy" in facts else None
    return Model(network, units, terms, accuracy)


def format_version(facts: Json) -> int:
    """The oldest format version that can hold these facts, so that older releases can read it."""
    newer = facts.keys() - _VERSION_1_FACTS
    return 1 if not newer else 2 if newer <= _VERSION_2_FACTS else 3


def pack_terms(terms: MeshTerms) -> Packed:
    """Pack a mesh, with its background and correction."""
    facts: Json = {"fields": terms.field_count}
    arrays = {} if terms.background is None else {"background": terms.background}
    if terms.mesh is not None:
        facts["mesh"], more = terms.mesh.pack()
        arrays |= more
    facts["correction"] = _pack_record(terms.correction, "correction", arrays)
    return Packed(facts, arrays)


def unpack_terms(facts: Json, arrays: dict[str, np.ndarray]) -> MeshTerms:
    """The inverse of `pack_terms`."""
    mesh = Mesh.unpack(facts["mesh"], arrays) if "mesh" in facts else None
    correction = _unpack_record(facts["correction"], arrays)
    assert correction is None or isinstance(correction, Correction)
    return MeshTerms(mesh, facts["fields"], arrays.get("background"), correction)


def _terms_of_version_2(facts: Json, arrays: dict[str, np.ndarray]) -> MeshTerms:
    correction = None
    if "modes" in arrays:
        spline = Spline(arrays["spline_knots"], arrays["spline_pieces"])
        pins = Pins(arrays["pin_inputs"], arrays["pin_reach"], arrays["pin_values"])
        correction = Correction.of_version_2(arrays["share"], arrays["modes"], spline, pins)
    mesh = Mesh.unpack(facts, arrays)
    return MeshTerms(mesh, facts["fields"], arrays.get("background"), correction)


def _pack_record(value: object, name: str, arrays: dict[str, np.ndarray]) -> object:
    """Nested records and tuples as JSON. Each array goes into `arrays`; the JSON has its name."""
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {"array": name}
    if isinstance(value, tuple):
        return [_pack_record(entry, f"{name}_{i}", arrays) for i, entry in enumerate(value)]
    if is_dataclass(value):
        return {"kind": type(value).__name__} | {
            field.name: _pack_record(getattr(value, field.name), f"{name}_{field.name}", arrays)
            for field in fields(value)
        }
    return value


def _unpack_record(facts: object, arrays: dict[str, np.ndarray]) -> object:
    if isinstance(facts, list):
        return tuple(_unpack_record(entry, arrays) for entry in facts)
    if not isinstance(facts, dict):
        return facts
    if "array" in facts:
        return arrays[facts["array"]]
    parts = {name: _unpack_record(part, arrays) for name, part in facts.items()}
    return _RECORDS[str(parts.pop("kind"))](**parts)
