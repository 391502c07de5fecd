"""What can be shown about GPUs and TPUs without one."""

from contextlib import closing
from dataclasses import replace

import jax
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.runtime.devices import replicate
from lrnr_jax.training.chunk import Span, run_chunk
from lrnr_jax.training.defaults import new_network, resolve
from lrnr_jax.training.feed import Feed
from lrnr_jax.training.loop import prepare
from lrnr_jax.training.survey import survey
from tests.training.waves import SHORT, T, X, fronts


def chunk_of(config):
    data = fronts()
    found, config = survey(data), resolve(config, data, 0)
    plan, carry = prepare(new_network(config, data), data, found.counts, config)
    with closing(Feed(data, found.units, found.counts, config, plan.mesh)) as feed:
        pool = feed.pool(0, 0.0)
    span = Span(np.int32(plan.length), np.float32(0), np.float32(1e-3))
    return plan, replicate(carry, plan.mesh), pool, replicate(span, plan.mesh)


def lowered(function, platform, *arguments):
    text = jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()
    assert "f64>" not in text
    assert "callback" not in text
    return text


@pytest.fixture(scope="module")
def soap_chunk():
    return chunk_of(replace(SHORT, optimizer="soap", sparsity=1e-5))


@pytest.fixture(scope="module")
def models():
    data = fronts()
    model = lrnr.Model(new_network(resolve(SHORT, data, 0), data), survey(data).units)
    return model, lrnr.compress(model, [[0.3], [0.6]], tol=1e-2)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_training_lowers(soap_chunk, platform):
    plan, *arguments = soap_chunk
    assert "stablehlo.while" in lowered(lambda *a: run_chunk(plan, *a), platform, *arguments)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_predictions_lower_at_full_precision(models, platform):
    (model, fast), t, x = models, np.float32(T), np.float32(X[:, None])
    for text in (lowered(model.predict, platform, t, x), lowered(fast.predict, platform, t)):
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products
        assert all("HIGHEST" in line for line in products)


def test_the_inner_loop_makes_no_transfer():
    plan, carry, pool, span = chunk_of(SHORT)
    run = run_chunk.lower(plan, carry, pool, span).compile()
    with jax.transfer_guard("disallow_explicit"):
        for _ in range(2):
            carry, _ = run(carry, pool, span)
        with pytest.raises(Exception, match="Disallowed host-to-device"):
            jax.device_put(np.ones(3))
    assert carry.state.step == 2 * plan.length


def test_an_accelerator_gets_larger_batches(monkeypatch):
    here = resolve(lrnr.Config(), fronts(), 0)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    there = resolve(lrnr.Config(), fronts(), 0)
    assert there.batch_times * there.batch_points >= 8 * here.batch_times * here.batch_points
