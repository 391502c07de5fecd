"""Log scales for fields and parameters, and families with no time."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.prepare.survey import log_names
from lrnr_jax.training.setup import new_setup
from tests.exporting.compiled import by_c, by_jax, by_onnx
from tests.waves import TIMES, X, small

NU = np.geomspace(1e-5, 1e-1, 7)


def exact(t, nu):
    """A concentration over eight decades, and a signed field, both smooth in log ν."""
    shift = X - 0.3 * np.reshape(t, (-1, 1)) + 0.04 * np.log10(abs(nu))
    return np.stack([10 ** (-4 - 4 * np.tanh(4 * (shift - 0.3))), np.sin(3 * shift)], axis=-1)


def family(values=NU):
    fields = ["c", "u"]
    runs = [lrnr.Snapshots.from_grid(TIMES, [X], exact(TIMES, nu), fields=fields) for nu in values]
    return lrnr.Snapshots.from_runs(runs, {"nu": values})


@pytest.fixture(scope="module")
def model():
    return lrnr.fit(family(), small(steps=600, log=("c", "nu"))).model


@pytest.mark.parametrize("corrected", [False, True])
def test_small_values_are_right_between_runs_that_span_decades(model, corrected, tmp_path):
    lrnr.save(lrnr.correct(model, family()) if corrected else model, tmp_path / "model")
    found = lrnr.load(tmp_path / "model").predict(TIMES, X, parameters={"nu": 5e-5})
    found, truth = np.asarray(found), exact(TIMES, 5e-5)
    assert truth[..., 0].min() < 1e-7
    np.testing.assert_allclose(found[..., 0], truth[..., 0], rtol=0.5)
    np.testing.assert_allclose(found[..., 1], truth[..., 1], atol=0.03)


def test_the_gradient_is_by_the_parameter_itself(model):
    def value(nu):
        return model.predict(0.5, [0.5], parameters=nu)[0, 0]

    slope = (exact(0.5, 1.001e-3) - exact(0.5, 1e-3))[0, 31:33].mean(axis=0) / 1e-6
    np.testing.assert_allclose(jax.jacrev(value)(np.float32(1e-3)), slope, rtol=0.15)


@pytest.mark.parametrize("exported", [by_c, by_onnx])
def test_exports_keep_both_scales(model, exported, tmp_path):
    times, parameters, points = TIMES[2:5], NU[1:4, None] * 1.5, X[5::13, None].copy()
    truth = by_jax(model, times, parameters, points)
    for ours, theirs in zip(
        exported(model, tmp_path, times, parameters, points), truth, strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=2e-3)


@pytest.mark.parametrize(
    "values", [np.linspace(0.01, 1, 7), np.geomspace(1, 5, 7), [-1, 1, 10, 100], [1, 1000]]
)
def test_an_even_or_narrow_design_stays_linear(values):
    assert log_names(None, family(values)) == ()


def test_a_log_design_is_recognised_and_a_log_field_is_suggested():
    with pytest.warns(lrnr.DataWarning) as notices:
        setup = new_setup(family(), small())
    text = " ".join(str(notice.message) for notice in notices)
    assert "takes nu on a log scale" in text and "field 'c' runs from" in text
    assert setup.config.log == ("nu",)
    np.testing.assert_allclose(setup.model.units.parameters.to_scaled(NU[3:4, None]), 0, atol=1e-6)


def test_what_has_no_logarithm_is_refused(model):
    with pytest.raises(ValueError, match="`log` names 'u', which falls to -"):
        new_setup(family(), small(log="u"))
    with pytest.raises(ValueError, match=r"`log`.*rho"):
        new_setup(family(), small(log="rho"))
    with pytest.raises(ValueError, match="'nu' is on a log scale and must be positive"):
        model.predict(0.5, X, parameters=[0.0])


def test_only_a_steady_family_predicts_with_no_time(model):
    with pytest.raises(ValueError, match="pass times from 0 to 1"):
        model.predict(None, X, parameters=[1e-3])
    steady = replace(
        model, units=replace(model.units, time=replace(model.units.time, scale=(0.0,)))
    )
    rows = steady.predict(None, X, parameters={"nu": NU[:3]})
    labelled = steady.to_xarray(None, [X], parameters={"nu": NU[0]})
    np.testing.assert_allclose(labelled[steady.fields[0]], rows[:1, :, 0], atol=1e-5)
    np.testing.assert_allclose(
        rows, model.predict([0.5] * 3, X, parameters=NU[:3, None]), rtol=1e-6
    )
