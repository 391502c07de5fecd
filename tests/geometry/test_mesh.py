import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

from lrnr_jax.common.affine import Affine
from lrnr_jax.data.frame import Frame, grid_points
from lrnr_jax.geometry.meshing import CellUnion
from tests.meshes import amr_frame


def mesh_of(*frames):
    """The mesh of (points, volumes, patches) triples, and its map of the coordinates."""
    cells = CellUnion()
    for points, volumes, patches in frames * 2:
        cells.add(Frame(points, points, volumes), patches)
    points = np.concatenate([frame[0] for frame in frames])
    space = Affine.spanning("xyz"[: points.shape[1]], points.min(axis=0), points.max(axis=0))
    return cells.mesh(space), space


def plain(points):
    return mesh_of((points, np.ones(len(points)), ()))


@given(st.integers(0, 2**16), st.integers(1, 3))
def test_an_uneven_grid_interpolates_as_scipy_does(seed, d):
    rng = np.random.default_rng(seed)
    axes = [np.cumsum(rng.uniform(1, 1.8, n)) for n in (5, 4, 3)[:d]]
    values = rng.normal(size=(5, 4, 3)[:d])
    mesh, space = plain(rng.permutation(grid_points(axes)))
    at = space.from_scaled(rng.uniform(-1, 1, (50, d)))
    found = mesh.locate(space.to_scaled(at)).interpolate(values.ravel())
    np.testing.assert_allclose(found, RegularGridInterpolator(axes, values)(at), atol=0.01)


def test_a_masked_grid_covers_its_cells_and_no_others():
    x = np.arange(20) + 0.5
    points = grid_points([x, x])

    def at_sea(p):
        cells = np.floor(p) + 0.5
        return (
            (np.hypot(*(cells - 6).T) > 3) & (abs(cells[:, 0] - 15) > 1) & (abs(p - 10) < 10).all(1)
        )

    mesh, space = plain(points[at_sea(points)])
    at = np.random.default_rng(0).integers(-8, 88, (2000, 2)) / 4 + 0.1
    np.testing.assert_array_equal(mesh.locate(space.to_scaled(at)).covered, at_sea(at))


@pytest.mark.parametrize("d", [2, 3])
def test_scattered_nodes_are_found_and_planes_are_exact(d):
    rng = np.random.default_rng(d)
    sides = np.array([30.0, 1.0, 1.0])[:d]
    points = rng.random((3000, d)) * sides
    mesh, space = plain(points)
    nodes = space.from_scaled(mesh.cells()[0])
    rough = rng.normal(size=len(nodes))
    np.testing.assert_array_equal(mesh.locate(mesh.cells()[0]).interpolate(rough), rough)

    at = rng.uniform(0.1, 0.9, (500, d)) * sides
    stencil = mesh.locate(space.to_scaled(at))
    assert np.mean(stencil.nodes[:, 0] == KDTree(nodes).query(at)[1]) > 0.98
    assert stencil.covered.all()
    slope = np.array([2.0, -3.0, 1.0])[:d]
    assert np.quantile(abs(stencil.interpolate(nodes @ slope) - at @ slope), 0.95) < 2e-3
    assert not mesh.locate(space.to_scaled(at + 3 * sides)).covered.any()


@pytest.mark.parametrize("ratio", [2, 3])
def test_each_amr_cell_is_its_own_node(ratio):
    frames = [amr_frame(corner, ratio) for corner in (1, 3, 4)]
    mesh, space = mesh_of(*frames)
    centres, sizes = mesh.cells()
    for points, volumes, _ in frames:
        scaled = volumes / space.unit.prod()
        own = mesh.locate(space.to_scaled(points), scaled if ratio == 3 else None).nodes[:, 0]
        np.testing.assert_allclose(space.from_scaled(centres[own]), points, atol=1e-6)
        np.testing.assert_allclose(sizes[own], scaled, rtol=1e-4)


@pytest.mark.parametrize("kind", ["grid", "amr", "scattered"])
def test_jit_and_grad_agree_with_the_host_and_with_a_plane(kind):
    rng = np.random.default_rng(0)
    mesh, _ = {
        "grid": lambda: plain(grid_points([np.arange(7.0), np.arange(5.0)])),
        "amr": lambda: mesh_of(amr_frame(0, 2, size=8), amr_frame(0, 2, size=0)),
        "scattered": lambda: plain(rng.random((400, 2))),
    }[kind]()
    nodes = mesh.cells()[0]
    table = nodes @ np.float32([2, -3])
    inner = nodes[(abs(nodes) < 0.7).all(axis=1)][:5]
    x = np.vstack([inner, rng.uniform(-0.7, 0.7, (20, 2)).astype(np.float32)])

    def total(x):
        values = mesh.locate(x).interpolate(table)
        return values.sum(), values

    slopes, values = jax.jit(jax.grad(total, has_aux=True))(jnp.asarray(x))
    np.testing.assert_allclose(values, mesh.locate(x).interpolate(table), atol=1e-4)
    np.testing.assert_allclose(slopes, np.tile([2, -3], (len(x), 1)), atol=0.1)


def test_a_graded_mesh_has_no_holes_where_its_cells_change_size():
    rng = np.random.default_rng(0)
    fine, coarse = (grid_points([np.arange(0.5, n) / n] * 2) for n in (32, 8))
    points = np.vstack([fine, coarse + np.array([1, 0])])
    mesh, space = plain(points + 1e-4 * rng.normal(size=points.shape))
    assert mesh.locate(space.to_scaled(rng.uniform(0.02, 0.98, (2000, 2)) * [2, 1])).covered.all()
