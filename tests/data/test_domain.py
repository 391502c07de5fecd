import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.data.domain import without_dry_land

X, GROUND = np.arange(5.0), np.array([-9.0, -5.0, 0.5, 3.0, 92.0])


def beach(tides, fields=("h", "eta")):
    h = np.maximum(np.array(tides)[:, None] - GROUND, 0)
    values = np.stack([h, GROUND + h], axis=-1)
    return lrnr.Snapshots.from_grid(range(len(tides)), [X], values, fields=fields)


def test_land_goes_and_cells_that_flood_stay_in_every_frame():
    with pytest.warns(lrnr.DataWarning, match="left out 2 cells of dry land.* 1 cells that wet"):
        sea = without_dry_land(beach([0, 1, 0]))
    assert [sea.frame(i).points.ravel().tolist() for i in range(3)] == [[0, 1, 2]] * 3
    assert [sea.frame(i).values[2, 0] for i in range(3)] == [0, 0.5, 0]


@pytest.mark.parametrize("data", [beach([0, 100]), beach([0, 1], fields=("a", "b"))])
def test_other_data_comes_back_as_it_is(data):
    assert without_dry_land(data) is data


def test_masked_cells_of_scattered_points_are_left_out():
    values = np.ma.masked_greater(np.array([GROUND, GROUND + 3]), 4)
    data = lrnr.Snapshots.from_points([0, 1], X, values)
    assert [len(data.frame(i).points) for i in range(2)] == [4, 3]
