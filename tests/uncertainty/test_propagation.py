"""`propagate`, against the formulas of the exact family and against SALib."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import lrnr_jax as lrnr
from lrnr_jax.core.network import Network
from lrnr_jax.model.accuracy import Accuracy, OwnError
from lrnr_jax.uncertainty import propagation
from tests.inversion.families import GAUGES, TIMES, exact, exact_model
from tests.meshes import quick
from tests.reduction.samples import random_model

INPUTS = {"a": stats.beta(2, 3, loc=1, scale=2), "b": (1.5, 2.5)}
EARLY = TIMES[:8]


def truth(members, times=TIMES, points=GAUGES):
    return np.stack([exact(*row, times, points) for row in members])


def test_statistics_of_the_maximum_match_plain_monte_carlo():
    rng = np.random.default_rng(0)
    members = np.column_stack([1 + 2 * rng.beta(2, 3, 20_000), rng.uniform(1.5, 2.5, 20_000)])
    peaks = truth(members, TIMES[:14:2]).max(axis=1)
    study = lrnr.propagate(exact_model(), INPUTS, TIMES[:14:2], GAUGES, quantity="max")
    np.testing.assert_allclose(study.mean, peaks.mean(axis=0), atol=0.01)
    np.testing.assert_allclose(study.std, peaks.std(axis=0), atol=0.01)
    np.testing.assert_allclose(study.quantile(0.3), np.quantile(peaks, 0.3, axis=0), atol=0.01)
    np.testing.assert_allclose(study.exceedance(0.45), (peaks > 0.45).mean(axis=0), atol=0.01)


def test_own_samples_give_exactly_their_statistics():
    members = np.random.default_rng(0).uniform(1, 3, (50, 2))
    values = truth(members)
    for inputs in (members, {"b": members[:, 1], "a": list(members[:, 0])}):
        study = lrnr.propagate(exact_model(), inputs, TIMES, GAUGES, "value")
        np.testing.assert_array_equal(study.members, members)
        found = study.quantile([0, 0.37, 1])
        np.testing.assert_allclose(found, np.quantile(values, [0, 0.37, 1], axis=0), atol=1e-4)
        np.testing.assert_allclose(study.exceedance([1, 0]), (values > [1, 0]).mean(axis=0))


def test_blocks_and_thinned_ranks_change_little(monkeypatch):
    def study():
        return lrnr.propagate(exact_model(), INPUTS, EARLY, [0.1, 0.2, 0.6], "value")

    whole = study()
    monkeypatch.setattr(propagation, "BLOCK_NUMBERS", 2**10)
    monkeypatch.setattr("lrnr_jax.common.arrays.BLOCK_NUMBERS", 2**10)
    small = study()
    assert small._sorted.nbytes < whole._sorted.nbytes / 7
    np.testing.assert_allclose(small.mean, whole.mean, atol=1e-6)
    np.testing.assert_allclose(small.model_error, whole.model_error, atol=1e-5)
    np.testing.assert_allclose(small.exceedance(0.2), whole.exceedance(0.2), atol=0.01)
    np.testing.assert_allclose(small.quantile(0.95), whole.quantile(0.95), atol=0.01)


def test_sobol_indices_match_salib():
    sample = pytest.importorskip("SALib.sample.sobol").sample
    analyze = pytest.importorskip("SALib.analyze.sobol").analyze

    def mixed(u):
        return (u[4, 0, 0] - 0.5) * (0.2 + u[6, 1, 1])

    problem = {"num_vars": 2, "names": ["a", "b"], "bounds": [[1, 3], [1.5, 2.5]]}
    values = np.array(
        [
            mixed(u)
            for u in truth(sample(problem, 4096, calc_second_order=False, seed=1), TIMES[8:16])
        ]
    )
    theirs = analyze(problem, values, calc_second_order=False, num_resamples=2, seed=1)
    assert (theirs["ST"] - theirs["S1"]).min() > 0.1
    study = lrnr.propagate(exact_model(), INPUTS | {"a": (1, 3)}, TIMES[8:16], GAUGES, mixed)
    np.testing.assert_allclose(list(study.sobol_first.values()), theirs["S1"], atol=0.03)
    np.testing.assert_allclose(list(study.sobol_total.values()), theirs["ST"], atol=0.03)


def test_a_fixed_or_idle_parameter_has_no_index():
    study = lrnr.propagate(exact_model(), {"a": 2, "b": (1, 3)}, EARLY, GAUGES)
    assert not study.sobol_total["a"].any() and not study.sobol_total["b"][:, 0].any()
    np.testing.assert_allclose(study.sobol_first["b"][:, 1], 1, atol=0.03)


def test_arrival_times_and_members_that_never_arrive():
    # With the sign of its wave reversed, p rises through 1 at t = 2x + 0.3 (a - 2).
    network = exact_model().network
    head = np.asarray(network.dense()[0][0]) * np.float32([1, 1, 1, 1, 1, 1, -1, 1])
    rising = Network.build(network.factors, network.activations, [(head, "linear")])
    model = replace(exact_model(), network=rising)
    times = np.linspace(0, 1.4, 200)
    study = lrnr.propagate(model, {"a": (1, 3), "b": 2}, times, GAUGES, "arrival", threshold=1)
    np.testing.assert_allclose(study.mean[:, 0], [0.6, 1.25], atol=2e-3)
    np.testing.assert_allclose(study.quantile(0.75)[:, 0], [0.75, np.inf], atol=2e-3)
    np.testing.assert_allclose(study.exceedance(1.4)[:, 0], [0, 0.5], atol=2e-3)
    assert np.isnan(study.mean[:, 1]).all()
    np.testing.assert_allclose(study.sobol_total["a"][:, 0], 1, atol=0.03)
    # By default it is the start of any change, which comes a little earlier.
    usual = lrnr.propagate(exact_model(), {"a": (1, 3), "b": 2}, times, GAUGES, "arrival")
    assert 0.5 < usual.mean[0, 0] < 0.6


def test_the_two_errors_are_stated_apart():
    own = OwnError(shift=0.0, scatter=(0.02, 0.0), allowance=(0.0, 0.0), withheld=True)
    model = replace(exact_model(), accuracy=Accuracy((), (), own))
    members = np.random.default_rng(0).uniform(1, 3, (1024, 2))
    study = lrnr.propagate(model, members, EARLY, GAUGES, "value")
    np.testing.assert_allclose(study.model_error.max(axis=(0, 1)), [0.04, 0], rtol=0.3)
    ratio = study.sampling_error[..., 1] / (study.std[..., 1] / np.sqrt(1024))
    assert 0.7 < ratio.mean() < 1.3


def test_points_keep_their_shape_and_those_outside_get_nan():
    points = np.array([[0.3, 0.7], [5.0, 0.5]])[..., None]
    with pytest.warns(UserWarning, match="1 of 4 points lie outside"):
        study = lrnr.propagate(exact_model(), INPUTS, EARLY, points, members=8)
    for values in (study.mean, study.quantile(0.5), study.exceedance(0), study.sobol_first["a"]):
        assert np.isnan(values[..., 0]).tolist() == [[False, False], [True, False]]


def test_it_warns_of_members_outside_the_runs_and_of_correlation():
    with pytest.warns(UserWarning, match=r"25% of the members lie outside .* a \(1 to 3\)"):
        lrnr.propagate(exact_model(), {"a": (1.5, 3.5), "b": 2}, EARLY, GAUGES)
    line = np.linspace(1, 3, 64)
    study = lrnr.propagate(exact_model(), {"a": line, "b": line}, EARLY, GAUGES)
    with pytest.warns(UserWarning, match="correlated"):
        assert study.sobol_first.keys() == {"a", "b"}


def test_faulty_arguments_are_named():
    for inputs, options, words in [
        ({"a": 2}, {}, "but the model takes"),
        (INPUTS | {"a": (3, 1)}, {}, "lower end first"),
        (INPUTS | {"a": stats.norm(2, -1)}, {}, "gives no finite values"),
        (INPUTS | {"a": "wide"}, {}, "real numbers"),
        ({"a": [1, 2, 3], "b": [1, 2, 3, 2]}, {}, "lengths"),
        (np.ones((5, 3)), {}, "a column for each"),
        (np.ones((5, 2)), {"members": 9}, "has 5 samples"),
        (INPUTS, {"members": 0}, "members` must"),
        (INPUTS, {"quantity": "peak"}, "quantity is"),
        (INPUTS, {"threshold": 1}, "only for arrival"),
        (INPUTS, {"quantity": "arrival", "threshold": [1, 2, 3]}, "one for each"),
    ]:
        with pytest.raises(ValueError, match=words):
            lrnr.propagate(exact_model(), inputs, EARLY, GAUGES, **options)
    with pytest.raises(ValueError, match="of one run"):
        lrnr.propagate(random_model(), {}, EARLY, GAUGES)


@pytest.mark.slow
def test_a_steady_family_on_log_scales():
    x = np.linspace(0, 1, 32)

    def truth(rate, points=x):
        return rate * np.exp(-8 * points * (1 + 0.1 * np.log10(rate)))

    def family(rates):
        runs = [lrnr.Snapshots.from_grid(None, [x], truth(rate), fields=["c"]) for rate in rates]
        return lrnr.Snapshots.from_runs(runs, rates, names=["rate"])

    train, withheld = family(np.geomspace(0.01, 100, 9)), family([0.02, 0.2, 0.6, 5, 50])
    model = lrnr.fit(train, quick(log=("c", "rate"), steps=600), validation=withheld).model

    lower, upper = (end[0, :, 0] for end in model.band(None, x, parameters=[2]))
    assert ((lower < truth(2)) & (truth(2) < upper)).mean() > 0.8
    assert lower.min() > 0 and (upper / lower).max() < 1.5
    study = lrnr.propagate(model, {"rate": stats.loguniform(0.01, 100)}, None, x, "value")
    np.testing.assert_allclose(study.quantile(0.75)[0, :, 0], truth(10), rtol=0.1)
    more = lrnr.suggest_runs(model, train, 8)
    assert (more < 1).sum() >= 2 and (more > 1).sum() >= 2

    gauges = x[[2, 12, 29]]
    readings = truth(0.05, gauges)[None]
    noise = 0.02 * readings[..., None]
    found = lrnr.estimate(model, None, readings, gauges=gauges, noise=noise)
    assert found.interval[0, 0] < 0.05 < found.interval[0, 1] < 0.06
    assert found.deviation[0] == pytest.approx(np.ptp(found.interval) / 4, rel=0.01)
    readings[0, 1] = 0
    with pytest.warns(UserWarning, match="1 readings of a field on a log scale are not positive"):
        field = lrnr.reconstruct(model, gauges, None, readings, noise=noise)
    np.testing.assert_allclose(field.predict(None, x)[0, :, 0], truth(0.05), rtol=0.15)
    lower, upper = (end[0, :, 0] for end in field.band(None, x))
    assert ((lower < truth(0.05)) & (truth(0.05) < upper)).mean() > 0.8
