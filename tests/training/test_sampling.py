import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lrnr_jax import Batch
from lrnr_jax.training.sampling import DrawnBins, Pool, draw, relative, rescore


@pytest.mark.parametrize("importance", [0.0, 0.8])
def test_weighted_batches_give_every_cell_of_a_frame_the_same_expected_weight(importance):
    counts = np.array([7, 30])
    cells = jnp.stack([jnp.arange(37.0), jnp.zeros(37), jnp.ones(37)], axis=1)
    index = (jnp.array(a) for a in ([0, 7, 0], [*counts, 0], [1, 0, 0]))
    pool = Pool(cells, *index, jnp.zeros((3, 1)), jnp.int32(2), jnp.int32(1))
    scores = jnp.array([[1.0, 50, 1, 1], [9, 1, 1, 1]])
    keys = jax.random.split(jax.random.key(0), 6000)
    batch, _ = jax.jit(jax.vmap(lambda k: draw(k, pool, scores, (4, 16), 1, importance)))(keys)
    drawn = np.asarray(batch.points, int).ravel()
    mass = np.bincount(drawn, np.ravel(batch.weights)) / drawn.size
    np.testing.assert_allclose(mass, np.repeat(0.5 / counts, counts), rtol=0.12)
    often = np.bincount(drawn)
    assert (often[17] > 5 * often[35]) == bool(importance)


def test_scores_follow_the_errors_of_visited_bins_only():
    origin = DrawnBins(jnp.array([1]), jnp.array([[0, 2]]), jnp.ones((1, 2)))
    scores = rescore(jnp.ones((2, 3)), origin, jnp.array([[5.0, 0.0]]))
    np.testing.assert_allclose(scores, [[1, 1, 1], [1.4, 1, 0.9]], rtol=1e-6)


def test_scores_do_not_depend_on_the_size_of_the_errors():
    batch = Batch(None, None, None, jnp.array([[0.5, 1.5]]))
    for size in (1.0, 1e-5):
        np.testing.assert_allclose(
            relative(size * jnp.array([[5.0, 1.0]]), batch), [[2.5, 0.5]], 1e-5
        )


def test_in_a_plane_a_frame_is_sampled_where_its_neighbour_is_wrong():
    cells = jnp.ones((12, 4))
    numbers = jnp.arange(3)
    index = 4 * numbers, jnp.full(3, 4), numbers
    pool = Pool(cells, *index, jnp.zeros((3, 1)), jnp.int32(3), jnp.int32(2))
    # The fourth row is padding, which must not count as a neighbour.
    scores = jnp.ones((4, 4)).at[0, 2].set(100).at[3, 2].set(100)
    _, origin = jax.jit(lambda key: draw(key, pool, scores, (3, 40), 2, 0.8))(jax.random.key(0))
    # The chances of that bin are 0.05 + 0.8 × 70.3 / 73.3, then with 30.7 / 33.7, and then 1 / 4.
    np.testing.assert_allclose((origin.bins == 2).sum(axis=1), [32.7, 31.2, 10], atol=2)
