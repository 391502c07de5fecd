"""`place_gauges`. In the exact family only the front says anything of `a`."""

import numpy as np
import pytest

import lrnr_jax as lrnr
from tests.inversion.families import TIMES, drawn, exact, exact_model, noisy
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


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_placed_gauges_give_smaller_errors_than_most_random_ones():
    model, times, truths = exact_model(), TIMES[:12], drawn(6, 3)

    def error(gauges):
        readings = [noisy(exact(*row, times, gauges), i) for i, row in enumerate(truths)]
        found = [lrnr.estimate(model, times, seen, gauges=gauges, noise=0.01) for seen in readings]
        return np.mean([abs(one.parameters - row) for one, row in zip(found, truths, strict=True)])

    placed = error(lrnr.place_gauges(model, 2, times=times, noise=0.01))
    random = [error(gauges) for gauges in np.random.default_rng(0).random((7, 2, 1))]
    assert placed < np.quantile(random, 0.25) and placed < np.median(random) / 2


def test_faulty_arguments_are_named():
    for count, options, words in [
        (0, {}, "count must"),
        (10**9, {}, "count must"),
        (2, {"region": [[5], [6]]}, "only 0 places"),
        (2, {"region": [[1], [0]]}, "is not below"),
        (2, {"region": [1, 2, 3]}, "region must be"),
        (2, {"region": lambda x: x}, "one boolean per point"),
        (2, {"fields": ["v"]}, "fields is"),
        (2, {"noise": -1}, "noise must"),
    ]:
        with pytest.raises(ValueError, match=words):
            lrnr.place_gauges(exact_model(), count, **options)
    with pytest.raises(ValueError, match="of one run"):
        lrnr.place_gauges(random_model(), 2)
