"""`Model`: a network in the user's units."""

from typing import Any

import jax
import numpy as np
from flax import struct
from jaxtyping import Array, Float

from lrnr_jax.network import blocks
from lrnr_jax.network.factors import ranks
from lrnr_jax.network.fitted import Fitted
from lrnr_jax.network.meta import Network
from lrnr_jax.network.units import Units


@struct.dataclass
class Model(Fitted):
    """A fitted LRNR. It is a pytree, and its methods work under `jit`, `vmap` and `grad`.

    Concrete times and points are shifted and scaled in float64, so epoch seconds and map
    coordinates lose nothing. Traced ones have already been rounded to JAX's float type.

    Attributes:
        network: U, V, B and Θ, which work in scaled units.
        units: The map between those and the user's.
    """

    network: Network
    units: Units = struct.field(pytree_node=False)

    @property
    def ranks(self) -> tuple[tuple[int, int], ...]:
        """The ranks (r₁, r₂) of each layer's weight and bias."""
        return ranks(self.network.factors)

    def evaluate(self, coefficients: Any, points: Any) -> Float[Array, "T N C"]:
        """The fields h(x; s) of (4.3) at (N, d) points, for any (T, n) coefficients."""
        s = blocks.checked_coefficients(self.network, coefficients)
        x = self.units.scaled_points(points, self.network.gains.dtype)
        return blocks.evaluate(self.network, s, x, self.units.values)

    def predict(self, times: Any, points: Any, *, parameters: Any = None) -> Float[Array, "T N C"]:
        """The fields at (T,) times and (N, d) points; a family also takes (k,) `parameters`."""
        return self.evaluate(self.coefficients(times, parameters=parameters), points)

    def __repr__(self) -> str:
        width = max(layer.U.shape[0] for layer in self.network.factors)
        return f"Model(axes {self.axes}, fields {self.fields}, width {width}, ranks {self.ranks})"


def predict_frame(
    model: Model, time: float, points: Float[np.ndarray, "N d"], parameters: Any = None
) -> Float[np.ndarray, "N C"]:
    """`predict` for one time, in float64 on the host, with no compilation for each new N."""
    dtype = model.network.gains.dtype
    inputs = np.asarray(model.units.scaled_inputs(time, parameters, dtype))[0]
    x = np.asarray(model.units.scaled_points(points, dtype))
    return model.units.values.from_scaled(blocks.evaluate_ragged(model.network, inputs, x))


def check_model(model: object) -> None:
    """Refuse anything but a `Model` whose numbers are finite."""
    if not isinstance(model, Model):
        raise ValueError(
            f"model must be a Model, not {type(model).__name__}; pass fit(data).model or load one"
        )
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
        raise ValueError("model holds NaN or infinity; fit it again with a lower learning_rate")
