"""The POD of a table that is too large for memory, computed a block of nodes at a time."""

import bisect
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.linalg import qr

# The POD's truncation error may be this fraction of the correction's expected error.
_TRUNCATION = 0.15
# Stored values are rounded to multiples of this fraction of the expected error.
_QUANTISATION = 0.25
# In scaled units, float32 holds nothing smaller than this.
RESOLUTION = 1e-7


def left_vectors(blocks: Iterable[Float[np.ndarray, "T ..."]]) -> Float[np.ndarray, "T T"]:
    """The left singular vectors of the table that has these blocks of columns."""
    gram = np.asarray(sum(rows @ rows.T for rows in (b.reshape(len(b), -1) for b in blocks)), float)
    gram /= np.trace(gram) or 1
    gram[np.diag_indices(len(gram))] += 1e-13
    # The Cholesky factor has the table's singular values, not their squares, so float32 suffices.
    vectors = np.asarray(jnp.linalg.svd(np.linalg.cholesky(gram).astype(np.float32))[0])
    # One step of subspace iteration brings them to float64's precision. Without it, data of low
    # rank would need every mode to be matched to seven digits.
    return qr(gram @ vectors, overwrite_a=True, mode="economic")[0]


def fewest_modes(
    basis: Float[np.ndarray, "T T"],
    block: Float[np.ndarray, "T *rest"],
    passes: Callable[[np.ndarray], bool],
    least: int = 0,
) -> int:
    """The fewest leading vectors for which the residual of `block` `passes`; else all of them."""

    def enough(count: int) -> bool:
        kept = basis[:, :count]
        return passes(block - np.tensordot(kept, np.tensordot(kept.T, block, 1), 1))

    if enough(least):
        return least
    return bisect.bisect_left(range(len(basis)), True, lo=least, key=enough)


def leading_vectors(
    values: Float[np.ndarray, "T others n c"],
    volumes: Float[np.ndarray, " n"],
    expected: Float[np.ndarray, " c"],
) -> Float[np.ndarray, "T K"]:
    """The left singular vectors that are significant, given each field's `expected` mean error."""
    relative = values / np.maximum(expected, RESOLUTION)
    weights = volumes / volumes.sum()
    basis = left_vectors([relative * np.sqrt(weights)[:, None]])

    def negligible(rest: np.ndarray) -> bool:
        return bool((weights @ abs(rest).mean(axis=(0, 1)) <= _TRUNCATION).all())

    return basis[:, : max(fewest_modes(basis, relative, negligible), 1)]


def rounding_step(expected: Float[np.ndarray, " c"]) -> Float[np.ndarray, " c"]:
    """What to round stored values to, given the `expected` mean error of each field."""
    return _QUANTISATION * np.maximum(expected, RESOLUTION)


def rounded(values: Float[np.ndarray, "*n c"], step: Float[np.ndarray, " c"]) -> np.ndarray:
    """Multiples of `step`. They take few distinct values, so the saved model compresses well."""
    # Adding zero turns -0.0 into 0.0.
    return np.rint(values / step) * step + 0.0
