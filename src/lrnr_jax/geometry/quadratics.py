"""The table of a triangulation: values at the cells' corners and at the edges' midpoints.

A quadratic is fitted to each node's neighbours by weighted least squares. Corners without a value
take the mean of the quadratics of their cells. The midpoint of an edge from x₀ to x₁ follows the
cubic through the values and gradients at its ends:

    u = (u₀ + u₁) / 2 − (∇u₁ − ∇u₀) · (x₁ − x₀) / 8.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from lrnr_jax.common.arrays import memory_blocks
from lrnr_jax.geometry.simplices import Triangulation

# A fit damps directions in which its normal matrix has an eigenvalue below this; a good stencil
# has about 1. Noise is then amplified by at most the inverse square root of this number.
_WELL_POSED = 0.02
# A quadratic's residual exceeds this fraction of the variation only near a jump or a kink.
_ROUGH = 0.2


class _Fits(NamedTuple):
    """The fits at B nodes with n neighbours each.

    Attributes:
        nodes: The indices of the nodes.
        around: The indices of their neighbours.
        weights: The least-squares weights of the neighbours.
        solution: Maps the differences from the node's value to the coefficients of `_monomials`.
    """

    nodes: Int[np.ndarray, " B"]
    around: Int[np.ndarray, "B n"]
    weights: Float[np.ndarray, "B n 1"]
    solution: Float[np.ndarray, "B terms n"]


class Quadratics:
    """The least-squares fits of a mesh, solved once for any values."""

    def __init__(self, mesh: Triangulation) -> None:
        self._mesh = mesh
        self._x = mesh.positions.astype(float)
        of_nodes = _simplices_of_nodes(mesh)
        self._touches = _corners_of_cells(mesh) if len(mesh.vertices) else of_nodes
        corners = self._x[mesh.simplices]
        corners -= corners.mean(axis=1, keepdims=True)
        _, count, d = corners.shape
        # The mean second moments of each node's simplices.
        moments = of_nodes @ (corners.mT @ corners / count).reshape(-1, d * d)
        shapes = (moments / np.diff(of_nodes.indptr)[:, None]).reshape(-1, d, d)
        self._terms = d * (d + 3) // 2
        self._batches = [
            self._solved(nodes, around, shapes[nodes])
            for nodes, around in _neighbourhoods(self._touches, self._terms)
        ]

    def rows(
        self, values: Float[np.ndarray, "nodes K"], *, limited: bool
    ) -> list[Float[np.ndarray, "_ K"]]:
        """The table's rows after the nodes' values. If `limited`, elements at a jump are linear."""
        x, (count, d) = self._x, self._mesh.points.shape
        coefficients, rough = self._fit(values, limited)
        gradients = coefficients[:, :d]
        if len(x) > count:
            cell, corner = self._touches.nonzero()
            weights = (1 / np.bincount(corner)[corner]).astype(values.dtype)
            mean = sparse.csr_array((weights, (corner, np.arange(len(cell)))))
            offsets = (x[count + corner] - x[cell]).astype(values.dtype)
            own = coefficients[cell]
            there = values[cell] + (_monomials(offsets)[:, None] @ own)[:, 0]
            slopes = mean @ (_gradients_of_monomials(offsets) @ own).reshape(len(cell), -1)
            values = np.concatenate([values, mean @ there])
            gradients = np.concatenate([gradients, slopes.reshape(-1, *gradients.shape[1:])])
            rough = np.concatenate([rough, mean @ rough[cell] > 0])
        one, other = self._mesh.edges.T
        edges = (x[other] - x[one]).astype(values.dtype)
        bend = np.einsum("nak,na->nk", gradients[other] - gradients[one], edges) / 8
        bend[rough[one] | rough[other]] = 0
        return [values[count:], (values[one] + values[other]) / 2 - bend]

    def _fit(
        self, values: Float[np.ndarray, "nodes K"], limited: bool
    ) -> tuple[Float[np.ndarray, "nodes terms K"], Bool[np.ndarray, "nodes K"]]:
        """Each node's coefficients, and which nodes are rough (if `limited`). Rough nodes get 0."""
        coefficients = np.zeros((len(values), self._terms, values.shape[1]), values.dtype)
        rough = np.zeros(values.shape, bool)
        for nodes, around, weights, solution in self._batches:
            changes = values[around] - values[nodes, None]
            coefficients[nodes] = fitted = solution @ changes
            if limited:
                missed = changes - _monomials(self._x[around] - self._x[nodes, None]) @ fitted
                rough[nodes] = (weights * (missed**2 - (_ROUGH * changes) ** 2)).sum(axis=1) > 0
        return coefficients * ~rough[:, None], rough

    def _solved(
        self, nodes: Int[np.ndarray, " B"], around: Int[np.ndarray, "B n"], shapes: np.ndarray
    ) -> _Fits:
        offsets = self._x[around] - self._x[nodes, None]
        _, count, d = offsets.shape
        # In these coordinates the neighbours lie evenly around the node, however thin its cells.
        whiten = np.linalg.inv(np.linalg.cholesky(offsets.mT @ offsets / count + shapes))
        squares = ((offsets @ whiten.mT) ** 2).sum(axis=2, keepdims=True)
        weights = 1 / (squares + 0.25) ** 2
        weights /= weights.sum(axis=1, keepdims=True)
        whiten /= np.sqrt((weights * squares).sum(axis=1, keepdims=True) / d)
        root = np.sqrt(weights)
        linear, quadratic = np.split(root * _monomials(offsets @ whiten.mT), [d], axis=2)

        # The plane comes first, so that it is exact even where the curvature is not determined.
        to_slopes = _pseudoinverse(linear)
        mimicked = to_slopes @ quadratic
        to_bends = _pseudoinverse(quadratic - linear @ mimicked)
        to_bends -= to_bends @ linear @ to_slopes
        to_slopes -= mimicked @ to_bends

        # Back to the monomials of the mesh's own coordinates.
        one, other = np.triu_indices(d)
        products = whiten[:, one, :, None] * whiten[:, other, None, :]
        products = (products + products.mT)[:, :, one, other] / (1 + (one == other))
        solution = np.concatenate([whiten.mT @ to_slopes, products.mT @ to_bends], axis=1) * root.mT
        dtype = self._mesh.points.dtype
        return _Fits(nodes, around, weights.astype(dtype), solution.astype(dtype))


def _monomials(x: Float[np.ndarray, "*points d"]) -> Float[np.ndarray, "*points terms"]:
    """The linear and quadratic monomials, in the order x, y, ..., xx, xy, ..., yy, ..."""
    one, other = np.triu_indices(x.shape[-1])
    return np.concatenate([x, x[..., one] * x[..., other]], axis=-1)


def _gradients_of_monomials(x: Float[np.ndarray, "N d"]) -> Float[np.ndarray, "N d terms"]:
    steps = np.eye(x.shape[1], dtype=x.dtype)
    one, other = np.triu_indices(x.shape[1])
    quadratic = steps[:, one] * x[:, None, other] + steps[:, other] * x[:, None, one]
    return np.concatenate([np.broadcast_to(steps, (len(x), *steps.shape)), quadratic], axis=2)


def _pseudoinverse(basis: Float[np.ndarray, "B n m"]) -> Float[np.ndarray, "B m n"]:
    sizes, vectors = np.linalg.eigh(basis.mT @ basis)
    inverses = sizes / np.maximum(sizes, _WELL_POSED) ** 2
    return (vectors * inverses[:, None]) @ vectors.mT @ basis.mT


def _neighbourhoods(
    touches: sparse.csr_array, unknowns: int
) -> Iterator[tuple[Int[np.ndarray, " B"], Int[np.ndarray, "B n"]]]:
    """Batches of nodes with n neighbours each. A small first ring is extended by the second."""
    ring = sparse.csr_array(touches @ touches.T)
    small = sparse.diags_array(np.diff(ring.indptr) <= 2 * unknowns, dtype=bool)
    rings = sparse.csr_array(ring + small @ ring @ ring)
    counts = np.diff(rings.indptr)
    for count in np.unique(counts[counts > 1]).tolist():
        nodes = np.flatnonzero(counts == count)
        for block in memory_blocks(len(nodes), count * unknowns**2):
            batch = nodes[block]
            around = rings.indices[rings.indptr[batch, None] + np.arange(count)]
            yield batch, around[around != batch[:, None]].reshape(len(batch), count - 1)


def _simplices_of_nodes(mesh: Triangulation) -> sparse.csr_array:
    simplex, corner = np.nonzero(mesh.simplices < len(mesh))
    return _incidence(mesh.simplices[simplex, corner], simplex, (len(mesh), len(mesh.simplices)))


def _corners_of_cells(mesh: Triangulation) -> sparse.csr_array:
    simplex, corner = np.nonzero(mesh.simplices >= len(mesh))
    vertices = mesh.simplices[simplex, corner] - len(mesh)
    return _incidence(mesh.simplices[simplex, 0], vertices, (len(mesh), len(mesh.vertices)))


def _incidence(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)
