from dataclasses import replace

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.reduction import truncation
from tests.reduction.samples import data_of, distance, random_model

TIMES, POINTS = np.linspace(0.03, 1.9, 9), np.linspace(0.01, 0.98, 64)


@pytest.mark.parametrize("head", ["linear", "relu"])
def test_change_stays_within_tol_between_frames(head):
    model = random_model(head=head)
    small = lrnr.truncate(model, data_of(model), tol=1e-3)
    assert small.network.gains.size < model.network.gains.size
    assert distance(small.predict(TIMES, POINTS), model.predict(TIMES, POINTS)) < 1e-3


def test_an_unreachable_tol_changes_nothing():
    model = random_model()
    small = lrnr.truncate(model, data_of(model), tol=1e-12)
    assert distance(small.predict(TIMES, POINTS), model.predict(TIMES, POINTS)) < 1e-6


@pytest.mark.slow
def test_recovery_cuts_deeper_and_keeps_tol():
    model = random_model()
    plain = lrnr.truncate(model, data_of(model), tol=2e-2)
    small = lrnr.truncate(model, data_of(model), tol=2e-2, steps=1000)
    assert small.network.gains.size < plain.network.gains.size
    assert distance(small.predict(TIMES, POINTS), model.predict(TIMES, POINTS)) < 2e-2


def test_a_recovery_that_fails_is_not_used(monkeypatch):
    cuts = []
    monkeypatch.setattr(truncation, "_recovered", lambda small, *_: cuts.append(small) or small)
    model = random_model()
    small = lrnr.truncate(model, data_of(model), tol=2e-2, steps=1)
    assert cuts and all(cut.network.gains.size < small.network.gains.size for cut in cuts)
    assert distance(small.predict(TIMES, POINTS), model.predict(TIMES, POINTS)) < 2e-2


def test_threshold_drops_exactly_the_small_coefficients():
    model, shrink = random_model(), np.ones(40, np.float32)
    shrink[[1, 4, 5, 16]] = 1e-6
    model = replace(model, network=replace(model.network, gains=model.network.gains * shrink))
    small = lrnr.truncate(model, threshold=5e-5)
    assert small.ranks == ((2, 10), (5, 12), (4, 3))
    assert distance(small.predict(TIMES, POINTS), model.predict(TIMES, POINTS)) < 1e-4


def test_faulty_arguments_are_named():
    model = random_model()
    data = data_of(model)
    for arguments, word in [
        ((), "data is missing"),
        ((data, -1), "tol"),
        ((data.select("p"),), "fields"),
    ]:
        with pytest.raises(ValueError, match=word):
            lrnr.truncate(model, *arguments)
