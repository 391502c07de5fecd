import numpy as np
import pytest

from lrnr_jax.reduction.interpolation import by_eim, by_output

draw = np.random.default_rng(0).standard_normal
STATES, V, EFFECT = (
    draw((200, 20)) * 0.7 ** np.arange(20) @ draw((20, 20)),
    draw((20, 5)),
    draw((5, 5)),
)
GRAM = STATES.T @ STATES / 200


@pytest.mark.filterwarnings("ignore")
def test_eim_matches_pymor():
    ei = pytest.importorskip("pymor.algorithms.ei")
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    basis = np.linalg.svd(STATES.T, full_matrices=False)[0][:, :8]
    rows = ei.deim(NumpyVectorSpace.from_numpy(basis), pod=False)[0]
    found = by_eim(GRAM, V, EFFECT, 8, 0)
    assert found.neurons.tolist() == list(rows)
    np.testing.assert_allclose(found.reduced_v(8).T, V.T @ basis @ np.linalg.inv(basis[rows]), 1e-6)


def test_output_selection_matches_a_search_by_least_squares():
    found, chosen = by_output(GRAM, V, EFFECT, 6, 0), []
    for k in range(6):
        misfits = {
            j: np.linalg.lstsq(STATES[:, [*chosen, j]], STATES @ V @ EFFECT)[1].sum() / 200
            for j in set(range(20)) - set(chosen)
        }
        chosen.append(min(misfits, key=misfits.get))
        assert found.residuals[k] == pytest.approx(misfits[chosen[-1]], rel=1e-6)
    assert found.neurons.tolist() == chosen
    np.testing.assert_allclose(
        found.reduced_v(6), np.linalg.lstsq(STATES[:, chosen], STATES @ V)[0], atol=1e-8
    )


@pytest.mark.parametrize("method", [by_eim, by_output])
@pytest.mark.parametrize(
    "states", [np.tile(STATES[:, :2], 10), np.ones((9, 20)), np.zeros((9, 20))]
)
def test_rank_deficient_states_give_distinct_neurons(method, states):
    found = method(states.T @ states / len(states), V, EFFECT, 12, -1)
    assert len(set(found.neurons)) == 12
    np.testing.assert_allclose(
        states[:, found.neurons] @ found.reduced_v(12), states @ V, atol=1e-6
    )
