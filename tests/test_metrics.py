import numpy as np

from lrnr_jax import Snapshots
from lrnr_jax.metrics import errors_of


def test_errors_are_relative_and_weighted_by_volume():
    values = np.array([[[1, 0], [-2, 0]], [[3, 0], [4, 0]]]) * 1e-20
    data = Snapshots.from_points([0, 1], [0.0, 1.0], values, volumes=[1.0, 3.0])
    found = errors_of(lambda i: values[i] + [[1e-20, 2], [0, 2]], data)
    np.testing.assert_allclose(found.l1, [2 / 22, 2])
    np.testing.assert_allclose(found.l2, [np.sqrt(2 / 70), 2])
    np.testing.assert_allclose(found.max, [1 / 4, 2])
