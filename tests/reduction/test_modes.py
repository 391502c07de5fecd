import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.core.factors import coefficient_slices
from tests.reduction.samples import distance, random_model

TIMES, POINTS = np.linspace(0, 2, 9), np.linspace(0, 1, 64)


@pytest.fixture(scope="module")
def modes():
    return lrnr.hypermodes(random_model(), rtol=0)


def test_modes_match_an_svd_of_other_snapshots(modes):
    s = np.asarray(modes.model.coefficients((np.arange(1024) + 0.5) / 512), float)
    _, values, rows = np.linalg.svd(s / 32, full_matrices=False)
    assert len(modes) == 8
    np.testing.assert_allclose(modes.singular_values[:4], values[:4], rtol=0.02)
    np.testing.assert_allclose(abs(rows[:4] @ np.asarray(modes.basis)[:, :4]), np.eye(4), atol=0.02)
    assert len(lrnr.hypermodes(modes.model, rtol=0.9 * values[2] / values[0])) == 3


@pytest.mark.parametrize("head", ["linear", "relu"])
def test_reduced_model_projects_the_coefficients(head):
    model = random_model(head=head)
    few = lrnr.hypermodes(model, modes=3)
    basis, s = np.asarray(few.basis, float), np.asarray(model.coefficients(TIMES), float)
    np.testing.assert_allclose(few.reduced().coefficients(TIMES), s @ basis @ basis.T, atol=5e-5)


def test_tensors_sum_to_the_dense_layer(modes):
    factors, s = modes.model.network.factors, np.asarray(modes.model.coefficients(TIMES))[3]
    (weight, bias), c = coefficient_slices(factors)[1], np.asarray(modes.coordinates(TIMES))[3]
    weights, biases = map(np.asarray, modes.tensors(1))
    u, v, b = map(np.asarray, (factors[1].U, factors[1].V, factors[1].B))
    np.testing.assert_allclose(np.tensordot(c, weights, 1), u @ np.diag(s[weight]) @ v.T, atol=1e-5)
    np.testing.assert_allclose(c @ biases, b @ s[bias], atol=1e-5)


@pytest.mark.filterwarnings("ignore:.t. lies outside")
def test_tangents_and_extrapolation_match_differences(modes):
    ahead, behind = (np.asarray(modes.perturb(1, h, TIMES, POINTS)) for h in (0.02, -0.02))
    assert distance(modes.tangent(1, TIMES, POINTS), (ahead - behind) / 0.04) < 5e-3
    later, earlier = (np.asarray(modes.coordinates(TIMES + h)) for h in (0.01, -0.01))
    moved = modes.perturb(1, 0.5 * (later - earlier)[:, 1] / 0.02, TIMES, POINTS)
    assert distance(modes.extrapolate(1, 0.5, TIMES, POINTS), moved) < 1e-3


def test_polynomials_converge(modes):
    c = np.asarray(modes.coordinates(TIMES))
    gaps = [abs([p(TIMES) for p in modes.polynomials(n)] - c.T).max() for n in (1, 6, 30)]
    assert gaps[0] > 10 * gaps[1] > 100 * gaps[2]


def test_faulty_arguments_are_named(modes):
    for call, word in [
        (lambda: lrnr.hypermodes("run"), "model must"),
        (lambda: lrnr.hypermodes(modes.model, modes=0), "modes must"),
        (lambda: lrnr.hypermodes(modes.model, rtol=2), "rtol"),
        (lambda: modes.perturb(8, 0.1, TIMES, POINTS), "mode must"),
        (lambda: modes.perturb(0, [1, 2], TIMES, POINTS), "step must"),
    ]:
        with pytest.raises(ValueError, match=word):
            call()
