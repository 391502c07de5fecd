import numpy as np
import pytest

from lrnr_jax import Metadata, Snapshots

T, X, Y = np.arange(3.0), np.array([0.0, 1, 3, 4]), np.array([5.0, 3])
U = np.ones((3, 4))


def test_grid_keeps_axes_apart_and_weights_uneven_cells():
    data = Snapshots.from_grid(T, [X, Y], T[:, None, None] + X[:, None] + 10 * Y)
    points, values, volumes = data.frame(2)
    np.testing.assert_array_equal(values[:, 0], 2 + points[:, 0] + 10 * points[:, 1])
    np.testing.assert_array_equal(volumes.reshape(4, 2), np.outer([1, 1.5, 1.5, 1], [2, 2]))


def test_points_may_differ_by_frame():
    points = [np.zeros((n, 2)) for n in (2, 5, 3)]
    data = Snapshots.from_points(T, points, [np.full(len(p), 7) for p in points])
    assert [data.frame(i).values.shape for i in range(3)] == [(2, 1), (5, 1), (3, 1)]
    assert data.frame(1).volumes.sum() == pytest.approx(1)


def test_slices_selections_and_masks():
    values = np.arange(24.0).reshape(3, 4, 2)
    data = Snapshots.from_grid(T, [X], values, fields=["a", "b"])
    part = data[::2].select(["b"]).where(lambda points, _: points[:, 0] > 0.5)
    assert (part.times.tolist(), part.fields) == ([0, 2], ("b",))
    np.testing.assert_array_equal(part.frame(1).values[:, 0], values[2, 1:, 1])


def test_later_changes_to_the_callers_array_do_not_reach_the_data():
    values = U.copy()
    data = Snapshots.from_grid(T, [X], values)
    values[:] = np.nan
    assert (data.frame(0).values == 1).all()


def test_a_family_holds_runs_of_different_times_and_meshes():
    runs = [Snapshots.from_grid(T, [X], U), Snapshots.from_grid([0, 5], [Y], np.ones((2, 2)))]
    family = Snapshots.from_runs(runs, [1.0, 2.0], names=["speed"])
    second = family[family.runs()[1]]
    assert (second.times.tolist(), second.parameters.tolist()) == ([0, 5], [[2], [2]])
    with pytest.raises(ValueError, match="same parameters"):
        Snapshots.from_runs(runs, [1.0, 1.0])
    with pytest.raises(ValueError, match=r"shape \(2, k\)"):
        Snapshots.from_runs(runs, [1.0, 2.0, 3.0])


@pytest.mark.parametrize(("bad", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_a_bad_value_is_named_by_frame_and_field(bad, word):
    values = np.ones((3, 4, 2))
    values[1, 2, 1] = bad
    with pytest.raises(ValueError, match=f"frame 1 .*'energy'.*{word}"):
        Snapshots.from_grid(T, [X], values, fields=["mass", "energy"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((T, [X], U.T), r"\(4, 3\).*\(3, 4\)"),
        (([0, 1, 1], [X], U), "repeat the time 1"),
        (([0, 2, 1], [X], U), "must increase"),
        (([0, 1, np.nan], [X], U), r"times\[2\]"),
        ((T, X, U), "one vector an axis"),
        ((T, [[0, 1, 1, 2]], U), "rise or fall"),
        ((T, [X], U * 1j), "complex"),
        ((T, [X], U.astype(str)), "real numbers"),
    ],
)
def test_bad_grids_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Snapshots.from_grid(*arguments)


def test_mismatched_points_are_refused():
    with pytest.raises(ValueError, match=r"frame 0.*\(5, 1\)"):
        Snapshots.from_points(T, np.zeros((5, 1)), U)


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("minutes", "milliseconds", False),
        ("ms", "min", False),
        ("months since 2000-01-01", "minutes since 2000-01-01", False),
        ("us", "s", False),
        ("h", "Hours since 2001-01-01", True),
        ("secs", "second", True),
        ("ms", "millisecond", True),
    ],
)
def test_runs_join_only_if_they_count_time_in_one_unit(one, other, same):
    runs = [Snapshots.from_grid(T, [X], U, metadata=Metadata((), unit)) for unit in (one, other)]
    if same:
        assert len(Snapshots.from_runs(runs, [1, 2])) == 2 * len(T)
    else:
        with pytest.raises(ValueError, match="counts time in"):
            Snapshots.from_runs(runs, [1, 2])


def test_runs_whose_units_differ_get_a_notice():
    runs = [
        Snapshots.from_grid(T, [X], U, fields=["h"], metadata=Metadata(units={"h": unit}))
        for unit in ("m", "m", "cm")
    ]
    with pytest.warns(UserWarning, match=r"runs\[2\]: h is in cm, but in m in runs\[0\]"):
        Snapshots.from_runs(runs, [1, 2, 3])
