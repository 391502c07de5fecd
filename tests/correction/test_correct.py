import tracemalloc
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, make_interp_spline

import lrnr_jax as lrnr
from lrnr_jax.common.arrays import on_all_cores
from lrnr_jax.core.factors import Layer
from lrnr_jax.core.network import Network
from lrnr_jax.correction import residuals
from lrnr_jax.correction.correct import Corrector, _cross_validated, with_all_frames
from lrnr_jax.correction.in_time import Method, differences, spline_through
from lrnr_jax.evaluation.baselines import PROCESS, in_time, rival
from lrnr_jax.model import blocks, flow
from lrnr_jax.model.errors import errors_of
from lrnr_jax.model.flow import Flow
from lrnr_jax.model.model import predict_frame
from lrnr_jax.training.setup import new_setup
from tests import waves
from tests.exporting.compiled import by_c, by_jax, by_onnx
from tests.meshes import TIMES, quick, sea

X = np.linspace(0, 1, 64)


def line(exact, frames):
    """The even frames of a solution to train on, and the odd ones."""
    times = np.linspace(0, 1, 2 * frames - 1)
    data = lrnr.Snapshots.from_grid(times, [X], exact(times[:, None]))
    return data[::2], data[1::2]


def standing(t):
    return sum(np.sin(k * np.pi * X) * np.cos(1.3 * k * np.pi * t + k) / k for k in range(1, 5))


def untrained(data):
    """A model whose network misses everything, so that all is left to the correction."""
    return new_setup(data, quick()).model


def l1(model, data):
    return lrnr.errors(model, data).l1


def worst_fraction_of_range(model, data):
    frames = [data.frame(i) for i in range(len(data))]
    ranges = np.ptp(np.concatenate([frame.values for frame in frames]), axis=0)
    family = [{"parameters": mu} if len(mu) else {} for mu in data.parameters]
    gaps = [
        abs(np.asarray(model.predict(t, frame.points, **mu))[0] - frame.values).max(axis=0)
        for t, frame, mu in zip(data.times, frames, family, strict=True)
    ]
    return (np.max(gaps, axis=0) / ranges).max()


@pytest.fixture(scope="module")
def corrected():
    data = sea("amr", surface=True)
    return lrnr.correct(untrained(data), data, tol=1e-3)


@pytest.mark.parametrize("frames", [5, 8, 16])
def test_a_network_that_strays_between_frames_gives_way_to_them(frames):
    train, withheld = line(lambda t: standing(t * frames / 16), frames)
    model = lrnr.fit(train, quick(time_scale=40.0, smoothness=0.0)).model
    cubic = errors_of(in_time(train, withheld, 3), withheld).l1
    assert l1(model, withheld) > 3 * cubic
    assert l1(lrnr.correct(model, train), withheld) < 1.1 * cubic


@pytest.mark.parametrize("frames", [6, 16])
def test_a_network_that_carries_a_thin_front_is_kept(frames):
    train, withheld = line(lambda t: np.tanh((X - 0.2 - 0.6 * t) / 0.01), frames)
    model = lrnr.fit(train, quick(steps=1200, smoothness=0.0)).model
    assert l1(model, withheld) < 0.3 * errors_of(in_time(train, withheld, 3), withheld).l1
    assert l1(lrnr.correct(model, train), withheld) < 1.05 * l1(model, withheld)


def test_together_they_beat_both_the_network_and_interpolation():
    texture = 0.1 * np.random.default_rng(0).normal(size=len(X))
    train, withheld = line(
        lambda t: np.tanh((X - 0.2 - 0.6 * t) / 0.01) + texture * np.cos(3 * t), 16
    )
    model = lrnr.fit(train, quick(steps=1200, smoothness=0.0)).model
    cubic = errors_of(in_time(train, withheld, 3), withheld).l1
    assert l1(lrnr.correct(model, train), withheld) < 0.6 * min(cubic, l1(model, withheld))


@pytest.mark.parametrize("kind", ["grid", "scattered", "amr"])
def test_tol_holds_on_every_training_cell(kind):
    data = sea(kind, surface=True).select(["eta"])
    model = lrnr.correct(untrained(data), data, tol=1e-4)
    assert worst_fraction_of_range(model, data) <= 1e-4


@settings(max_examples=8)
@given(st.integers(0, 2**16), st.integers(2, 9), st.sampled_from([1e-1, 1e-3, 1e-5]))
def test_tol_holds_for_noise_at_uneven_times(seed, frames, tol):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.01, 1, frames))
    data = lrnr.Snapshots.from_grid(times, [X], rng.normal(size=(frames, len(X))))
    assert worst_fraction_of_range(lrnr.correct(untrained(data), data, tol=tol), data) <= tol


def test_a_family_keeps_tol_on_its_runs_and_gains_what_they_share():
    texture = np.random.default_rng(0).normal(size=len(X))

    def run(mu):
        values = texture * np.cos(3 * TIMES[:, None]) + 0.05 * mu * X
        return lrnr.Snapshots.from_grid(TIMES, [X], values)

    family = lrnr.Snapshots.from_runs([run(mu) for mu in range(4)], range(4))
    between = lrnr.Snapshots.from_runs([run(1.5)], [1.5])
    model = untrained(family)
    corrected = lrnr.correct(model, family, tol=1e-3)
    assert worst_fraction_of_range(corrected, family) <= 1e-3
    assert l1(corrected, between) < 0.1 * l1(model, between)


def test_a_family_whose_runs_share_little_is_left_alone():
    rng = np.random.default_rng(0)
    family = lrnr.Snapshots.from_runs([line(standing, 9)[0]] * 8, range(8))
    model = untrained(family)
    shared = 0.3 * rng.normal(size=len(X))
    runs = []
    for mu in range(8):
        exact = np.asarray(model.predict(TIMES, X, parameters=mu))[..., 0]
        noisy = exact + 0.01 * (shared + rng.normal(size=exact.shape))
        runs.append(lrnr.Snapshots.from_grid(TIMES, [X], noisy))
    assert not lrnr.correct(model, lrnr.Snapshots.from_runs(runs, range(8))).is_corrected


def test_a_tolerance_that_cannot_be_kept_is_refused():
    points = list(np.random.default_rng(0).random((6, 100, 2)))
    data = lrnr.Snapshots.from_points(range(6), points, [np.sin(9 * x[:, 0]) for x in points])
    with pytest.raises(ValueError, match="cannot be met, because the points move"):
        lrnr.correct(untrained(data), data, tol=1e-4)


def travelling(d):
    """A network that is exactly a ramp, and data in which a fine ripple travels with it."""
    axes = [np.linspace(0, 1, n) for n in (48, 24, 12)[:d]]
    times, x = np.linspace(0, 1, 17), np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    shifted = x[None, ..., 0] - 0.7 * times.reshape(-1, *[1] * d)
    data = lrnr.Snapshots.from_grid(times, axes, shifted + 0.02 * np.sin(30 * shifted))
    first = np.zeros((1, d), np.float32)
    first[0, 0] = 1
    layer = Layer(jnp.ones((1, 1)), jnp.asarray(first.T), jnp.ones((1, 1)))
    # In scaled units, x - 0.7 t is 0.5 x - 0.35 t + 0.15.
    theta = np.float32([[0, -0.35], [0.5, 0.15]])
    network = Network.build((layer,), (), [(theta, "linear")])
    return lrnr.Model.from_network(network, time_range=(0, 1), domain=(0, 1)), data


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_ripple_that_the_network_missed_travels_with_the_flow(d):
    model, data = travelling(d)
    train, withheld = data[::2], data[1::2]
    corrected = lrnr.correct(model, train)
    assert [type(term) for term in corrected.terms.correction.terms] == [Flow]
    splines = [errors_of(in_time(train, withheld, degree), withheld).l1 for degree in (1, 3)]
    assert l1(corrected, withheld) < 0.25 * min(*splines, l1(model, withheld))


def test_the_flow_is_the_same_in_blocks_on_the_host_and_under_jit(monkeypatch):
    model, data = travelling(2)
    model = lrnr.correct(model, data[::2])
    times, points = np.array([0.11, 0.43]), np.random.default_rng(0).random((37, 2))
    whole = np.stack([predict_frame(model, t, points) for t in times])
    monkeypatch.setattr(flow, "_PAIRS_PER_BLOCK", 16)
    np.testing.assert_allclose(predict_frame(model, times[0], points), whole[0], atol=1e-12)
    np.testing.assert_allclose(jax.jit(model.predict)(times, points), whole, atol=1e-5)


def test_fields_with_different_methods_get_the_errors_that_were_scored():
    model, ramp = travelling(1)
    layer = model.network.factors[0]
    both = replace(layer, U=jnp.ones((2, 1)), B=jnp.ones((2, 1)))
    model = lrnr.Model.from_network(
        model.network.rebuilt(factors=(both,)), time_range=(0, 1), domain=(0, 1)
    )
    x = ramp.frame(0).points[:, 0]
    shifted = x - 0.7 * ramp.times[:, None]
    values = np.stack(
        [shifted + 0.02 * np.sin(30 * shifted), np.sin(9 * x + ramp.times[:, None])], -1
    )
    data = lrnr.Snapshots.from_grid(ramp.times, [x], values)
    corrected = lrnr.correct(model, data[::2], validation=data[1::2])
    found = lrnr.errors(corrected, data[1::2]).mean
    np.testing.assert_allclose(found, corrected.terms.correction.expected, rtol=0.1, atol=1e-7)


@pytest.fixture(scope="module", params=["flow", "process"])
def exportable(request):
    """A corrected model, with times, parameters and points, and what JAX gives there."""
    times, points = np.array([0.11, 0.43, 0.97]), np.random.default_rng(0).uniform(0.2, 0.8, (4, 2))
    if request.param == "flow":
        model, data = travelling(2)
        model, parameters = lrnr.correct(model, data[::2]), np.zeros((3, 0))
    else:
        family = smooth_family(np.random.default_rng(0).random((12, 2)))
        model, parameters, points = (
            lrnr.correct(untrained(family), family),
            points[:3],
            points[:, :1],
        )
    points = points.copy()
    return model, times, parameters, points, by_jax(model, times, parameters, points)


@pytest.mark.parametrize("exported", [by_c, by_onnx])
@pytest.mark.parametrize("at_gauges", [False, True])
def test_the_flow_and_the_process_are_exported(exportable, exported, at_gauges, tmp_path):
    model, times, parameters, points, truth = exportable
    lrnr.save(model, tmp_path / "model")
    given = {"points": None, "gauges": points} if at_gauges else {"points": points}
    found = exported(lrnr.load(tmp_path / "model"), tmp_path, times, parameters, **given)
    for ours, theirs, tol in zip(found, truth, (2e-4, 5e-3, 5e-3), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=tol * abs(theirs).max(initial=0))


def smooth_family(design, times=lambda _: TIMES):
    runs = []
    for i, (a, b) in enumerate(design):
        t = times(i)[:, None]
        runs.append(lrnr.Snapshots.from_grid(t[:, 0], [X], np.sin(4 * X - (1 + a) * t + b)))
    return lrnr.Snapshots.from_runs(runs, design)


@pytest.mark.parametrize("in_step", [True, False])
def test_a_smooth_family_is_interpolated_over_a_scattered_design(in_step):
    rng = np.random.default_rng(0)
    design = np.vstack([[[0, 0], [1, 1], [0, 1], [1, 0]], rng.random((16, 2))])
    family = smooth_family(design, lambda i: np.linspace(0, 1, 17 if in_step else 13 + i % 5))
    corrected = lrnr.correct(untrained(family), family)
    assert l1(corrected, smooth_family(rng.uniform(0.1, 0.9, (3, 2)))) < 1e-3


def test_in_float32_a_smooth_family_is_as_accurate_as_the_process_in_float64():
    rng = np.random.default_rng(0)
    family = smooth_family(np.vstack([[[0, 0], [1, 1], [0, 1], [1, 0]], rng.random((16, 2))]))
    unseen = smooth_family(rng.uniform(0.1, 0.9, (4, 2)))
    corrected = lrnr.correct(untrained(family), family)
    found = corrected.predict(unseen.times, X, parameters=unseen.parameters)
    assert found.dtype == np.float32
    process = errors_of(rival(family, unseen, PROCESS), unseen).l1
    assert errors_of(np.asarray(found).__getitem__, unseen).l1 < 1.1 * process


@pytest.mark.parametrize("tol", [None, 0.01])
def test_adding_a_short_run_leaves_the_accuracy_true(tol):
    design = np.column_stack([np.linspace(0, 1, 7), np.zeros(7)])
    family = smooth_family(design, lambda i: TIMES[:8] if i == 3 else TIMES)
    short = family.parameters[:, 0] == 0.5
    train = family[~short]
    corrected = lrnr.correct(untrained(train), train, validation=family[short])
    assert corrected.terms.correction.weight < 1
    whole = with_all_frames(corrected, family, tol=tol)
    assert l1(whole, smooth_family(design[3:4])) < 20 * whole.accuracy.l1[0]


def test_a_constant_field_does_not_narrow_a_familys_allowance():
    design = np.linspace(1, 2, 5)[:, None]
    values = [np.stack(np.broadcast_arrays(mu * standing(TIMES[:, None]), 2), -1) for mu in design]
    runs = [lrnr.Snapshots.from_grid(TIMES, [X], run) for run in values]
    family = lrnr.Snapshots.from_runs(runs, design)
    model = lrnr.calibrate(untrained(family), family)
    before, after = model.accuracy, lrnr.correct(model, family).accuracy
    gain = after.l1[0] / before.l1[0]
    assert gain < 0.01
    assert after.own_error.allowance[0] == pytest.approx(gain * before.own_error.allowance[0])


@pytest.mark.parametrize("x64", [False, True])
def test_threads_work_in_the_callers_precision(x64):
    with jax.enable_x64(x64):
        types = on_all_cores(lambda _: jnp.result_type(float), [0, 1])
    assert types == [np.float64 if x64 else np.float32] * 2


def test_smooth_data_gets_the_best_spline_and_then_the_withheld_frames():
    times = np.linspace(0, 1, 41)
    values = standing(times[:, None])
    data, kept = lrnr.Snapshots.from_grid(times, [X], values), np.arange(41) % 5 != 2
    corrected = lrnr.correct(untrained(data), data[kept], validation=data[~kept])
    assert Method(*corrected.terms.correction.methods[0])[:2] == (0, 7)
    spline = make_interp_spline(times[kept], values[kept], 7)(times[~kept])
    best = abs(spline - values[~kept]).sum() / abs(values[~kept]).sum()
    assert l1(corrected, data[~kept]) == pytest.approx(best, rel=0.1)
    assert corrected.accuracy.l1[0] >= l1(corrected, data[~kept])[0] * (1 - 1e-9)
    assert l1(with_all_frames(corrected, data), data[~kept]) < 0.3 * best


def test_frames_from_part_of_the_fitted_times_never_replace_the_network():
    train, _ = line(standing, 16)
    corrected = lrnr.correct(untrained(train), train[:9])
    assert corrected.terms.correction.weight.tolist() == [1]


def test_a_violent_start_makes_no_field_worse():
    times = np.linspace(0, 1, 11)[:, None]
    blast = 1 + 50 * np.exp(-60 * times - (20 * (X - 0.5)) ** 2) + 0.1 * np.sin(6 * X - times)
    data = lrnr.Snapshots.from_grid(times[:, 0], [X], blast)
    train, withheld = data[[0, 1, 3, 4, 5, 6, 8, 9, 10]], data[[2, 7]]
    model = lrnr.fit(train, quick()).model
    corrected = lrnr.correct(model, train, validation=withheld)
    assert l1(corrected, withheld) <= 1.02 * l1(model, withheld)


def test_an_accuracy_never_outlives_the_function_that_it_measured():
    train, withheld = line(standing, 16)
    model = lrnr.calibrate(untrained(train), withheld)
    assert lrnr.correct(model, train).accuracy is None
    corrected = lrnr.correct(model, train, validation=withheld)
    assert corrected.accuracy.l1 == pytest.approx(l1(corrected, withheld), rel=0.5)
    assert corrected.uncorrected.accuracy is None
    small = lrnr.truncate(model, train, tol=0.3)
    assert small.ranks != model.ranks and small.accuracy is None


def test_every_way_to_evaluate_agrees(corrected):
    times, points = np.array([0.11, 0.5, 0.83]), np.random.default_rng(0).random((3, 2))
    values = corrected.predict(times, points)
    s = corrected.coefficients(times)
    np.testing.assert_array_equal(corrected.evaluate(s, points), values)
    traced = jax.jit(lambda model, t, x: model.predict(t, x))(corrected, times, points)
    pairs = corrected.predict_at(times, points)
    for other, own in ((traced, values), (pairs, np.einsum("iic->ic", values))):
        np.testing.assert_allclose(other[..., 0], own[..., 0], rtol=1e-5)
        np.testing.assert_allclose(other[..., 1], own[..., 1], atol=1e-5)
    alone = corrected.uncorrected
    own = s[:, : alone.network.gains.size]
    np.testing.assert_array_equal(corrected.evaluate(own, points), alone.predict(times, points))


def test_the_time_derivative_is_the_solutions():
    train, _ = line(standing, 31)
    model = lrnr.correct(untrained(train), train)
    for t in (0.0, 0.41, 0.5):
        rate = jax.jacfwd(lambda t: model.predict(t, X)[0, :, 0])(jnp.float32(t))
        np.testing.assert_allclose(rate, (standing(t + 1e-6) - standing(t)) / 1e-6, atol=0.1)


def test_it_survives_saving(corrected, tmp_path):
    lrnr.save(corrected, tmp_path / "model")
    again = lrnr.load(tmp_path / "model")
    assert jax.tree.structure(again) == jax.tree.structure(corrected)
    assert again.nbytes == corrected.nbytes > corrected.uncorrected.nbytes
    np.testing.assert_array_equal(
        again.predict(0.3, [0.4, 0.5]), corrected.predict(0.3, [0.4, 0.5])
    )


def test_nothing_is_added_where_nothing_gains():
    model = untrained(waves.wave())
    exact = np.asarray(model.predict(waves.TIMES, waves.X), float)
    noisy = exact + 1e-3 * (-1.0) ** np.arange(len(exact))[:, None, None]
    model = replace(model, units=replace(model.units, nonnegative=()))
    assert not lrnr.correct(model, waves.wave(values=noisy)).is_corrected


def test_lazy_data_is_never_held_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(residuals, "_MOST_BYTES", 0)
    monkeypatch.setattr(residuals, "_BLOCK_NUMBERS", 2**14)
    monkeypatch.setattr(residuals, "_SAMPLE_NODES", 64)
    times, x = np.linspace(0, 1, 200), np.linspace(0, 1, 8192)
    values = np.memmap(tmp_path / "values", float, "w+", shape=(len(times), len(x)))
    values[:] = np.sin(6 * (x - times[:, None]))
    data = lrnr.Snapshots.from_grid(times, [x], values)
    model = untrained(data)
    lrnr.correct(model, data[:4])
    tracemalloc.start()
    corrected = lrnr.correct(model, data, max_megabytes=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 3
    assert l1(corrected, data[::50]) < 1e-6


def test_the_stored_spline_is_scipys():
    rng = np.random.default_rng(0)
    times, values = np.sort(rng.uniform(-1, 1, 9)), rng.normal(size=(9, 2))
    at = rng.uniform(times[0], times[-1], 30)
    expected = CubicSpline(times, values)(at)
    np.testing.assert_allclose(spline_through(times, values, 3)(at[:, None]), expected, atol=1e-3)


def test_differences_ignore_polynomials_and_keep_noise():
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1, 12))
    matrix = differences(times, 4).toarray()
    np.testing.assert_allclose(matrix @ np.vander(times, 4), 0, atol=1e-9)
    np.testing.assert_allclose((matrix**2).sum(axis=1), 1)


@pytest.mark.parametrize("options", [{"tol": 0}, {"tol": "small"}, {"max_megabytes": -1}])
def test_faulty_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        lrnr.correct(untrained(waves.wave()), waves.wave(), **options)


def test_added_frames_join_a_flow_and_can_leave_it_again():
    model, data = travelling(2)
    numbers = np.arange(len(data))
    train, withheld = data[(numbers % 2 == 0) & (numbers != 8)], data[[8]]
    scored = lrnr.correct(model, train, validation=data[1::2])
    whole = with_all_frames(scored, data[::2])
    assert [type(term) for term in whole.terms.correction.terms] == [Flow]
    assert l1(whole, withheld) < 0.5 * l1(scored, withheld)
    assert l1(whole, data[1::2]) < 1.5 * l1(lrnr.correct(model, data[::2]), data[1::2])
    assert with_all_frames(whole, train).terms == scored.terms


def test_many_points_are_shared_among_cores_with_the_same_result(monkeypatch):
    model, data = travelling(2)
    model = lrnr.correct(model, data[::2])
    points = np.random.default_rng(0).random((203, 2))
    whole = model.predict([0.2, 0.7], points)
    monkeypatch.setattr(blocks, "_POINTS_PER_CORE", 16)
    np.testing.assert_allclose(model.predict([0.2, 0.7], points), whole, atol=1e-6)
    np.testing.assert_allclose(
        jax.jit(lambda t: model.predict(t, points))(0.7), whole[1:], atol=1e-6
    )


@pytest.mark.parametrize("on_disk", [False, True])
def test_the_first_build_lends_its_frames_and_changes_nothing(on_disk, monkeypatch):
    monkeypatch.setattr(residuals, "_MOST_BYTES", 0 if on_disk else 2**26)
    model, data = travelling(2)
    builder = Corrector(model, data[::2])
    scored = builder.best(data[1::2], None)
    afresh = with_all_frames(scored, data)
    evaluated, network = [], residuals.Residuals.network

    def counted(self, inputs, x):
        evaluated.append(inputs)
        return network(self, inputs, x)

    monkeypatch.setattr(residuals.Residuals, "network", counted)
    assert with_all_frames(scored, data, builder=builder).terms == afresh.terms
    assert len(evaluated) == len(data[1::2])


def test_a_network_that_strays_in_one_gap_gives_way_to_linear_interpolation():
    alone, linear = np.full((2, 8, 1), [[[0.36]], [[0.43]]])
    alone[4] = 1.6
    kept, _ = _cross_validated({Method(): alone, Method(0.0, 1): linear})
    assert min(kept, key=lambda method: kept[method].sum()) == Method(0.0, 1)
