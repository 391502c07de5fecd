"""`place_gauges`. In the exact family only the front says anything of `a`."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lrnr_jax as lrnr
from lrnr_jax.inversion.placement import _choose
from tests.inversion.families import exact_model
from tests.reduction.samples import random_model


def test_gauges_go_where_the_front_passes_while_they_are_read():
    # Until t = 0.4 the front stays below x = 0.35, and from t = 1.6 above 0.65.
    for times, inside in (((0, 0.4), lambda x: x < 0.35), ((1.6, 2), lambda x: x > 0.65)):
        gauges = lrnr.place_gauges(exact_model(), 2, times=np.linspace(*times, 50), fields="p")
        assert gauges.shape == (2, 1) and inside(gauges).all() and gauges[0] != gauges[1]


def test_the_region_and_the_domain_are_kept():
    model = exact_model()
    boxed = lrnr.place_gauges(model, 3, region=[[0.9], [7.0]])
    assert ((boxed >= 0.9) & (boxed <= 1)).all()
    narrow = lrnr.place_gauges(model, 3, region=lambda x: abs(x[:, 0] - 0.4) < 0.005)
    assert (abs(narrow - 0.4) < 0.005).all()
    listed = lrnr.place_gauges(model, 2, candidates=[0.2, 0.2, 9.0, 0.6])
    assert sorted(listed[:, 0]) == [0.2, 0.6]


@given(st.integers(0, 1000))
def test_no_single_move_improves_the_choice(seed):
    slopes = 5 * np.random.default_rng(seed).standard_normal((9, 2, 3, 1))
    information = slopes @ slopes.mT
    x = np.linspace(-1, 1, 9)

    def cost(chosen):
        total = sum(
            information[i] / sum(np.exp(-(((x[i] - x[j]) / 0.25) ** 2)) for j in chosen)
            for i in chosen
        )
        covariances = np.linalg.inv(3 * np.eye(3) + total)
        return np.mean([np.log(np.trace(covariance)) for covariance in covariances])

    chosen = _choose(information, x[:, None], 3)
    near = [other for other in itertools.combinations(range(9), 3) if len({*other} & {*chosen}) > 1]
    assert len(set(chosen)) == 3 and cost(chosen) <= min(map(cost, near)) + 1e-12


def test_faulty_arguments_are_named():
    for count, options, words in [
        (0, {}, "count must"),
        (10**9, {}, "count must"),
        (2, {"region": [[5], [6]]}, "only 0 places"),
        (2, {"region": [[1], [0]]}, "is not below"),
        (2, {"region": [1, 2, 3]}, "region must be"),
        (2, {"region": lambda x: x}, "one boolean a point"),
        (2, {"fields": ["v"]}, "fields is"),
        (2, {"noise": -1}, "noise must"),
    ]:
        with pytest.raises(ValueError, match=words):
            lrnr.place_gauges(exact_model(), count, **options)
    with pytest.raises(ValueError, match="of one run"):
        lrnr.place_gauges(random_model(), 2)
