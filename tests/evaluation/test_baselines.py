import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator, RBFInterpolator, make_interp_spline
from scipy.stats import qmc

from lrnr_jax import Snapshots, example, read
from lrnr_jax.data.frame import Patch
from lrnr_jax.evaluation import baselines
from lrnr_jax.evaluation.baselines import between_runs, compare, in_time, pod, rival, rival_names
from lrnr_jax.model.errors import errors_of
from tests.formats.clawfiles import write_frame

T, X = np.array([0, 0.1, 0.3, 0.4, 0.7, 0.8, 0.9, 1.2, 1.3]), np.linspace(0, 1, 12) ** 2


def assert_exact(predict, withheld):
    for i in range(len(withheld)):
        np.testing.assert_allclose(predict(i), withheld.frame(i).values, atol=1e-9)


def family(table, law):
    """Runs that are linear in t and x, each with its own times and mesh."""
    runs = []
    for i, mu in enumerate(table):
        t, x = np.linspace(0, 1, 3 + i), np.linspace(0, 1, 5 + i)
        runs.append(Snapshots.from_grid(t, [x], law(*mu) * (1 + t[:, None]) * (2 - x)))
    return Snapshots.from_runs(runs, table)


@pytest.mark.parametrize("degree", [1, 3])
def test_polynomials_in_time_are_exact(degree):
    data = Snapshots.from_grid(T, [X], T[:, None] ** degree * np.sin(X) + 1)
    assert_exact(in_time(data[::2], data[1::2], degree), data[1::2])


def test_changing_amr_meshes_keep_a_linear_field(tmp_path):
    for i, t in enumerate(T):
        fine = Patch(2, (0.5 * (i % 3), 1.0), (0.25, 0.125), (4, 6))
        patches = [Patch(1, (0.0, 1.0), (0.5, 0.25), (5, 7)), fine]
        write_frame(tmp_path, i, t, patches, field=lambda p, t=t: [t * p[0] - p[1]])
    data = read(tmp_path)
    assert_exact(in_time(data[::2], data[1::2]), data[1::2])
    assert_exact(pod(data[::2], data[1::2], 2), data[1::2])


def test_a_grid_of_runs_is_multilinear():
    def law(a, b):
        return a * b + a

    train = family([(a, b) for b in (3, 1) for a in (0, 1, 4)], law)
    withheld = family([(0.5, 2), (3, 1.2)], law)
    assert_exact(between_runs(train, withheld), withheld)
    assert_exact(pod(train, withheld, 5), withheld)
    assert list(compare(train, withheld)) == ["between runs", "POD, 10 modes"]


def test_scattered_runs_match_scipy():
    table = np.array([(0, 0), (1, 0.1), (0.2, 1), (0.9, 0.8), (0.5, 0.4)])
    linear = LinearNDInterpolator(table, np.hypot(*table.T))
    withheld = family([(0.4, 0.2), (0.6, 0.7)], linear)
    assert_exact(between_runs(family(table, np.hypot), withheld), withheld)


@pytest.mark.parametrize("table", [[(0, 0), (1, 0), (0, 1)], [(0, 0), (1, 1), (2, 2)]])
def test_runs_outside_the_hull_or_on_a_line_are_affine(table):
    withheld = family([(1.5, 1.5)], np.add)
    assert_exact(between_runs(family(table, np.add), withheld), withheld)


@pytest.mark.parametrize("block", [2**24, 50])
def test_pod_matches_a_weighted_svd(monkeypatch, block):
    monkeypatch.setattr(baselines, "_BLOCK", block)
    values = 1e4 + np.random.default_rng(0).standard_normal((len(T), len(X), 2))
    data = Snapshots.from_grid(T, [X], values)
    root, predicted = np.sqrt(data.frame(0).volumes), pod(data[::2], data[1::2], 2)(0)
    for c in range(2):
        mean = values[::2, :, c].mean(axis=0)
        u, s, vt = np.linalg.svd((values[::2, :, c] - mean) * root, full_matrices=False)
        frames = mean + (u[:, :2] * s[:2]) @ vt[:2] / root
        np.testing.assert_allclose(predicted[:, c], (2 * frames[0] + frames[1]) / 3, atol=1e-8)


def test_the_table_of_the_example():
    data = example("euler1d")
    table = compare(data[::2], data[1::2])
    assert list(table) == ["linear in time", "POD, 40 modes"]
    u = np.array([data.frame(i).values for i in range(len(data))])
    expected = abs((u[:-1:2] + u[2::2]) / 2 - u[1::2]).sum((0, 1)) / abs(u[1::2]).sum((0, 1))
    np.testing.assert_allclose(table["linear in time"].l1, expected, rtol=1e-6)


def test_faulty_input():
    data, runs = Snapshots.from_grid(T, [X], np.ones((9, 12))), family([(0, 0), (1, 1)], np.add)
    for call, message in [
        (lambda: in_time(data, data, 2), "degree"),
        (lambda: in_time(runs[:3], runs[3:]), "between_runs"),
        (lambda: between_runs(data, data), "lone run"),
        (lambda: pod(data, data, 0), "modes"),
        (lambda: compare(data, runs), "the same ones in the same order"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_grid_of_runs_is_cubic_along_each_axis():
    def law(a, b):
        return a**3 * b + a

    train = family([(a, b) for b in (3, 1) for a in (0, 1, 2.5, 4)], law)
    withheld = family([(0.5, 2), (3, 1.2)], law)
    assert_exact(between_runs(train, withheld, 3), withheld)


def test_scattered_runs_follow_scipys_cubic_spline():
    table = np.array([(0, 0), (1, 0.1), (0.2, 1), (0.9, 0.8), (0.5, 0.4)])
    spline = RBFInterpolator(table, np.hypot(*table.T), kernel="cubic", degree=1)
    withheld = family([(0.4, 0.2), (0.6, 0.7)], lambda *mu: spline([mu])[0])
    assert_exact(between_runs(family(table, np.hypot), withheld, 3), withheld)


@pytest.mark.parametrize("degree", [3, 5, 7])
def test_a_spline_has_the_error_of_scipys_through_all_the_frames(degree):
    t = np.cumsum(np.random.default_rng(0).uniform(0.2, 0.3, 161))
    u = np.sin(t[:, None] + 3 * X)
    data = Snapshots.from_grid(t, [X], u)
    predict = rival(data[::2], data[1::2], f"spline of degree {degree}")
    ours = np.array([predict(i)[:, 0] for i in range(80)])
    whole = make_interp_spline(t[::2], u[::2], degree)(t[1::2])
    assert abs(ours - whole).mean() < 0.01 * abs(whole - u[1::2]).mean()


def test_the_process_wins_on_smooth_runs_whatever_the_scale_of_their_parameters():
    def runs(table):
        waves = [np.sin(2 * np.log(a) * X + b * T[:, None]) for a, b in table]
        return Snapshots.from_runs([Snapshots.from_grid(T, [X], u) for u in waves], table)

    table = qmc.Halton(2, seed=0).random(36) * [3, 2] - [2, 1]
    table[:, 0] = np.exp(table[:, 0])
    train, withheld = runs(table[:32]), runs(table[32:])
    names = rival_names(train, withheld)
    linear, cubic, process = (errors_of(rival(train, withheld, n), withheld).l1 for n in names)
    assert names[-1] == "Gaussian process" and process < 0.1 * min(linear, cubic)
