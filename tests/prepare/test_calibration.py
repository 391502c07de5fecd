"""The model's own error, measured against truths whose departure from the model is known."""

from pathlib import Path

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.prepare.calibration import calibrated
from tests.inversion.families import drawn, exact, exact_model, family, noisy, rough, rough_model


def own_error_against(truth):
    return lrnr.calibrate(exact_model(), family(truth, drawn(3, 0))).accuracy.own_error


def test_noise_in_the_values_is_scatter():
    own = own_error_against(lambda *args: noisy(exact(*args), level=0.02))
    np.testing.assert_allclose(own.scatter, [0.02 / 2, 0.02 / 0.5], rtol=0.1)
    assert own.shift < 5e-4 and own.withheld


def test_a_wrong_parameter_is_a_shift_and_an_allowance():
    own = own_error_against(lambda a, b, *rest: exact(a, b + 0.004, *rest))
    assert own.allowance[1] == pytest.approx(0.004 / 2, rel=0.05)
    assert own.allowance[0] < 1e-5
    assert own.shift > 1e-3 and own.scatter[0] < 1e-6


def test_only_unseen_runs_count_as_withheld():
    model, runs = exact_model(), family(rough, drawn(2, 0))
    alone = calibrated(model, None, training=runs).accuracy
    assert not alone.own_error.withheld
    np.testing.assert_allclose(alone.l1, lrnr.errors(model, runs).l1, rtol=0.2)
    assert not calibrated(model, runs[1::2], training=runs[::2]).accuracy.own_error.withheld
    assert calibrated(model, runs[40:], training=runs[:40]).accuracy.own_error.withheld


def test_it_is_saved_with_the_model(tmp_path):
    lrnr.save(rough_model(), tmp_path / "model")
    assert lrnr.load(tmp_path / "model").accuracy == rough_model().accuracy


def test_a_stored_own_error_still_opens():
    stored = lrnr.load(Path(__file__).parents[1] / "fixtures" / "family_own_error").accuracy
    now = rough_model().accuracy
    assert stored.own_error.withheld
    np.testing.assert_allclose(stored.l1, now.l1, rtol=1e-3)
    np.testing.assert_allclose(stored.own_error.scatter, now.own_error.scatter, rtol=0.5)
