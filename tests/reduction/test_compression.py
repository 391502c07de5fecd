import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lrnr_jax as lrnr
from lrnr_jax.data.metadata import UNIX_SECONDS, Metadata
from lrnr_jax.reduction.compression import rank_study
from lrnr_jax.reduction.probes import _checked_runs
from tests.reduction.samples import GAUGES, distance, in_numpy, random_model

TIMES = np.random.default_rng(0).uniform(0, 2, 200)


@pytest.fixture(scope="module")
def fast():
    return lrnr.compress(random_model(), GAUGES, tol=1e-4)


def test_tolerance_holds_at_new_times(fast):
    model = random_model()
    assert max(fast.widths) < 20
    assert fast.gauges.tolist() == GAUGES
    assert distance(fast.predict(TIMES), model.predict(TIMES, GAUGES)) < 1e-4
    assert distance(fast.evaluate(model.coefficients(TIMES)), model.predict(TIMES, GAUGES)) < 1e-4
    assert fast.met and fast.shortfall is None


@settings(max_examples=4)
@given(gauge=st.floats(0, 1), digits=st.floats(1, 4), method=st.sampled_from(["output", "eim"]))
def test_any_tolerance_is_kept_at_any_gauge(gauge, digits, method):
    model, gauges = random_model(), [[gauge], [0.7]]
    found = lrnr.compress(model, gauges, 10**-digits, method=method)
    # The weights are read in NumPy, so that no example compiles for its own widths.
    assert distance(in_numpy(found, TIMES), model.predict(TIMES, gauges)) < 10**-digits


def test_times_are_checked_and_may_be_dates(fast):
    with pytest.warns(UserWarning, match="outside the fitted range"):
        fast.predict(TIMES + 1)
    dated = replace(fast, units=replace(fast.units, metadata=Metadata(time_units=UNIX_SECONDS)))
    np.testing.assert_array_equal(dated.predict(["1970-01-01T00:00:01"]), fast.predict([1.0]))


def test_no_times_give_no_values(fast):
    assert fast.predict([]).shape == fast.evaluate(fast.coefficients([])).shape == (0, 2, 2)


def test_transformations_and_export(fast):
    times = jnp.asarray(TIMES)
    ours = jax.jit(jax.vmap(jax.grad(lambda t, f: f.predict(t).sum()), (0, None)))(times, fast)
    theirs = jax.jit(jax.grad(lambda t: random_model().predict(t, GAUGES).sum()))(times)
    assert np.linalg.norm(ours - theirs) < 0.02 * np.linalg.norm(theirs)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("T"), jnp.float32)
    exported = jax.export.export(jax.jit(fast.predict))(shape)
    np.testing.assert_allclose(exported.call(times), fast.predict(TIMES), atol=1e-5)


def test_the_papers_method_in_awkward_units():
    model = random_model(scale=(1e-20, 0.0), start=1.7e9)
    found = lrnr.compress(model, GAUGES, tol=1e-3, method="eim")
    ours, theirs = found.predict(TIMES + 1.7e9), model.predict(TIMES + 1.7e9, GAUGES)
    assert distance(ours[..., :1], theirs[..., :1]) < 1e-3
    assert not np.any(ours[..., 1])


def test_region():
    found, points = lrnr.compress(random_model(), region=(0.3, 0.7), tol=1e-3), [[0.35], [0.6]]
    assert distance(found.predict(TIMES, points), random_model().predict(TIMES, points)) < 1e-3
    with pytest.warns(UserWarning, match="outside the region"):
        found.predict(TIMES, [[0.1], [0.6]])
    with pytest.raises(ValueError, match="points is missing"):
        found.predict(TIMES)


def test_family_keeps_the_tolerance_in_each_run():
    model = random_model(parameters=("a", "b"))
    found = lrnr.compress(model, GAUGES, tol=1e-3)
    for mu in ([1.0, 3.0], [3.0, 3.0], [1.7, 2.2]):
        truth = model.predict(TIMES, GAUGES, parameters=mu)
        assert distance(found.predict(TIMES, parameters=mu), truth) < 1e-3


def test_a_missed_tolerance_is_announced():
    model = random_model()
    with pytest.warns(RuntimeWarning, match="not met.*max_rank"):
        found = lrnr.compress(model, GAUGES, max_rank=2)
    actual = distance(found.predict(TIMES), model.predict(TIMES, GAUGES))
    assert found.error.max() == pytest.approx(actual, rel=0.3)
    with pytest.warns(RuntimeWarning, match="keeps every neuron"):
        whole = lrnr.compress(model, GAUGES, tol=1e-12)
    assert whole.widths == (48, 40)
    assert not found.met and not whole.met


def test_error_falls_with_rank():
    study = rank_study(random_model(), GAUGES, 1e-4)
    assert study.fast.met and study.full_widths == [48, 40]
    for errors in study.errors.values():
        assert len(errors) == len(study.ranks)
        assert errors[0] > 0.01 > 1e-4 > errors[-1]


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({}, "either gauges"),
        ({"gauges": [[0.1, 0.2]]}, "gauges must have shape"),
        ({"gauges": []}, "gauges is empty"),
        ({"gauges": [np.nan]}, "NaN"),
        ({"region": (0.7, 0.3)}, "lower corner"),
        ({"gauges": GAUGES, "tol": 0}, "tol"),
        ({"gauges": GAUGES, "method": "pod"}, "method"),
        ({"gauges": GAUGES, "max_rank": 0}, "max_rank"),
        ({"gauges": GAUGES, "labels": ["one"]}, "labels must"),
    ],
)
def test_faulty_arguments_are_named(options, word):
    with pytest.raises(ValueError, match=word):
        lrnr.compress(random_model(), **options)


@pytest.mark.parametrize("count", [2, 5, 12])
def test_the_checked_corners_pair_all_ends_of_any_two_parameters(count):
    runs = _checked_runs(count)
    corners = runs[(abs(runs) == 1).all(axis=1)]
    for pair in itertools.combinations(range(count), 2):
        assert len(np.unique(corners[:, pair], axis=0)) == 4
