"""Networks and units as plain facts and named arrays. These names are the stored format."""

from dataclasses import asdict
from typing import Any

import jax.numpy as jnp
import numpy as np

from lrnr_jax.network.factors import Layer
from lrnr_jax.network.meta import Network
from lrnr_jax.network.units import Affine, Units


def pack(network: Network, units: Units) -> tuple[dict[str, Any], dict[str, Any]]:
    """JSON-able facts, and arrays by name."""
    facts = {
        "activations": network.activations,
        "hyper_activations": network.hypernetwork.activations,
        "units": asdict(units),
    }
    arrays = {"gains": network.gains}
    for i, layer in enumerate(network.factors):
        arrays |= {f"U{i}": layer.U, f"V{i}": layer.V, f"B{i}": layer.B}
    arrays |= {f"theta{i}": matrix for i, (matrix, _) in enumerate(network.dense())}
    return facts, arrays


def unpack(facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[Network, Units]:
    """The inverse of `pack`."""
    factors = tuple(
        Layer(*(jnp.asarray(arrays[f"{name}{i}"]) for name in "UVB"))
        for i in range(len(facts["activations"]) + 1)
    )
    dense = [(arrays[f"theta{i}"], name) for i, name in enumerate(facts["hyper_activations"])]
    units = Units(**{key: Affine.of(**affine) for key, affine in facts["units"].items()})
    return Network.build(factors, facts["activations"], dense, arrays["gains"]), units
