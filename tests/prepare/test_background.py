import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.model.model import predict_frame
from lrnr_jax.training.setup import new_setup
from tests import waves
from tests.meshes import TIMES, bed, quick, sea, wave


def left_of_the_wave(data):
    """The largest part of the wave that the background took, or added."""
    moving = new_setup(data, quick()).moving
    gaps = [
        moving.frame(i).values[:, 0] - wave(t, data.frame(i).points)
        for i, t in enumerate(data.times)
    ]
    return abs(np.concatenate(gaps)).max()


@pytest.mark.parametrize("kind", ["grid", "scattered", "amr"])
def test_a_10_cm_wave_on_4_km_of_water_is_kept(kind):
    data, withheld = sea(kind), sea(kind, TIMES[:-1] + 1 / 32)
    model = lrnr.fit(data, quick()).model
    missed = height = 0
    for i, t in enumerate(withheld.times):
        points, values, _ = withheld.frame(i)
        missed += abs(np.asarray(model.predict(t, points), float)[0] - values).sum()
        height += wave(t, points).sum()
    assert missed < 0.12 * height


def test_a_family_shares_one_bed():
    runs = [sea("grid", speed=speed) for speed in (0.5, 0.55, 0.6)]
    model = lrnr.fit(lrnr.Snapshots.from_runs(runs, {"speed": [0.5, 0.55, 0.6]}), quick()).model
    points = runs[0].frame(0).points
    height = predict_frame(model, 0.53, points, {"speed": 0.57})[:, 0] - bed(points)
    assert abs(height - wave(0.53, points, 0.57)).max() < 0.01


def test_a_depth_takes_its_motion_from_the_surface():
    assert left_of_the_wave(sea("amr", surface=True)) < 1e-9


def test_fine_cells_that_only_ever_hold_the_wave_do_not_take_it_for_bed():
    # Their own means hold over half of it.
    assert left_of_the_wave(sea("amr")) < 0.035


def test_levels_that_sample_the_bed_at_points_do_not_spoil_it():
    assert left_of_the_wave(sea("amr", averaged=False)) < 0.1


def test_the_background_is_differentiable_under_jit():
    x = np.linspace(0, 1, 50)
    values = 500 * x + np.sin(6 * (x - TIMES[:, None]))
    model = lrnr.fit(lrnr.Snapshots.from_grid(TIMES, [x], values), quick()).model
    slope = jax.jit(jax.grad(lambda x: model.predict(0.5, x[None])[0, 0, 0]))(jnp.float32(0.3))
    assert slope == pytest.approx(500 + 6 * np.cos(6 * (0.3 - 0.5)), abs=1)
    by_model = jax.grad(lambda m: m.predict(0.5, [0.3]).sum())(model)
    assert jax.tree.structure(by_model) == jax.tree.structure(model)


def test_only_fields_that_need_a_background_get_one():
    assert new_setup(waves.wave(), quick()).model.terms.background is None
    assert new_setup(sea("grid"), quick(background=False)).model.terms.background is None
    assert new_setup(waves.wave(), quick(background=True)).model.terms.background.any(0).all()
    background = new_setup(sea("grid", surface=True), quick()).model.terms.background
    assert background.any(axis=0).tolist() == [True, False]


def test_a_field_that_never_moves_is_exact():
    points = sea("scattered").frame(0).points
    values = [np.column_stack([bed(points), wave(t, points)]) for t in TIMES]
    model = new_setup(lrnr.Snapshots.from_points(TIMES, points, values), quick()).model
    np.testing.assert_array_equal(predict_frame(model, 0.3, points)[:, 0], bed(points))


def test_points_that_move_are_not_taken_for_a_background():
    points = list(np.random.default_rng(0).random((4, 200, 2)))
    values = [wave(t, x) for t, x in zip(TIMES[::5], points, strict=True)]
    model = new_setup(lrnr.Snapshots.from_points(TIMES[::5], points, values), quick()).model
    assert model.terms is None
