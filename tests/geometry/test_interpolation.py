"""Values and derivatives between the nodes of a mesh."""

import functools
import json
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, RegularGridInterpolator

import lrnr_jax as lrnr
from lrnr_jax.data.frame import Cells, Patch, grid_points
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.training.setup import new_setup
from tests.geometry.samples import (
    boundary_layer,
    centres,
    mesh_of,
    near_a_circle,
    own,
    plain,
    quadtree,
    warped,
)
from tests.meshes import quick

SEEDS = st.integers(0, 2**16)
SQUARES = quadtree(near_a_circle, 3, 24)


def two_levels():
    coarse, fine = centres(30), centres(60)
    parts = coarse[abs(coarse - 0.5).max(axis=1) > 0.2], fine[abs(fine - 0.5).max(axis=1) < 0.2]
    patches = tuple(Patch(i, (0.0, 0.0), (1 / (30 * i),) * 2, (30 * i,) * 2) for i in (1, 2))
    volumes = np.repeat([30.0**-2, 60.0**-2], list(map(len, parts)))
    return mesh_of((np.vstack(parts), volumes, patches))


MESHES = {
    "line": lambda: plain(np.linspace(0, 1, 40)[:, None] ** 1.2),
    "grid": lambda: plain(centres(40)),
    "island": lambda: plain(centres(40)[np.hypot(*(centres(40) - 0.6).T) > 0.2]),
    "amr": two_levels,
    "cube": lambda: plain(centres(12, 3)),
    "nodes of triangles": lambda: plain(*own(warped(40), on_cells=False)),
    "triangles": lambda: plain(*own(warped(30), on_cells=True)),
    "quadtree": lambda: plain(SQUARES.centres, SQUARES),
    "hanging nodes": lambda: plain(SQUARES.vertices, Cells(SQUARES.vertices, SQUARES.simplices)),
    "scattered": lambda: plain(np.random.default_rng(0).random((3000, 2))),
    "tetrahedra": lambda: plain(*own(warped(10, 3), on_cells=False)),
}
EVERY_MESH = pytest.mark.parametrize("kind", MESHES)


@functools.cache
def case(kind):
    """A mesh, its nodes, and 300 points that it covers."""
    mesh, _ = MESHES[kind]()
    nodes = mesh.cells()[0]
    x = np.random.default_rng(1).uniform(-1.03, 1.03, (600, nodes.shape[1])).astype(np.float32)
    return mesh, nodes.astype(float), x[mesh.covers(x)][:300]


def at(mesh, values, x, **options):
    return mesh.locate(x).interpolate(mesh.table(values, **options))


@jax.jit
def jets(mesh, table, x):
    """The values, the first derivatives, and the second derivatives along the first axis."""

    def values(x):
        return mesh.locate(x).interpolate(table)

    def slopes(x, axis=0):
        return jax.jvp(values, (x,), (jnp.zeros_like(x).at[:, axis].set(1),))[1]

    return values(x), *jax.jvp(slopes, (x,), (jnp.zeros_like(x).at[:, 0].set(1),))


def relative(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


@EVERY_MESH
def test_a_node_has_exactly_its_own_value(kind):
    mesh, nodes, x = case(kind)
    rough = 4000 + 100 * np.random.default_rng(0).normal(size=len(nodes))
    np.testing.assert_array_equal(at(mesh, rough, np.float32(nodes)), rough)
    np.testing.assert_array_equal(at(mesh, rough, np.vstack([nodes, x]))[: len(nodes)], rough)


@pytest.mark.parametrize("limited", [False, True])
@EVERY_MESH
def test_planes_are_exact_up_to_the_boundary(kind, limited):
    mesh, nodes, x = case(kind)
    slope = np.array([2.0, -3.0, 1.0])[: x.shape[1]]
    np.testing.assert_allclose(at(mesh, nodes @ slope, x, limited=limited), x @ slope, atol=1e-3)


@pytest.mark.parametrize("kind", ["amr", "cube", "triangles"])
def test_derivatives_under_jit_match_a_wave_and_values_match_the_host(kind):
    mesh, nodes, x = case(kind)
    # The wave is about 20 cells long on each mesh.
    k = np.array([4.0, 3.0, 2.0])[: x.shape[1]] * (0.3 if x.shape[1] > 2 else 1)
    x = np.vstack([x, np.float32(nodes[:: len(nodes) // 20][:20])])
    wave = np.sin(nodes @ k + 1)[:, None]
    table = np.hstack([mesh.table(wave), mesh.table(wave, limited=True)])
    values, slopes, bends = map(np.asarray, jets(mesh.on_device, np.float32(table), x))
    np.testing.assert_allclose(values, mesh.locate(x).interpolate(table), atol=1e-5)
    # Central differences have a relative error of (k h)² / 6, and half that in second derivatives.
    central = (k @ k) * (2 / len(nodes) ** (1 / len(k))) ** 2 / 6
    for column in range(2):
        error = relative(slopes[:, column], k[0] * np.cos(x @ k + 1))
        assert error < central * (1 if mesh.levels else 2)
        if mesh.levels:
            # In the last half cell before an edge they are only of first order.
            errors = abs(bends[:, column] / k[0] ** 2 + np.sin(x @ k + 1))
            assert np.median(errors) < central / 2


@EVERY_MESH
def test_a_limited_table_does_not_overshoot_at_a_cliff(kind):
    mesh, nodes, x = case(kind)
    cliff = np.where(nodes @ np.array([1, 0.4, 0.2])[: x.shape[1]] > 0.1, 4000.0, 10.0)
    x = x[abs(x).max(axis=1) < 0.95]
    assert np.ptp(at(mesh, cliff, x)) > 4000
    values = at(mesh, cliff, x, limited=True)
    assert values.min() > 10 - 1e-6
    assert values.max() < 4000 + 1e-6


@EVERY_MESH
def test_noise_is_not_magnified_and_a_point_just_outside_gets_a_nearby_value(kind):
    mesh, nodes, x = case(kind)
    noise = np.random.default_rng(0).normal(size=(len(nodes), 20))
    assert at(mesh, noise, x).std() < 1.2
    outside = np.float32(x / abs(x).max(axis=1, keepdims=True) * 1.2)
    assert not mesh.covers(outside).any()
    nearest = outside.clip(nodes.min(axis=0), nodes.max(axis=0))
    assert np.median(abs(at(mesh, nodes, outside) - nearest).max(axis=1)) < 0.2


@EVERY_MESH
def test_a_packed_mesh_is_the_same_mesh(kind):
    mesh, nodes, x = case(kind)
    np.testing.assert_array_equal(at(Mesh.unpack(*mesh.pack()), nodes**3, x), at(mesh, nodes**3, x))


@given(SEEDS, st.booleans())
def test_a_line_follows_scipys_spline(seed, periodic):
    rng = np.random.default_rng(seed)
    x = np.cumsum(rng.uniform(1, 2.5, 40))
    mesh, space = plain(x[:, None])
    x, values = space.to_scaled(x[:, None], float)[:, 0], rng.normal(size=40)
    spline, reach = CubicSpline(x, values), 0.6
    if periodic:
        reach = period = float(np.ptp(mesh.box()))
        mesh = replace(mesh, periods=(period,))
        spline = CubicSpline([*x, x[0] + period], [*values, values[0]], bc_type="periodic")
    points = rng.uniform(-reach, reach, (100, 1))
    points = points[~periodic | (abs(abs(points[:, 0] % reach - reach / 2)) > 0.05)]
    np.testing.assert_allclose(at(mesh, values, points), spline(points[:, 0]), atol=0.01)


def test_a_grid_converges_at_fourth_order():
    x = np.random.default_rng(0).uniform(-1, 1, (500, 2))
    errors = []
    for n in (9, 17):
        mesh, _ = plain(centres(n))
        found = at(mesh, np.sin(3 * mesh.cells()[0].astype(float)).prod(axis=1), x)
        errors.append(relative(found, np.sin(3 * x).prod(axis=1)))
    assert errors[0] / errors[1] > 14


def test_values_do_not_cross_a_wall_of_one_cell():
    points = centres(11)
    mesh, _ = plain(points[(abs(points[:, 0] - 0.5) > 0.01) | (points[:, 1] > 0.95)])
    nodes, x = mesh.cells()[0], np.random.default_rng(0).uniform(-1, [1, 0.7], (500, 2))
    x = x[mesh.covers(x)]
    np.testing.assert_array_equal(at(mesh, np.sign(nodes[:, 0]), x), np.sign(x[:, 0]))


@pytest.mark.parametrize("on_cells", [False, True])
def test_a_profile_in_a_curved_boundary_layer_is_followed_and_noise_does_not_grow(on_cells):
    cells = boundary_layer()
    mesh, space = plain(*own(cells, on_cells))
    x = np.random.default_rng(0).dirichlet([1, 1, 1], len(cells.simplices))
    x = space.to_scaled(np.einsum("mk,mkd->md", x, cells.vertices[cells.simplices]))
    height = np.hypot(*space.from_scaled(mesh.cells()[0]).T)
    between = np.hypot(*space.from_scaled(x).T)
    found = at(mesh, np.tanh(100 * (height - 1)), x)
    np.testing.assert_allclose(found, np.tanh(100 * (between - 1)), atol=0.02)
    assert at(mesh, np.random.default_rng(0).normal(size=(len(height), 20)), x).std() < 1.2


@given(SEEDS, st.integers(1, 3))
def test_the_grids_of_format_2_stay_multilinear(seed, d):
    rng = np.random.default_rng(seed)
    axes = [np.cumsum(rng.uniform(1, 1.8, n)) for n in (5, 4, 3)[:d]]
    values = rng.normal(size=(5, 4, 3)[:d])
    mesh, space = plain(rng.permutation(grid_points(axes)))
    points = space.from_scaled(rng.uniform(-1, 1, (50, d)))
    found = at(replace(mesh, cubic=False), values.ravel(), space.to_scaled(points))
    np.testing.assert_allclose(found, RegularGridInterpolator(axes, values)(points), atol=0.01)


def test_a_corrected_model_has_derivatives_like_central_differences():
    def fields(t, x):
        u = jnp.exp(-((x[:, 0] - 0.3 - 0.4 * t) ** 2 + (x[:, 1] - 0.5) ** 2) / 0.02)
        return jnp.stack([u, u + 20 + 5 * jnp.sin(5 * x[:, 0])], axis=1)

    def derivatives(function):
        def slopes(x):
            return jax.jvp(function, (x,), (jnp.zeros_like(x).at[:, 0].set(1),))[1]

        return jax.jit(lambda x: jax.jvp(slopes, (x,), (jnp.zeros_like(x).at[:, 0].set(1),)))(at)

    times, points = np.linspace(0, 1, 31), centres(48)
    at = np.random.default_rng(0).random((1000, 2), np.float32)
    values = jax.vmap(fields, (0, None))(np.float32(times), np.float32(points))
    data = lrnr.Snapshots.from_points(times, points, np.asarray(values))
    # The network is not trained, so the stored terms give everything.
    model = lrnr.correct(new_setup(data, quick()).model, data)
    found = derivatives(lambda x: model.predict(0.515, x)[0])
    for ours, exact in zip(found, derivatives(lambda x: fields(0.515, x)), strict=True):
        assert (np.linalg.norm(ours - exact, axis=0) < 0.011 * np.linalg.norm(exact, axis=0)).all()


@pytest.mark.filterwarnings("ignore:.*the mesh moves")
@pytest.mark.parametrize("name", ["island", "moving_triangles"])
def test_stored_meshes_of_format_3_open_whole(name):
    folder = Path(__file__).parents[1] / "fixtures" / "meshes_3"
    expected = json.loads((folder / "expected.json").read_text())[name]
    values = lrnr.load(folder / name).predict(expected["times"], expected["points"])
    np.testing.assert_allclose(values, np.array(expected["values"], float), rtol=1e-5)
