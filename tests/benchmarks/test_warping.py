"""Warping against fronts whose motion is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lrnr_jax as lrnr
from benchmarks.contenders.warping import STRETCH_COST, alignment, warping
from lrnr_jax.data.frame import grid_points
from lrnr_jax.evaluation.baselines import between_runs, in_time
from lrnr_jax.model.errors import errors_of

# The withheld times lie off the middle, so that swapping the two frames' weights would show.
TIMES = np.array([0, 0.3, 1, 1.7, 2, 2.5, 3])


def gain_over_linear(data, **options):
    train, withheld = data[::2], data[1::2]
    warped = errors_of(warping(train, withheld, **options), withheld).l1
    return errors_of(in_time(train, withheld), withheld).l1 / warped


def blob(points):
    """A disc with a sharp edge, which moves at different speeds along x and y."""
    centres = np.array([0.35, 0.6]) + TIMES[:, None, None] * [0.1, -0.04]
    return np.tanh((0.15 - np.linalg.norm(points - centres, axis=-1)) / 0.03) + 1


def cheapest(misfit):
    """The textbook recurrence of dynamic time warping."""
    total = np.full(np.add(misfit.shape, 1), np.inf)
    total[0, 0] = 0
    for (i, j), cost in np.ndenumerate(misfit):
        stretched = min(total[i, j + 1], total[i + 1, j]) + STRETCH_COST
        total[i + 1, j + 1] = cost + min(total[i, j], stretched)
    return total[-1, -1]


@given(st.integers(0, 1000), st.integers(1, 12))
def test_the_alignment_is_the_cheapest_path(seed, count):
    before, after = np.random.default_rng(seed).random((2, count, 2))
    path = alignment(before, after)
    misfit = abs(before[:, None] - after).sum(axis=-1)
    steps = np.diff(path)
    assert np.isin(steps, [0, 1]).all()
    assert path[:, [0, -1]].tolist() == [[0, count - 1]] * 2
    cost = misfit[*path].sum() + STRETCH_COST * (steps.sum(axis=0) == 1).sum()
    assert cost == pytest.approx(cheapest(misfit))


def test_a_front_on_a_line_is_moved():
    x = np.linspace(0, 1, 201)
    values = np.tanh((x - 0.2 - 0.2 * TIMES[:, None]) / 0.02)
    assert gain_over_linear(lrnr.Snapshots.from_grid(TIMES, [x], values)) > 50


@pytest.mark.parametrize(("careful", "gain"), [(True, 8), (False, 3)])
def test_a_disc_on_a_grid_is_moved(careful, gain):
    pytest.importorskip("cv2")
    axes = [np.linspace(0, 1, 64), np.linspace(0, 1, 48)]
    data = lrnr.Snapshots.from_grid(TIMES, axes, blob(grid_points(axes)).reshape(-1, 64, 48))
    assert gain_over_linear(data, careful=careful) > gain


def test_a_disc_on_scattered_points_is_moved():
    pytest.importorskip("cv2")
    points = np.random.default_rng(0).random((1500, 2))
    assert gain_over_linear(lrnr.Snapshots.from_points(TIMES, points, blob(points))) > 2


def test_a_rough_bed_does_not_hide_the_wave():
    x = np.linspace(0, 1, 201)
    times = np.linspace(0, 1, 25)
    bed = 1000 * np.random.default_rng(0).random(len(x))
    wave = np.exp(-(((x - 0.1 - 0.8 * times[:, None]) / 0.03) ** 2))
    assert gain_over_linear(lrnr.Snapshots.from_grid(times, [x], bed + wave)) > 5


def test_a_front_is_moved_between_runs():
    x = np.linspace(0, 1, 201)

    def family(table):
        fronts = [np.tanh((x - a - b * TIMES[:3, None]) / 0.02) for a, b in table]
        runs = [lrnr.Snapshots.from_grid(TIMES[:3], [x], values) for values in fronts]
        return lrnr.Snapshots.from_runs(runs, table)

    train = family([(a, b) for a in (0.2, 0.4) for b in (0.1, 0.3)])
    withheld = family([(0.25, 0.23)])
    warped, linear = (errors_of(m(train, withheld), withheld).l1 for m in (warping, between_runs))
    assert linear / warped > 30


def test_three_dimensions_are_refused():
    data = lrnr.Snapshots.from_grid(TIMES, [np.arange(2)] * 3, np.ones((7, 2, 2, 2)))
    with pytest.raises(ValueError, match="1d or 2d"):
        warping(data[::2], data[1::2])
