"""The POD of a table that is too large to hold, a block of nodes at a time."""

import bisect
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lrnr_jax.correction.residuals import Residuals

# Gives the (frames, nodes, fields) block of a table at some nodes.
Table = Callable[[slice | np.ndarray], np.ndarray]


class Decomposition(NamedTuple):
    """table ≈ amplitudes @ modes, with orthonormal amplitudes."""

    amplitudes: Float[np.ndarray, "T K"]
    modes: Float[np.ndarray, "nodes K C"]

    def at(self, nodes: slice | np.ndarray) -> Float[np.ndarray, "T N C"]:
        """The table that it stands for, at some nodes."""
        return np.tensordot(self.amplitudes, self.modes[nodes], axes=(1, 1))


def temporal_basis(
    table: Table, residuals: Residuals, unit: Float[np.ndarray, " C"]
) -> Float[np.ndarray, "T T"]:
    """The left singular vectors of the table, with each field measured in its `unit`."""
    roots = np.sqrt(residuals.volumes / residuals.volumes.max())
    gram = 0.0
    for nodes in residuals.blocks():
        block = table(nodes) * (roots[nodes, None] / unit)
        rows = block.reshape(len(block), -1)
        gram = gram + rows @ rows.T
    # A root of the Gram matrix has the table's own singular values, which float32 can resolve.
    gram = np.asarray(gram) / (np.trace(gram) or 1)
    root = np.linalg.cholesky(gram + 1e-13 * np.eye(len(gram)))
    return np.asarray(jnp.linalg.svd(root.astype(np.float32))[0], float)


def fewest_modes(
    basis: Float[np.ndarray, "T T"],
    block: Float[np.ndarray, "T N C"],
    passes: Callable[[Float[np.ndarray, "T N C"]], bool],
    least: int = 0,
) -> int:
    """How many leading vectors it takes for what they leave of `block` to pass; or all of them."""

    def enough(count: int) -> bool:
        kept = basis[:, :count]
        return passes(block - np.tensordot(kept, np.tensordot(kept.T, block, 1), 1))

    if enough(least):
        return least
    return bisect.bisect_left(range(len(basis)), True, lo=least, key=enough)


def decompose(
    table: Table,
    residuals: Residuals,
    amplitudes: Float[np.ndarray, "T K"],
    rounding: Float[np.ndarray, " C"],
) -> Decomposition:
    """The modes for these amplitudes, rounded to multiples of `rounding`.

    They then take few distinct values, so the saved model compresses to a fraction.
    """
    _, count, fields = residuals.moving.shape
    modes = np.empty((count, amplitudes.shape[1], fields), np.float32)
    for nodes in residuals.blocks() if amplitudes.size else ():
        exact = np.tensordot(amplitudes.T, table(nodes), 1).swapaxes(0, 1)
        modes[nodes] = np.rint(exact / rounding).astype(int) * rounding
    return Decomposition(amplitudes, modes)
