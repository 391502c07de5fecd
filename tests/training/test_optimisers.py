import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrnr_jax as lrnr
from lrnr_jax.training.defaults import resolve
from tests.training.waves import SHORT, fronts

NETWORK = lrnr.init(0, widths=[1, 8, 8, 1], ranks=[(2, 2)] * 3, activations=["tanh"] * 2)
TIMES = np.linspace(-1, 1, 5)[:, None]
POINTS = np.tile(np.linspace(-1, 1, 20)[:, None], (5, 1, 1))
BATCH = lrnr.Batch(TIMES, POINTS, np.tanh(2 * POINTS - TIMES[:, None]), np.ones((5, 20)))


@pytest.mark.parametrize(
    "settings", [{"damping": 0.5}, {"optimizer": "adam", "schedule": "plateau"}], ids=str
)
def test_an_optax_loop_takes_the_very_steps_of_fit(settings):
    config = lrnr.Config(steps=300, learning_rate=1e-2, **settings)
    optimiser = lrnr.optimiser(config)

    def both(state, _):
        """Each starts from the same state, so that rounding cannot build up between them."""
        whole, own = state
        network = whole.network
        (value, terms), gradient = jax.value_and_grad(
            lambda params: lrnr.loss(network.with_params(params), BATCH, config), has_aux=True
        )(network.params)
        change, own = optimiser.update(gradient, own, value=value, misfit=terms.misfit)
        whole, report = lrnr.train_step(whole, BATCH, config)
        gap = optax.tree.sub(optax.apply_updates(network.params, change), whole.network.params)
        return (whole, own), (report.loss, optax.tree.norm(gap) / optax.tree.norm(change))

    start = lrnr.train_state(NETWORK, config), optimiser.init(NETWORK.params)
    (trained, _), (losses, gaps) = jax.lax.scan(both, start, length=config.steps)
    assert np.median(gaps) < 1e-3
    assert lrnr.misfit(lrnr.apply(trained.network, TIMES, POINTS), BATCH.values) < losses[0] / 10


def test_damping_lowers_the_rate_as_that_power_of_a_small_misfit():
    optimiser = lrnr.optimiser(
        lrnr.Config(optimizer="adam", steps=10**8, learning_rate=1.0, damping=0.5)
    )

    @jax.jit
    def settled_rate(misfit):
        def step(state, _):
            change, state = optimiser.update(jnp.ones(1), state, misfit=misfit)
            return state, -change[0]

        return jax.lax.scan(step, optimiser.init(jnp.ones(1)), length=500)[1][-1]

    rates = [settled_rate(jnp.float32(misfit)) for misfit in (0.5, 0.012, 0.003, 0.00012)]
    np.testing.assert_allclose(rates, [1, 1, 0.5, 0.1], rtol=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"steps": 5}, "learning_rate is not set"),
        ({"learning_rate": 1.0}, "needs config.steps"),
        ({"learning_rate": 1.0, "steps": 5, "damping": 0.5}, "pass misfit="),
        ({"learning_rate": 1.0, "schedule": "plateau"}, "pass value="),
    ],
)
def test_what_the_optimiser_lacks_is_named(settings, message):
    def first_step():
        optimiser = lrnr.optimiser(lrnr.Config(optimizer="adam", **settings))
        optimiser.update(jnp.ones(1), optimiser.init(jnp.ones(1)))

    with pytest.raises(ValueError, match=message):
        first_step()


def test_a_rate_that_the_user_sets_means_what_it_always_did():
    plane = lrnr.Snapshots.from_grid([0, 1], [[0, 1], [0, 1]], np.ones((2, 2, 2)))
    chosen = resolve(lrnr.Config(learning_rate=3e-3), plane, 8)
    assert (chosen.damping, chosen.hyper_rate, chosen.importance) == (0, 2, 0.7)
    assert resolve(lrnr.Config(), plane, 8).damping == 0.5


def test_the_config_of_a_fit_limited_in_seconds_gives_an_optimiser():
    config = resolve(lrnr.Config(seconds=5, optimizer="adam"), fronts(), 0)
    optimiser = lrnr.optimiser(config)
    state = optimiser.init(jnp.ones(1))
    warming, _ = optimiser.update(jnp.ones(1), state)
    late, _ = optimiser.update(jnp.ones(1), state, progress=0.75)
    np.testing.assert_allclose([-warming[0], -late[0]], [1e-3 / 200, 1e-3 / 4], rtol=1e-4)


def test_a_given_optimizer_takes_the_steps_that_it_takes_alone():
    optimizer, config = optax.adamw(1e-2, weight_decay=0.5), lrnr.Config()

    @jax.jit
    def both(network):
        state = lrnr.train_state(network, config, optimizer=optimizer)
        ours = lrnr.train_step(state, BATCH, config, optimizer=optimizer)[0].network.params
        params = network.params
        gradient = jax.grad(lambda p: lrnr.loss(network.with_params(p), BATCH, config)[0])(params)
        with jax.numpy_dtype_promotion("standard"):
            change, _ = optimizer.update(gradient, optimizer.init(params), params)
        return optax.tree.norm(optax.tree.sub(ours, optax.apply_updates(params, change)))

    assert both(NETWORK) < 1e-6


def test_fit_trains_with_any_transformation_and_resumes_only_with_it(tmp_path):
    """This one needs the weights and the loss, and keeps a random key."""
    optimizer = optax.chain(
        optax.add_noise(1e-9, 0.55, jax.random.key(0)),
        optax.adamw(optax.linear_schedule(3e-2, 0, SHORT.steps)),
        optax.contrib.reduce_on_plateau(patience=1000),
    )
    where = {"checkpoint": tmp_path / "c", "resume": True}
    result = lrnr.fit(fronts(), SHORT, optimizer=optimizer, validation=fronts(), **where)
    assert result.errors.l1.max() < 0.05
    assert not result.history["rate"].any()
    resumed = lrnr.fit(fronts(), SHORT, optimizer=optimizer, **where)
    assert jax.tree.all(jax.tree.map(np.array_equal, resumed.model, result.model))
    with pytest.raises(ValueError, match="optimizer was given to fit and is now adam"):
        lrnr.fit(fronts(), SHORT, **where)
    with pytest.raises(ValueError, match="another network or optimizer"):
        lrnr.fit(fronts(), SHORT, optimizer=optax.sgd(0.1), **where)
    with pytest.raises(ValueError, match="must be an Optax transformation"):
        lrnr.fit(fronts(), SHORT, optimizer=optax.adam)
