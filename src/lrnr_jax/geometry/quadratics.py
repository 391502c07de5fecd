"""The table of a triangulation: values at the cells' corners and at the middles of the edges.

A quadratic is fitted to each node's neighbours by weighted least squares. Corners without a value
take the mean of the quadratics of their cells. The middle of an edge from x₀ to x₁ follows the
cubic through the values and gradients at its ends:

    u = (u₀ + u₁) / 2 − (∇u₁ − ∇u₀) · (x₁ − x₀) / 8.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from lrnr_jax.geometry.simplices import Triangulation

# A fit fades out terms that its neighbours determine less well than this, on a scale where a good
# stencil has 1. Noise then grows by no more than the inverse square root.
_WELL_POSED = 0.02
# A quadratic misses over this fraction of the variation only near a step or a kink.
_ROUGH = 0.2
# The numbers in the arrays of one batch of fits.
_BATCH = 2**21


class _Fits(NamedTuple):
    gradients: Float[np.ndarray, "nodes d K"]
    hessians: Float[np.ndarray, "nodes d d K"]
    rough: Bool[np.ndarray, "nodes K"]


def quadratic_rows(
    mesh: Triangulation, values: Float[np.ndarray, "nodes K"], *, limited: bool
) -> list[Float[np.ndarray, "_ K"]]:
    """The rows after the nodes' own. If `limited`, the elements beside a step are linear."""
    gradients, hessians, rough = _fits(mesh, values)
    if limited:
        gradients *= ~rough[:, None]
        hessians *= ~rough[:, None, None]
    x = mesh.positions.astype(float)
    if len(mesh.vertices):
        cell, corner = _corners_of_cells(mesh).nonzero()
        mean = _averaging(corner, len(mesh.vertices), values.dtype)
        offset = (x[len(mesh) + corner] - x[cell]).astype(values.dtype)
        turned = np.einsum("nabk,nb->nak", hessians[cell], offset)
        change = np.einsum("nak,na->nk", gradients[cell] + turned / 2, offset)
        moved = mean @ (gradients[cell] + turned).reshape(len(cell), -1)
        values = np.concatenate([values, mean @ (values[cell] + change)])
        gradients = np.concatenate([gradients, moved.reshape(-1, *gradients.shape[1:])])
        rough = np.concatenate([rough, mean @ rough[cell] > 0])
    one, other = mesh.edges.T
    edges = (x[other] - x[one]).astype(values.dtype)
    bend = np.einsum("nak,na->nk", gradients[other] - gradients[one], edges) / 8
    if limited:
        bend *= ~(rough[one] | rough[other])
    return [values[len(mesh) :], (values[one] + values[other]) / 2 - bend]


def _fits(mesh: Triangulation, values: Float[np.ndarray, "nodes K"]) -> _Fits:
    (count, d), columns = mesh.points.shape, values.shape[1]
    x = mesh.points.astype(float)
    one, other = np.triu_indices(d)
    fits = _Fits(
        np.zeros((count, d, columns), values.dtype),
        np.zeros((count, d, d, columns), values.dtype),
        np.zeros((count, columns), bool),
    )
    shapes = _shapes(mesh)
    for nodes, around in _neighbourhoods(mesh, d + len(one), columns):
        # In these coordinates the neighbours lie evenly around the node, however thin its cells.
        offsets = x[around] - x[nodes, None]
        whiten = np.linalg.inv(
            np.linalg.cholesky(offsets.mT @ offsets / around.shape[1] + shapes[nodes])
        )
        squares = ((offsets @ whiten.mT) ** 2).sum(axis=2, keepdims=True)
        weights = 1 / (squares + 0.25) ** 2
        weights /= weights.sum(axis=1, keepdims=True)
        whiten /= np.sqrt((weights * squares).sum(axis=1, keepdims=True) / d)
        z, root = offsets @ whiten.mT, np.sqrt(weights)

        # The plane comes first, so that it is exact even where the curvature is not determined.
        linear, quadratic = root * z, root * z[..., one] * z[..., other]
        to_slopes = _pseudoinverse(linear)
        mimicked = to_slopes @ quadratic
        curved = quadratic - linear @ mimicked
        changes = root * (values[around] - values[nodes, None])
        plane = to_slopes @ changes
        left = changes - linear @ plane
        bends = _pseudoinverse(curved) @ left
        missed = ((left - curved @ bends) ** 2).sum(axis=1)

        fits.rough[nodes] = missed > _ROUGH**2 * (changes**2).sum(axis=1)
        fits.gradients[nodes] = whiten.mT @ (plane - mimicked @ bends)
        if len(mesh.vertices):
            halves = whiten[:, one, :, None] * whiten[:, other, None, :]
            both = (halves + halves.mT).reshape(len(nodes), len(one), d * d)
            fits.hessians[nodes] = (both.mT @ bends).reshape(len(nodes), d, d, columns)
    return fits


def _pseudoinverse(basis: Float[np.ndarray, "B n m"]) -> Float[np.ndarray, "B m n"]:
    sizes, vectors = np.linalg.eigh(basis.mT @ basis)
    inverses = sizes / np.maximum(sizes, _WELL_POSED) ** 2
    return (vectors * inverses[:, None]) @ vectors.mT @ basis.mT


def _neighbourhoods(
    mesh: Triangulation, unknowns: int, columns: int
) -> Iterator[tuple[Int[np.ndarray, " B"], Int[np.ndarray, "B n"]]]:
    """Batches of nodes with the n nodes around each. Too small a ring gets the next one too."""
    touches = _corners_of_cells(mesh) if len(mesh.vertices) else _simplices_of_nodes(mesh)
    ring = sparse.csr_array(touches @ touches.T)
    small = sparse.diags_array(np.diff(ring.indptr) <= 2 * unknowns, dtype=bool)
    rings = sparse.csr_array(ring + small @ ring @ ring)
    counts = np.diff(rings.indptr)
    for count in np.unique(counts[counts > 1]):
        nodes = np.flatnonzero(counts == count)
        for batch in np.array_split(
            nodes, 1 + len(nodes) * int(count) * (unknowns + columns) // _BATCH
        ):
            around = rings.indices[rings.indptr[batch, None] + np.arange(count)]
            yield batch, around[around != batch[:, None]].reshape(len(batch), count - 1)


def _shapes(mesh: Triangulation) -> Float[np.ndarray, "nodes d d"]:
    """The mean second moments of the simplices at each node."""
    corners = mesh.positions[mesh.simplices].astype(float)
    corners -= corners.mean(axis=1, keepdims=True)
    moments = corners.mT @ corners / corners.shape[1]
    touches = _simplices_of_nodes(mesh)
    sums = touches @ moments.reshape(len(moments), -1) / np.diff(touches.indptr)[:, None]
    return sums.reshape(-1, *moments.shape[1:])


def _simplices_of_nodes(mesh: Triangulation) -> sparse.csr_array:
    simplex, corner = np.nonzero(mesh.simplices < len(mesh))
    return _incidence(mesh.simplices[simplex, corner], simplex, (len(mesh), len(mesh.simplices)))


def _corners_of_cells(mesh: Triangulation) -> sparse.csr_array:
    simplex, corner = np.nonzero(mesh.simplices >= len(mesh))
    vertices = mesh.simplices[simplex, corner] - len(mesh)
    return _incidence(mesh.simplices[simplex, 0], vertices, (len(mesh), len(mesh.vertices)))


def _incidence(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def _averaging(groups: Int[np.ndarray, " N"], count: int, dtype: np.dtype) -> sparse.csr_array:
    """The matrix that gives the mean of the entries of each group."""
    weights = (1 / np.bincount(groups)[groups]).astype(dtype)
    return sparse.csr_array((weights, (groups, np.arange(len(groups)))), (count, len(groups)))
