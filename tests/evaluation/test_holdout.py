import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrnr_jax import Snapshots
from lrnr_jax.evaluation.holdout import split, split_last
from tests.waves import TIMES, wave


@pytest.mark.parametrize(
    ("count", "every", "expected"),
    [(7, 2, [1, 3, 5]), (14, 5, [3, 8]), (3, 5, [1]), (6, 5, [3]), (2, 5, []), (9, 0, [])],
)
def test_withheld_frames_lie_inside_the_range(count, every, expected):
    train, withheld = split(wave()[:count], every)
    assert (withheld.times.tolist() if withheld else []) == TIMES[expected].tolist()
    assert len(train) == count - len(expected)


@given(st.integers(2, 21), st.integers(2, 30))
def test_a_split_loses_no_frame_and_keeps_both_ends(count, every):
    train, withheld = split(wave()[:count], every)
    assert sorted([*train.times, *(withheld.times if withheld else [])]) == list(TIMES[:count])
    assert train.times[[0, -1]].tolist() == [0, TIMES[count - 1]]


def test_the_last_frames_of_each_run_are_withheld():
    earlier, last = split_last(Snapshots.from_runs([wave()[:9], wave()[:7]], [1, 2]), 2)
    np.testing.assert_array_equal(last.times, TIMES[[7, 8, 5, 6]])
    assert len(earlier) == 12
