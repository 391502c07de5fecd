"""What can be shown about GPUs and TPUs without one."""

import re
from contextlib import closing
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.prepare.survey import survey
from lrnr_jax.runtime.devices import replicate
from lrnr_jax.training.defaults import new_network, resolve
from lrnr_jax.training.feed import Feed, PoolReader
from lrnr_jax.training.loop import ChunkInputs, prepare, run_chunk
from tests.training.waves import SHORT, T, X, fronts


def chunk_of(config):
    data = fronts()
    found, config = survey(data), resolve(config, data, 0)
    source = PoolReader(data, found.units, found.counts, config)
    plan, carry = prepare(new_network(config, data), source, config)
    with closing(Feed(source, config, plan.mesh)) as feed:
        pool = feed.pool(0, 0.0)
    span = ChunkInputs(np.int32(plan.length), np.float32(0), np.float32(1e-3), np.int32(3))
    return plan, replicate(carry, plan.mesh), pool, replicate(span, plan.mesh)


def lowered(function, platform, *arguments):
    text = jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()
    assert "f64>" not in text
    assert "callback" not in text
    return text


@pytest.fixture(scope="module")
def soap_chunk():
    return chunk_of(replace(SHORT, optimizer="soap", sparsity=1e-5, smoothness=1e-3))


@pytest.fixture(scope="module")
def models():
    data = fronts()
    model = lrnr.Model(new_network(resolve(SHORT, data, 0), data), survey(data).units)
    return model, lrnr.compress(model, [[0.3], [0.6]], tol=1e-2)


def at_full_precision(text):
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    return products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_training_lowers_at_full_precision_with_one_wait_a_step(soap_chunk, platform):
    plan, *arguments = soap_chunk
    text = lowered(lambda *a: run_chunk(plan, *a), platform, *arguments)
    assert at_full_precision(text)
    # The scan over the steps has a fixed length, and the renewal of SOAP's bases is conditional.
    assert text.count("stablehlo.while") == 1
    # XLA folds the other cases away, since their index is the platform's.
    assert len(re.findall(r'tensor<i1>\) -> tensor<i32>.*\n.*"stablehlo.case"', text)) == 1


def test_the_parts_of_ones_own_loop_keep_full_precision_too():
    network = lrnr.init(0, widths=[1, 4, 1], ranks=[(2, 2)] * 2, activations=["tanh"])
    batch = lrnr.Batch(*map(jnp.ones, [(3, 1), (3, 5, 1), (3, 5, 1), (3, 5)]))
    loss = jax.jit(lambda p: lrnr.loss(network.with_params(p), batch, lrnr.Config())[0])
    soap = lrnr.scale_by_soap()

    def step(params):
        return soap.update(jax.grad(loss)(params), soap.init(params))[0]

    assert at_full_precision(lowered(lambda p: jax.tree.leaves(step(p)), "cuda", network.params))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_predictions_lower_at_full_precision(models, platform):
    (model, fast), t, x = models, np.float32(T), np.float32(X[:, None])
    assert at_full_precision(lowered(model.predict, platform, t, x))
    assert at_full_precision(lowered(fast.predict, platform, t))


def test_the_accelerators_branches_take_the_same_steps(soap_chunk, monkeypatch):
    plan, carry, pool, span = soap_chunk
    plan = plan._replace(length=50)
    span = span._replace(steps=span.steps + 23)  # past a renewal, and short of the length

    def chunk():
        carry_after, means = jax.jit(lambda *a: run_chunk.__wrapped__(plan, *a))(carry, pool, span)
        return int(carry_after.state.step), np.asarray(means)

    on_cpu = chunk()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a))
    elsewhere = chunk()
    assert on_cpu[0] == elsewhere[0] == 43
    # The orthogonality term is still near zero, where the two QRs' rounding shows.
    np.testing.assert_allclose(elsewhere[1], on_cpu[1], rtol=1e-2, atol=5e-5)


def test_a_seed_means_the_same_under_another_default_generator():
    config = replace(SHORT, steps=5)
    with jax.default_prng_impl("rbg"):
        other = lrnr.fit(fronts(), config)
    assert other.history["loss"] == lrnr.fit(fronts(), config).history["loss"]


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
