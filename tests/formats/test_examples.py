"""The shipped example against what the physics of the blast wave demands."""

import numpy as np
import pytest
from scipy.optimize import brentq

from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.formats import examples
from lrnr_jax.formats.examples import example, write_example

GAMMA = 1.4


@pytest.fixture(scope="module")
def blast():
    data = example("euler1d")
    values = np.stack([data.frame(i).values for i in range(len(data))])
    return data.times, data.frame(0).points[:, 0], values


def test_euler1d_has_the_documented_grid(blast):
    times, x, values = blast
    assert values.shape == (161, 1000, 3)
    np.testing.assert_allclose(times, np.linspace(0, 0.038, 161))
    np.testing.assert_allclose(x, np.linspace(0.0005, 0.9995, 1000))


def test_walls_keep_mass_and_energy(blast):
    mass, _, energy = blast[2].mean(axis=1).T
    np.testing.assert_allclose(mass, 1, rtol=1e-6)
    np.testing.assert_allclose(energy, (100 + 0.008 + 10) / (GAMMA - 1), rtol=1e-6)


def test_the_left_shock_has_the_speed_of_the_exact_riemann_solution(blast):
    times, x, values = blast
    high, low = 1000, 0.01

    def velocity_behind_shock(p):
        return (p - low) * np.sqrt(2 / ((GAMMA + 1) * p + (GAMMA - 1) * low))

    def velocity_behind_fan(p):
        exponent = (GAMMA - 1) / (2 * GAMMA)
        return 2 * np.sqrt(GAMMA * high) / (GAMMA - 1) * (1 - (p / high) ** exponent)

    p = brentq(lambda p: velocity_behind_shock(p) - velocity_behind_fan(p), low, high)
    speed = (p - low) / velocity_behind_shock(p)
    frame = 25  # Before the fan comes back from the wall.
    front = x[(x < 0.5) & (values[frame, :, 0] > 3)].max()
    assert front == pytest.approx(0.1 + speed * times[frame], abs=0.003)


def test_the_shocks_collide_near_t_0_028_and_x_0_69(blast):
    times, x, values = blast
    # One shock compresses this gas at most sixfold, so a density of 7 takes both.
    frame, cell = np.argwhere(values[..., 0] > 7)[0]
    assert times[frame] == pytest.approx(0.028, abs=0.001)
    assert x[cell] == pytest.approx(0.69, abs=0.01)


def test_linear_interpolation_in_time_has_the_documented_error(blast):
    values = blast[2]
    error = abs((values[:-2:2] + values[2::2]) / 2 - values[1::2])
    percent = 100 * error.sum(axis=(0, 1)) / abs(values[1::2]).sum(axis=(0, 1))
    np.testing.assert_allclose(percent, [3.3, 8.5, 3.3], atol=0.1)


def test_an_unknown_name_lists_the_examples():
    with pytest.raises(ValueError, match=r"name is 'euler'.*euler1d"):
        example("euler")


def test_a_written_example_loads_only_under_its_format_version(tmp_path, monkeypatch):
    monkeypatch.setattr(examples, "_FOLDER", tmp_path)
    values = np.arange(24.0).reshape(3, 4, 2)
    write_example("euler1d", Snapshots.from_grid([0, 1, 2], [[1, 2, 3, 4]], values))
    np.testing.assert_array_equal(example("euler1d").frame(1).values, values[1])
    monkeypatch.setattr(examples, "FORMAT_VERSION", 2)
    with pytest.raises(ValueError, match="format version 1"):
        example("euler1d")
