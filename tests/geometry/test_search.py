"""Which points a mesh covers, and in which cell they lie."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.tri import Triangulation as MatplotlibTriangles
from scipy.spatial import Delaunay, KDTree

from lrnr_jax.data.frame import Cells, grid_points
from lrnr_jax.geometry.cloud import Cloud
from lrnr_jax.geometry.grids import find_grid
from lrnr_jax.geometry.mesh import Mesh
from tests.geometry.samples import (
    boundary_layer,
    centres,
    mesh_of,
    near_a_circle,
    own,
    plain,
    quadtree,
    ring,
    warped,
)
from tests.meshes import amr_frame

SEEDS = st.integers(0, 2**16)


def covers(made, points):
    mesh, space = made
    return mesh.covers(space.to_scaled(points))


def by_matplotlib(cells, points):
    """The triangle that holds each point, or -1; and whether rounding could not change that."""
    vertices, welded = np.unique(cells.vertices, axis=0, return_inverse=True)
    find = MatplotlibTriangles(*vertices.T, welded[cells.simplices]).get_trifinder()
    found = find(*points.T)
    shifts = 1e-6 * np.ptp(vertices, axis=0) * grid_points([np.array([-1.0, 1])] * 2)
    return found, np.all([find(*(points + shift).T) == found for shift in shifts], axis=0)


def check_against_matplotlib(cells, points):
    middles, layout = own(cells, on_cells=True)
    mesh, space = plain(middles, layout)
    expected, clear = by_matplotlib(cells, points)
    node, covered, _ = mesh.nearest(space.to_scaled(points))
    inside = clear & (expected >= 0)
    assert inside.sum() > 50
    assert covered[inside].all()
    np.testing.assert_array_equal(
        mesh.cells()[0][node[inside]], space.to_scaled(middles[expected[inside]])
    )
    # The domain reaches a thousandth of a cell beyond its boundary.
    corners = cells.vertices[cells.simplices]
    middles = corners.mean(axis=1, keepdims=True)
    grown = middles + 1.01 * (corners - middles)
    for point in points[clear & (expected < 0) & covered]:
        within = np.linalg.solve((grown[:, 1:] - grown[:, :1]).mT, (point - grown[:, 0])[..., None])
        assert ((within.min(axis=(1, 2)) > 0) & (within.sum(axis=(1, 2)) < 1)).any()


@given(SEEDS, st.sampled_from([1, 30, 1000]), st.floats(0, 3))
def test_every_point_is_in_the_triangle_that_matplotlib_finds(seed, aspect, angle):
    rng = np.random.default_rng(seed)
    x = rng.random((120, 2)) ** rng.uniform(1, 3)
    simplices = Delaunay(x).simplices
    holed = simplices[rng.random(len(simplices)) > 0.2]
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    shape = np.diag([1, 1 / aspect]) @ turn
    check_against_matplotlib(Cells(x @ shape, holed), rng.uniform(-0.1, 1.1, (500, 2)) @ shape)


def test_a_curved_boundary_layer_is_searched_exactly_also_under_jit():
    rng = np.random.default_rng(0)
    radii = 1 + rng.choice([-1, 1], 3000) * 10 ** rng.uniform(-4.5, 0.2, 3000)
    angles = rng.uniform(0, 7, 3000)
    points = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    check_against_matplotlib(boundary_layer(), points)

    mesh, space = plain(*own(boundary_layer(), on_cells=True))
    x = space.to_scaled(points[by_matplotlib(boundary_layer(), points)[1]])
    (node, covered, _), expected = jax.jit(Mesh.nearest)(mesh.on_device, x), mesh.nearest(x)
    np.testing.assert_array_equal(covered, expected.covered)
    np.testing.assert_array_equal(node[covered], expected.node[expected.covered])


def test_tetrahedra_are_found_as_scipy_finds_them():
    rng = np.random.default_rng(0)
    delaunay = Delaunay(rng.random((200, 3)) ** 2)
    middles, layout = own(Cells(delaunay.points, delaunay.simplices), on_cells=True)
    mesh, space = plain(middles, layout)
    points = rng.uniform(-0.1, 1.1, (2000, 3))
    expected = delaunay.find_simplex(points)
    node, covered, _ = mesh.nearest(space.to_scaled(points))
    assert covered[expected >= 0].all()
    assert not covered[(abs(points - 0.5) > 0.51).any(1)].any()
    found = mesh.cells()[0][node[expected >= 0]]
    np.testing.assert_array_equal(found, space.to_scaled(middles[expected[expected >= 0]]))


@pytest.mark.parametrize("levels", [2, 5])
def test_a_quadtree_is_covered_and_each_point_is_in_its_own_square(levels):
    cells = quadtree(near_a_circle, levels)
    mesh, space = plain(cells.centres, cells)
    points = np.random.default_rng(0).uniform(-0.1, 1.1, (3000, 2))
    node, covered, _ = mesh.nearest(space.to_scaled(points))
    beyond = abs(points - 0.5).max(axis=1) - 0.5
    np.testing.assert_array_equal(covered[abs(beyond) > 1e-3], (beyond < 0)[abs(beyond) > 1e-3])
    found = space.from_scaled(mesh.cells()[0][node])
    sides = np.ptp(cells.vertices.reshape(-1, 4, 2), axis=1)[KDTree(cells.centres).query(found)[1]]
    assert (abs(points - found) <= 0.501 * sides)[beyond < 0].all()


BARE = {
    "quadtree": lambda: quadtree(near_a_circle, 3, 16).centres,
    "one refined cell": lambda: (
        quadtree(lambda x, h: np.hypot(*(x - 0.51).T) < h / 2, 2, 32).centres
    ),
    "quadtree's vertices": lambda: np.unique(quadtree(near_a_circle, 2, 16).vertices, axis=0),
    "right triangles": lambda: own(
        Cells.from_curvilinear(grid_points([np.linspace(0, 1, 21)] * 2).reshape(21, 21, 2)), True
    )[0],
    "warped": lambda: warped(20).vertices,
    "random": lambda: np.random.default_rng(0).random((20000, 2)),
    "warped in 3d": lambda: warped(9, 3).vertices,
}


@pytest.mark.parametrize("name", BARE)
def test_the_bare_points_of_a_full_square_are_no_grid_and_leave_no_holes(name):
    points = BARE[name]()
    assert find_grid(points) is None
    at = np.random.default_rng(0).uniform(0.03, 0.97, (20000, points.shape[1]))
    made = plain(points)
    assert covers(made, at).all()
    assert not covers(made, at + 1.1).any()


@pytest.mark.parametrize("cells", [ring(np.linspace(1, 2, 60), 64), boundary_layer()])
def test_bare_points_cover_all_of_a_ring_and_keep_its_hole(cells):
    at = np.random.default_rng(0).uniform(-2.5, 2.5, (20000, 2))
    radii, outer = np.hypot(*at.T), np.hypot(*cells.vertices.T).max()
    covered = covers(plain(cells.vertices), at)
    assert covered[(radii >= 1) & (radii <= outer)].all()
    assert not covered[(radii < 0.98) | (radii > 1.15 * outer)].any()


def test_cells_without_values_are_no_part_of_the_domain():
    middles, layout = own(warped(12), on_cells=True)
    wet = np.hypot(*(middles - 0.5).T) > 0.2
    np.testing.assert_array_equal(covers(plain(middles[wet], layout), middles + 1e-4), wet)


def test_cells_across_the_date_line_do_not_fill_the_land():
    lon, lat = np.meshgrid(np.arange(185.0, 545, 10), np.arange(-60.0, 61, 10), indexing="ij")
    x = np.stack([(lon + lat / 20) % 360, lat], axis=-1)
    mesh, space = plain(*own(Cells.from_curvilinear(x), on_cells=False))
    at = np.random.default_rng(0).uniform([20, -50], [340, 50], (500, 2))
    table = mesh.table(space.from_scaled(mesh.cells()[0])[:, 0] ** 2)
    np.testing.assert_allclose(
        mesh.locate(space.to_scaled(at)).interpolate(table), at[:, 0] ** 2, rtol=1e-4
    )


@pytest.mark.parametrize("on_cells", [False, True])
def test_a_file_of_boxes_is_a_grid_unless_its_cells_leave_a_gap(on_cells):
    x = np.geomspace(1, 2, 9)
    vertices = grid_points([x, x])
    first = np.arange(81).reshape(9, 9)[:-1, :-1].reshape(-1, 1)
    quads = first + np.array([[0, 9, 10, 1]])
    for kept in (quads, np.delete(quads, 27, axis=0)):
        middles = vertices[kept].mean(axis=1)
        cells = Cells.from_polygons(vertices, kept, middles if on_cells else None)
        made = plain(middles if on_cells else vertices, cells)
        assert made[0].is_box == (kept is quads)
        near_corners = 0.99 * vertices[quads] + 0.01 * vertices[quads].mean(axis=1, keepdims=True)
        assert covers(made, near_corners.reshape(-1, 2)).sum() == 4 * len(kept)


def test_a_masked_grid_covers_its_cells_and_no_others():
    x = np.arange(20) + 0.5
    points = grid_points([x, x])

    def at_sea(p):
        cells = np.floor(p) + 0.5
        return (
            (np.hypot(*(cells - 6).T) > 3) & (abs(cells[:, 0] - 15) > 1) & (abs(p - 10) < 10).all(1)
        )

    at = np.random.default_rng(0).integers(-8, 88, (2000, 2)) / 4 + 0.1
    np.testing.assert_array_equal(covers(plain(points[at_sea(points)]), at), at_sea(at))


@given(SEEDS)
def test_a_stretched_grid_with_gaps_and_rounding_is_still_a_grid(seed):
    rng = np.random.default_rng(seed)
    points = grid_points([np.linspace(-1, 1, 31), np.geomspace(1, 30, 20)])
    points = points[rng.random(len(points)) > 0.1] + 1e-14 * rng.normal(size=(1, 2))
    grid = find_grid(rng.permutation(points + 1e-15 * rng.normal(size=points.shape)))
    assert [line.shape[1] for line in grid.lines] == [31, 20]
    assert len(grid.keys) == len(points)


@pytest.mark.parametrize("ratio", [2, 3])
def test_each_amr_cell_is_its_own_node(ratio):
    frames = [amr_frame(corner, ratio) for corner in (1, 3, 4)]
    mesh, space = mesh_of(*frames)
    middles, sizes = mesh.cells()
    for points, volumes, _ in frames:
        scaled = volumes / space.unit.prod()
        node = mesh.nearest(space.to_scaled(points), scaled if ratio == 3 else None).node
        np.testing.assert_allclose(space.from_scaled(middles[node]), points, atol=1e-6)
        np.testing.assert_allclose(sizes[node], scaled, rtol=1e-4)


def test_a_graded_mesh_has_no_holes_where_its_cells_change_size():
    rng = np.random.default_rng(0)
    points = np.vstack([centres(32), centres(8) + np.array([1, 0])])
    made = plain(points + 1e-4 * rng.normal(size=points.shape))
    assert covers(made, rng.uniform(0.02, 0.98, (2000, 2)) * [2, 1]).all()


@pytest.mark.parametrize("d", [3, 4])
def test_a_sphere_falls_back_on_a_cloud_and_is_hollow(d):
    points = np.random.default_rng(0).normal(size=(3000, d))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    made = mesh, space = plain(points[200:])
    assert isinstance(mesh.cloud, Cloud)
    assert covers(made, points).all()
    assert not covers(made, 0.2 * points).any()
    table = mesh.table(space.from_scaled(mesh.cells()[0])[:, 0])
    np.testing.assert_allclose(
        mesh.locate(space.to_scaled(points)).interpolate(table), points[:, 0], atol=0.05
    )


def test_a_periodic_triangulation_repeats():
    mesh, _ = plain(*own(warped(8), on_cells=False))
    mesh = replace(mesh, periods=(2.0, 0.0))
    x = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    table = mesh.table(np.sin(np.pi * mesh.cells()[0]).sum(axis=1))
    there = mesh.locate(x + np.array([4, 0]))
    assert there.covered.all()
    np.testing.assert_allclose(
        there.interpolate(table), mesh.locate(x).interpolate(table), atol=1e-6
    )
