import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lrnr_jax.training.sampling import Origin, Pool, draw, rescore


@pytest.mark.parametrize("importance", [0.0, 0.8])
def test_weighted_batches_give_every_cell_of_a_frame_the_same_expected_weight(importance):
    counts = np.array([7, 30])
    cells = jnp.stack([jnp.arange(37.0), jnp.zeros(37), jnp.ones(37)], axis=1)
    index = (jnp.array(a) for a in ([0, 7, 0], [*counts, 0], [1, 0, 0]))
    pool = Pool(cells, *index, jnp.zeros((3, 1)), jnp.int32(2))
    scores = jnp.array([[1.0, 50, 1, 1], [9, 1, 1, 1]])
    keys = jax.random.split(jax.random.key(0), 6000)
    batch, _ = jax.jit(jax.vmap(lambda k: draw(k, pool, scores, (4, 16), 1, importance)))(keys)
    drawn = np.asarray(batch.points, int).ravel()
    mass = np.bincount(drawn, np.ravel(batch.weights)) / drawn.size
    np.testing.assert_allclose(mass, np.repeat(0.5 / counts, counts), rtol=0.12)
    often = np.bincount(drawn)
    assert (often[17] > 5 * often[35]) == bool(importance)


def test_scores_follow_the_errors_of_visited_bins_only():
    origin = Origin(jnp.array([1]), jnp.array([[0, 2]]), jnp.ones((1, 2)))
    scores = rescore(jnp.ones((2, 3)), origin, jnp.array([[5.0, 0.0]]))
    np.testing.assert_allclose(scores, [[1, 1, 1], [1.4, 1, 0.9]], rtol=1e-6)
