"""One LRNR training step in PyTorch and in JAX: the same network, batch, loss and Adam."""

import time
from collections.abc import Callable

import jax
import numpy as np

import lrnr_jax as lrnr
from lrnr_jax.core.factors import coefficient_slices
from lrnr_jax.core.network import Network
from lrnr_jax.training.defaults import new_network, resolve
from lrnr_jax.training.step import TrainState


def step_rates(data: lrnr.Snapshots) -> dict[str, float]:
    """Steps per second at the default size on 1d `data`. Raise if the two first losses differ."""
    config = resolve(
        lrnr.Config(optimizer="adam", activation="tanh", huber=0, steps=10**6), data, 0
    )
    network, rng = new_network(config, data), np.random.default_rng(0)
    t, p = config.batch_times, config.batch_points
    shapes = [(t, 1), (t, p, data.dimension), (t, p, len(data.fields))]
    batch = lrnr.Batch(*(rng.uniform(-1, 1, s).astype("f") for s in shapes), np.ones((t, p), "f"))

    @jax.jit
    def ten_steps(state: TrainState, batch: lrnr.Batch) -> tuple:
        return jax.lax.scan(lambda s, _: lrnr.train_step(s, batch, config), state, length=10)

    state, step = lrnr.train_state(network, config), _torch_step(network, batch, config)
    losses = float(ten_steps(state, batch)[1].loss[0]), step()
    if not np.isclose(*losses, rtol=1e-3):
        raise RuntimeError(f"JAX and PyTorch disagree on the first loss: {losses}")
    return {
        "jax": 10 / _best(lambda: jax.block_until_ready(ten_steps(state, batch))),
        "pytorch": 10 / _best(lambda: [step() for _ in range(10)]),
    }


def _best(run: Callable[[], object]) -> float:
    times = []
    for _ in range(10):
        began = time.perf_counter()
        run()
        times.append(time.perf_counter() - began)
    return min(times)


def _torch_step(network: Network, batch: lrnr.Batch, config: lrnr.Config) -> Callable[[], float]:
    import torch

    def leaf(array: jax.Array) -> torch.Tensor:
        return torch.tensor(np.asarray(array), requires_grad=True)

    layers = [[leaf(a) for a in (layer.U, layer.V, layer.B)] for layer in network.factors]
    factors = [a for layer in layers for a in layer]
    dense = [leaf(matrix) for matrix, _ in network.dense()]
    inputs, x, y, gains = (torch.tensor(np.asarray(a)) for a in (*batch[:3], network.gains))
    optimiser = torch.optim.Adam([*factors, *dense], lr=1e-5, fused=True)
    slices = coefficient_slices(network.factors)

    def step() -> float:
        h, z = inputs, x
        for i, matrix in enumerate(dense):
            h = torch.addmm(matrix[-1], h.tanh() if i else h, matrix[:-1])
        s = (h * gains)[:, None]
        for i, ((u, v, b), (weight, bias)) in enumerate(zip(layers, slices, strict=True)):
            z = (((z.tanh() if i else z) @ v) * s[..., weight]) @ u.T + s[..., bias] @ b.T
        total = (z - y).abs().mean() / y.abs().mean()
        for a in factors:
            gram = a.T @ a if a.shape[0] >= a.shape[1] else a @ a.T
            defect = (gram - torch.eye(len(gram))).square().sum() / a.numel()
            total = total + config.orthogonality * defect
        optimiser.zero_grad()
        total.backward()
        optimiser.step()
        return total.item()

    return step
