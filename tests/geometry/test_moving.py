"""A piston whose wall is at 0.7 + 0.3 cos πt."""

from dataclasses import replace

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.data.frame import Cells, Frame, grid_points
from lrnr_jax.data.snapshots import assemble
from lrnr_jax.geometry.meshing import mesh_of_frames
from lrnr_jax.model.terms import MeshTerms
from lrnr_jax.training.setup import new_setup
from tests.meshes import quick

TIMES = np.linspace(0, 1, 21)


def wall(t):
    return 0.7 + 0.3 * np.cos(np.pi * t)


def piston(kind):
    frames, layouts = [], []
    for t in TIMES:
        columns = round(30 * wall(t)) if kind == "remeshed" else 30
        vertices = grid_points([np.linspace(0, wall(t), columns + 1), np.linspace(0, 0.2, 5)])
        first = np.arange(len(vertices)).reshape(-1, 5)[:-1, :-1].reshape(-1, 1)
        quads = first + np.array([[0, 5, 6, 1]])
        points = vertices[quads].mean(axis=1)
        volumes = np.full(len(points), 0.2 * wall(t) / len(points))
        frames.append(Frame(points, np.sin(3 * points[:, :1] - t), volumes))
        layouts.append(() if kind == "bare" else Cells.from_polygons(vertices, quads, points))
    return assemble(TIMES, frames, patches=layouts)


@pytest.fixture(scope="module")
def model():
    return new_setup(piston("cells"), quick()).model


@pytest.mark.parametrize("kind", ["cells", "remeshed", "bare"])
def test_the_wall_is_at_its_place_between_frames(kind, model):
    mesh = mesh_of_frames(piston(kind), model.units.points)
    model = replace(model, terms=MeshTerms(mesh, 1))
    assert len(mesh.motion.shapes) <= 3
    for t in (0.0, 0.33, 0.525, 0.98):
        points = np.column_stack([wall(t) + np.array([-0.1, -1e-3, 0.012]), np.full(3, 0.09)])
        assert model.covers(points, t).tolist() == [[True, True, False]]


def test_a_gauge_behind_the_piston_gets_nan_and_a_warning(model, tmp_path):
    lrnr.save(model, tmp_path / "model")
    model, gauges = lrnr.load(tmp_path / "model"), [[0.2, 0.1], [0.8, 0.1]]
    assert model.covers(gauges).all()
    with pytest.warns(UserWarning, match=r"1 of 4 values are NaN.*\(0.8.*t = 0.9"):
        values = model.predict([0.1, 0.9], gauges)
    assert np.isnan(values[..., 0]).tolist() == [[False, False], [False, True]]
    with pytest.warns(UserWarning, match="1 of 2 values are NaN"):
        values = model.predict_at([0.1, 0.9], [gauges[1]] * 2)
    assert np.isnan(values[:, 0]).tolist() == [False, True]


def test_compressing_or_exporting_warns_of_a_gauge_that_the_piston_passes(model, tmp_path):
    safe, passed = [0.2, 0.1], [0.8, 0.1]
    with pytest.warns(UserWarning, match=r"mesh moves, and \(0.8.*a FastLRNR gives"):
        lrnr.compress(model, [safe, passed], tol=0.1)
    with pytest.warns(UserWarning, match=r"mesh moves, and \(0.8.*exported code gives"):
        lrnr.export(model, tmp_path / "passed.c", gauges=[safe, passed])
    lrnr.export(model, tmp_path / "safe.c", gauges=[safe])  # A warning would fail the test.


def test_points_that_are_drawn_anew_in_each_frame_are_no_moving_mesh(model):
    points = np.random.default_rng(0).random((5, 200, 2))
    data = lrnr.Snapshots.from_points(np.arange(5), points, points[..., 0])
    mesh = mesh_of_frames(data, model.units.points)
    assert mesh.moving
    assert mesh.motion is None
