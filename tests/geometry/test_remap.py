import numpy as np
import pytest

from lrnr_jax import read
from lrnr_jax.data.frame import Frame, Patch
from lrnr_jax.geometry.remap import Remap
from tests.formats.clawfiles import write_frame


def meshes(folder, d, field):
    """A frame with three levels, one with two elsewhere, and one with the coarsest alone."""
    base = Patch(1, (0.0,) * d, (1.0,) * d, (4,) * d)
    middle, other = (Patch(2, (low,) * d, (0.5,) * d, (4,) * d) for low in (0.0, 1.0))
    finest = Patch(3, (0.5,) * d, (0.125,) * d, (4,) * d)
    for i, patches in enumerate([[base, middle, finest], [base, other], [base]]):
        write_frame(folder, i, i, patches, field=field)
    return read(folder)


def moved(data, i, j):
    return Remap(data.frame(i), data.patches(i)).onto(data.frame(j), data.patches(j))


@pytest.mark.parametrize("d", [1, 2, 3])
def test_multilinear_fields_move_exactly(tmp_path, d):
    data = meshes(tmp_path, d, lambda p: [np.prod(1 + p), p[0]])
    for i, j in np.ndindex(3, 3):
        found, (points, values, _) = moved(data, i, j), data.frame(j)
        np.testing.assert_allclose(found[:, 1], values[:, 1], rtol=1e-12)
        # Beyond the last centres along two axes at once, a product's mixed term is left out.
        inner = (abs(points - 2) > 1.5).sum(axis=1) < 2
        np.testing.assert_allclose(found[inner, 0], values[inner, 0], rtol=1e-12)


def test_coarsening_conserves(tmp_path):
    data = meshes(tmp_path, 2, lambda p: [np.exp(p[0] * p[1])])
    total = data.frame(0).volumes @ data.frame(0).values
    np.testing.assert_allclose(data.frame(2).volumes @ moved(data, 0, 2), total, rtol=1e-12)


def test_masked_cells_are_filled_from_their_neighbours(tmp_path):
    data = meshes(tmp_path, 2, lambda p: [p[0]])
    wet = data.where(lambda x, _: x[:, 0] < 3)
    values = Remap(wet.frame(2), wet.patches(2)).onto(data.frame(1), data.patches(1))
    np.testing.assert_allclose(values, data.frame(1).values, atol=1.0001)


def test_scattered_points_take_a_local_plane():
    draw = np.random.default_rng(0).random
    x, y, slope = draw((2000, 2)), 0.1 + 0.8 * draw((100, 2)), np.array([[1.0], [-2.0]])
    error = abs(Remap(Frame(x, x @ slope, x[:, 0])).onto(Frame(y, y, y[:, 0])) - y @ slope)
    assert np.median(error) < 1e-7
    assert error.max() < 0.03
