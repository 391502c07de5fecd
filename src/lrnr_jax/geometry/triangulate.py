"""From a file's own cells, or from bare points, to a `Triangulation`."""

import numpy as np
from jaxtyping import Bool, Float, Int

from lrnr_jax.data.frame import Cells
from lrnr_jax.geometry.grids import ROUNDING
from lrnr_jax.geometry.lattice import SNAP
from lrnr_jax.geometry.simplices import (
    REACH,
    Triangulation,
    facets,
    is_solid,
    lone_facets,
    match,
    rounded,
    volumes_of,
)

# More simplices than this would take minutes and gigabytes to prepare.
MOST_SIMPLICES = 1_000_000
# About this many of Delaunay's simplices per point, in each dimension that it is used for.
_PER_POINT = {2: 2, 3: 7}
# A hole is an empty sphere of over this many times the usual radius at its rim. Random points leave
# uneven gaps, so that factor grows with the measured unevenness.
_HOLE = 2.0
# Points are a surface or a curve if the boundary passes through this fraction of them.
_ALL_BOUNDARY = 0.95
# A sample of this size shows that, before Qhull meets its slowest case.
_SAMPLE = 2000


def fits(cells: Cells, dimension: int, most_simplices: int = MOST_SIMPLICES) -> bool:
    """Whether a file's cells fill a space of this dimension, and are not too many."""
    count, corners = cells.simplices.shape
    return cells.vertices.shape[1] == dimension == corners - 1 and 0 < count <= most_simplices


def from_cells(nodes: Float[np.ndarray, "nodes d"], cells: Cells) -> Triangulation | None:
    """The cells that have values, or None if they do not fit the nodes. All are scaled alike."""
    if _wraps_around(cells):
        return None
    if cells.centres is None or cells.owners is None:
        node = match(cells.vertices, nodes)
        simplices = node[cells.simplices]
        simplices = simplices[(simplices >= 0).all(axis=1)]
        # Where nodes are masked, the coast lies somewhere between them and the others.
        vague = cells.staggered or (node[cells.simplices] < 0).any()
        return _finished(nodes, nodes[:0], simplices, REACH if vague else SNAP)

    # Each cell becomes a fan from its centre to its faces. Files often repeat shared vertices.
    vertices, welded = distinct_rows(cells.vertices)
    owners = match(cells.centres, nodes)[cells.owners]
    simplices = welded[cells.simplices]
    kept = (owners >= 0) & is_solid(vertices[simplices])
    simplices, owners = simplices[kept], owners[kept]
    outer = lone_facets(simplices, owners)
    fans = np.column_stack([owners[outer.nonzero()[0]], len(nodes) + facets(simplices)[outer]])
    return _finished(nodes, vertices, fans, SNAP)


def from_points(
    nodes: Float[np.ndarray, "nodes d"],
    stretch: Float[np.ndarray, " d"],
    most_simplices: int = MOST_SIMPLICES,
) -> Triangulation | None:
    """Delaunay's simplices without those in holes, or None if that fails or takes too many.

    The points may be the centres of cells, so the domain reaches half a simplex beyond them.
    Distances are measured after multiplying each axis by `stretch`.
    """
    count, d = nodes.shape
    x = nodes.astype(float) * stretch
    if d not in _PER_POINT or not d + 1 < count <= most_simplices / _PER_POINT[d]:
        return None
    if np.linalg.svd(x - x.mean(axis=0), compute_uv=False)[-1] < ROUNDING * count**0.5:
        return None
    # Meshes have many points on one sphere. A shift far below rounding decides between them.
    rng = np.random.default_rng(0)
    x += 1e-3 * ROUNDING * rng.standard_normal(x.shape)
    if d > 2 and count > _SAMPLE and _alpha_shape(rng.permutation(x)[:_SAMPLE]) is None:
        return None
    simplices = _alpha_shape(x)
    return None if simplices is None else _finished(nodes, nodes[:0], simplices, REACH)


def distinct_rows(
    x: Float[np.ndarray, "N d"],
) -> tuple[Float[np.ndarray, "n d"], Int[np.ndarray, " N"]]:
    """The distinct rows in lexical order, and which of them each row is."""
    ordered = rounded(x)
    order = np.lexsort(ordered.T[::-1])
    ordered = ordered[order]
    new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    which = np.empty(len(x), np.int32)
    which[order] = np.cumsum(new) - 1
    return x[order[new]], which


def _alpha_shape(x: Float[np.ndarray, "N d"]) -> Int[np.ndarray, "M corners"] | None:
    from scipy.spatial import Delaunay

    delaunay = Delaunay(x)
    simplices, planes = delaunay.simplices, delaunay.equations
    # Each simplex is a plane under a paraboloid, whose slope gives the centre of its sphere.
    rise = np.minimum(planes[:, -2:-1], -1e-100) * delaunay.paraboloid_scale
    radii = np.linalg.norm(planes[:, :-2] / (-2 * rise) - x[simplices[:, 0]], axis=1)

    least = np.full(len(x), np.inf)
    np.minimum.at(least, simplices, radii[:, None])
    ratios = radii / least[simplices].max(axis=1)
    factor = _HOLE * max(float(np.quantile(ratios, 0.75)), 1)
    kept = ratios <= factor
    # Among random points the least radius is often far too small, so the largest kept has a say.
    largest = np.zeros(len(x))
    np.maximum.at(largest, simplices[kept], radii[kept, None])
    kept |= radii <= factor * largest[simplices].mean(axis=1)

    simplices = simplices[kept]
    boundary = np.zeros(len(x), bool)
    boundary[facets(simplices)[lone_facets(simplices)]] = True
    return None if boundary.mean() > _ALL_BOUNDARY else simplices


def _wraps_around(cells: Cells) -> bool:
    """Whether a long cell lies over others, as one across the date line or a period seems to."""
    corners = cells.vertices[cells.simplices]
    spans = np.ptp(corners, axis=1) > np.ptp(cells.vertices, axis=0) / 2
    long = corners[spans.any(axis=1)].astype(float)
    long = long[is_solid(long)]
    if not len(long):
        return False
    largest = long[abs(volumes_of(long)).argmax()]
    within = (cells.vertices - largest[0]) @ np.linalg.inv(largest[1:] - largest[0])
    return bool(((within.min(axis=1) > SNAP) & (within.sum(axis=1) < 1 - SNAP)).any())


def _finished(
    nodes: Float[np.ndarray, "nodes d"],
    vertices: Float[np.ndarray, "V d"],
    simplices: Int[np.ndarray, "M corners"],
    margin: float,
) -> Triangulation | None:
    """Drop flat simplices and unused vertices, and give each node that is left out a simplex."""
    simplices = simplices[is_solid(np.concatenate([nodes, vertices])[simplices])]
    used: Bool[np.ndarray, " corners"] = np.zeros(len(nodes) + len(vertices), bool)
    used[simplices] = True
    alone = np.flatnonzero(~used[: len(nodes)])
    if 2 * len(alone) > len(nodes):
        return None
    used[alone] = True
    simplices = np.vstack([simplices, np.repeat(alone[:, None], simplices.shape[1], axis=1)])
    numbers = np.cumsum(used, dtype=np.int32) - 1
    return Triangulation(nodes, vertices[used[len(nodes) :]], numbers[simplices], margin)
