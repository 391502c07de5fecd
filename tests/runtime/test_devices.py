"""JAX fixes its devices at the start, so this file also runs as a program, with four of them."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.runtime.devices import make_mesh, shard_batch
from lrnr_jax.training.defaults import new_network, resolve
from tests.training.waves import SHORT, finish, fronts, python


def measure(devices):
    data = fronts()
    config = resolve(replace(SHORT, devices=devices), data, 0)
    mesh, network = make_mesh(devices), new_network(config, data)
    draw = np.random.default_rng(0).random
    batch = lrnr.Batch(*(draw(s, np.float32) for s in [(8, 1), (8, 5, 1), (8, 5, 2), (8, 5)]))

    @jax.jit
    def gradient(params, batch):
        batch = shard_batch(batch, mesh)
        loss = jax.value_and_grad(lambda p: lrnr.loss(network.with_params(p), batch, config)[0])
        return loss(params), batch.points

    found, points = gradient(network.params, batch)
    result = lrnr.fit(data, replace(SHORT, devices=devices), validation=data)
    return {
        "rows": [len(shard.data) for shard in points.addressable_shards],
        "gradient": np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found)]).tolist(),
        "losses": result.history["loss"].tolist(),
        "errors": result.errors.l1.tolist(),
    }


@pytest.mark.slow
def test_four_devices_equal_one(tmp_path):
    log, out = tmp_path / "log", tmp_path / "out.json"
    code = finish(python("-m", "tests.runtime.test_devices", out, log=log, devices=4))
    assert code == 0, log.read_text()
    one, four = measure(1), json.loads(out.read_text())
    assert (one["rows"], four["rows"]) == ([8], [2, 2, 2, 2])
    np.testing.assert_allclose(four["gradient"], one["gradient"], rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(four["losses"][0], one["losses"][0], rtol=1e-4)
    assert (np.array(four["errors"]) < 1.5 * np.array(one["errors"])).all()


def test_more_devices_than_exist():
    with pytest.raises(ValueError, match=r"devices is 4096, but JAX sees .* lower `devices`"):
        lrnr.fit(fronts(), lrnr.Config(devices=4096))


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(measure(4)))
