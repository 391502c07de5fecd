import jax
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.training.setup import new_setup
from tests.meshes import TIMES, quick

CENTRES = np.arange(0.5, 32) / 32


def ring(x, speed=1.0, **names):
    values = np.exp(np.cos(2 * np.pi * (x - 0.5 - speed * TIMES[:, None])))
    return lrnr.Snapshots.from_grid(TIMES, [x], values, **names)


@pytest.mark.parametrize("speed", [1.0, 0.0])
@pytest.mark.parametrize("x", [CENTRES, np.arange(32) / 32, np.linspace(0, 1, 33)])
def test_the_period_follows_from_cell_centres_and_from_grids_with_one_end_or_both(x, speed):
    assert new_setup(ring(x, speed), quick(periodic="x")).config.periodic == ("x=1.0",)


def test_a_periodic_model_repeats_and_is_continuous_across_the_seam():
    data = ring(CENTRES)
    model = lrnr.fit(data, quick(periodic=("x",))).model
    assert lrnr.errors(model, data).l1 < 0.05
    x = np.array([0.0, 0.013, 0.4])
    for own in (model, lrnr.correct(model, data)):
        values = own.predict(0.3, x)
        np.testing.assert_allclose(own.predict(0.3, x + 3), values, atol=1e-5)
        np.testing.assert_allclose(jax.jit(own.predict)(0.3, x - 1), values, atol=1e-5)
        left, right = own.predict(0.3, [1 - 1e-6, 1e-6])[0]
        np.testing.assert_allclose(left, right, atol=1e-4)


def test_longitudes_wrap_and_repeat_if_they_go_round():
    values = np.random.default_rng(0).normal(size=(len(TIMES), 32))
    for lon, periodic in ((360 * CENTRES, ("lon=360.0",)), (170 + 30 * CENTRES, None)):
        data = lrnr.Snapshots.from_grid(TIMES, [lon], values, axes=["lon"])
        model, _, config, _ = new_setup(data, quick())
        assert config.periodic == periodic
        np.testing.assert_array_equal(model.predict(0, [-170.0]), model.predict(0, [190.0]))
        assert model.covers([-170.0, 0.0]).tolist() == [True, bool(periodic)]


def test_scattered_points_need_their_period_stated():
    points = np.random.default_rng(0).random((50, 2))
    data = lrnr.Snapshots.from_points(TIMES, points, np.sin(6 * points[:, 0] + TIMES[:, None]))
    with pytest.raises(ValueError, match="write it as 'x=PERIOD'"):
        new_setup(data, quick(periodic="x"))
    assert new_setup(data, quick(periodic="x=1")).model.units.wraps == (1, 0)
    for entry, text in (("x=0.5", "at least that"), ("z", "choose among")):
        with pytest.raises(ValueError, match=text):
            new_setup(data, quick(periodic=entry))


@pytest.mark.parametrize("shape", [np.cos, np.sin])
@pytest.mark.parametrize(
    ("x", "period"),
    [(np.arange(26.0), 25), (np.arange(25.0), 25), (np.arange(26.0) - 12.5, 26)],
    ids=["both ends", "one end", "centres"],
)
def test_a_standing_wave_gives_its_period_whichever_is_rounder(x, period, shape):
    values = np.cos(5 * TIMES[:, None]) * shape(2 * np.pi * x / period)
    data = lrnr.Snapshots.from_grid(TIMES, [x], values)
    assert new_setup(data, quick(periodic="x")).model.units.wraps == (period,)


def test_still_ends_need_the_period_stated_unless_the_points_are_cell_centres():
    def pulse(x):
        values = np.exp(-((20 * (x - 0.4 - 0.1 * TIMES[:, None])) ** 2)) - 1
        return lrnr.Snapshots.from_grid(TIMES, [x], values)

    assert new_setup(pulse(CENTRES), quick(periodic="x")).model.units.wraps == (1,)
    with pytest.raises(ValueError, match="write it as 'x=PERIOD'"):
        new_setup(pulse(np.linspace(0, 1, 33)), quick(periodic="x"))
