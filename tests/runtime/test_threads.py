import os

import jax
import numpy as np
from threadpoolctl import threadpool_info

import lrnr_jax as lrnr
from lrnr_jax.runtime.devices import small_step_device
from tests.training.waves import BRIEF, fronts


def test_only_small_steps_on_one_device_get_a_thread_of_their_own(monkeypatch):
    monkeypatch.delenv("PJRT_NPROC", raising=False)
    assert (
        small_step_device(weights=1000, cells=128, devices=1).client is not jax.devices()[0].client
    )
    assert "PJRT_NPROC" not in os.environ
    assert small_step_device(weights=1000, cells=10**6, devices=1) is None
    assert small_step_device(weights=1000, cells=128, devices=2) is None


def test_that_thread_changes_neither_the_fit_nor_the_users_settings(monkeypatch):
    monkeypatch.setenv("PJRT_NPROC", "2")
    shared = lrnr.fit(fronts(), BRIEF)
    monkeypatch.delenv("PJRT_NPROC")
    before = threadpool_info()
    alone = lrnr.fit(fronts(), BRIEF)
    assert threadpool_info() == before
    np.testing.assert_allclose(alone.history["loss"], shared.history["loss"], rtol=1e-3)
    assert alone.model.network.gains.devices() == {jax.devices()[0]}
