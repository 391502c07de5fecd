import numpy as np
import pytest

from lrnr_jax import Snapshots
from lrnr_jax.model.errors import errors, errors_of, model_errors
from tests.reduction.samples import random_model


def test_errors_are_relative_and_weighted_by_volume():
    values = np.array([[[1, 0], [-2, 0]], [[3, 0], [4, 0]]]) * 1e-20
    data = Snapshots.from_points([0, 1], [0.0, 1.0], values, volumes=[1.0, 3.0])
    found = errors_of(lambda i: values[i] + [[1e-20, 2], [0, 2]], data)
    np.testing.assert_allclose(found.l1, [2 / 22, 2])
    np.testing.assert_allclose(found.l2, [np.sqrt(2 / 70), 2])
    np.testing.assert_allclose(found.max, [1 / 4, 2])
    np.testing.assert_allclose(found.mean, [1e-20 / 4, 2])


def test_errors_that_cancel_leave_the_integral_alone():
    values = np.ones((2, 2, 2))
    data = Snapshots.from_points([0, 1], [0.0, 1.0], values, volumes=[1.0, 3.0])
    found = errors_of(lambda i: values[i] + [[3, 0], [-1, -0.2 * i]], data)
    np.testing.assert_allclose(found.drift, [0, 0.6 / 4], atol=1e-15)


@pytest.mark.parametrize(
    ("times", "points", "what"),
    [([0, 3], [0.0, 1.0], "'t' lies"), ([0, 2], [0.0, 1.5], "50% of the cells lie")],
)
def test_errors_warn_once_of_data_outside_the_fitted_range(times, points, what):
    data = Snapshots.from_points(times, points, np.ones((2, 2, 2)))
    with pytest.warns(UserWarning, match=f"{what} outside") as caught:
        warned = errors(random_model(), data)
    assert len(caught) == 1
    np.testing.assert_array_equal(model_errors(random_model(), data).l1, warned.l1)
