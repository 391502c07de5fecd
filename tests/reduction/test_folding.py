"""The folded network against dense matrices in NumPy."""

import jax
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.reduction.fast import series
from lrnr_jax.reduction.fast.sites import sites_of
from tests.reduction.samples import GAUGES, in_numpy, random_model

TIMES = np.linspace(0, 2, 7)


@pytest.mark.parametrize("head", ["linear", "relu"])
def test_folding_changes_no_value(head):
    fast = lrnr.compress(random_model(head=head), GAUGES, tol=1e-2)
    truth = in_numpy(fast, TIMES)
    np.testing.assert_allclose(fast.predict(TIMES), truth, atol=2e-5)
    np.testing.assert_allclose(jax.jit(lambda f: f.predict(TIMES))(fast), truth, atol=2e-5)
    assert (fast._folded.operations < fast.size) == (head == "linear")


def test_blocks_of_times_join_up(monkeypatch):
    monkeypatch.setattr(series, "_CPU_NUMBERS", 2**10)
    model, times = random_model(), np.linspace(0, 2, 53)
    sites = sites_of(model, GAUGES)
    y = np.asarray(sites(model.units.scaled_inputs(times)), float)
    np.testing.assert_allclose(sites.from_scaled(y), model.predict(times, GAUGES), atol=1e-5)
