"""The Gaussian process, against scikit-learn and against refitting without each run."""

import numpy as np
import pytest
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

from lrnr_jax.common.gaussian_process import KERNELS, GaussianProcess, fit_process

LENGTHS = np.array([0.4, 9.0])
DESIGN = qmc.Halton(2, seed=0).random(30) * [1, 10]
QUERIES = np.random.default_rng(1).uniform(0.1, 0.9, (20, 2)) * [1, 10]


def waves(mu):
    x = np.linspace(0, 1, 40)
    return (1 + mu[:, 1:] / 20) * np.sin(6 * (x - mu[:, :1]))


RUNS = waves(DESIGN)


@pytest.mark.parametrize("constant_mean", [False, True])
@pytest.mark.parametrize("kind", KERNELS)
def test_the_mean_matches_scikit_learn(kind, constant_mean):
    kernel = RBF(LENGTHS) if kind == "gaussian" else Matern(LENGTHS, nu=2.5)
    if constant_mean:  # An unknown mean is the limit of a constant kernel of large variance.
        kernel += ConstantKernel(1e5)
    oracle = GaussianProcessRegressor(kernel, alpha=1e-3, optimizer=None).fit(DESIGN, RUNS + 3)
    mean = oracle.predict(QUERIES)
    process = GaussianProcess.of(DESIGN, kind, LENGTHS, 1e-3, constant_mean=constant_mean)
    np.testing.assert_allclose(process.weights(QUERIES) @ (RUNS + 3), mean, atol=1e-5)


@pytest.mark.parametrize("constant_mean", [False, True])
def test_leave_one_out_matches_a_fit_without_the_run(constant_mean):
    def process(design):
        return GaussianProcess.of(design, "matern", LENGTHS, 1e-4, constant_mean=constant_mean)

    whole, others = process(DESIGN), process(DESIGN[1:])
    weights = others.weights(DESIGN[0])
    np.testing.assert_allclose(whole.leave_one_out[0], [0, *weights], atol=1e-9)
    error = ((weights @ RUNS[1:] - RUNS[0]) ** 2).sum()
    assert whole.squared_errors(RUNS @ RUNS.T)[0] == pytest.approx(error)


@pytest.mark.parametrize("kind", KERNELS)
def test_the_search_ends_at_a_minimum(kind):
    noisy = RUNS + 0.05 * np.random.default_rng(2).standard_normal(RUNS.shape)
    gram = noisy @ noisy.T
    best = fit_process(DESIGN, gram, kernels=(kind,))
    for *factors, factor in np.exp(0.3 * np.vstack([np.eye(3), -np.eye(3)])):
        moved = GaussianProcess.of(DESIGN, kind, best.length_scales * factors, best.nugget * factor)
        assert moved.squared_errors(gram).sum() > 0.999 * best.squared_errors(gram).sum()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_it_predicts_as_well_as_scikit_learn_tuned_by_likelihood():
    kernel = ConstantKernel() * RBF([1.0, 10.0]) + WhiteKernel(1e-6, (1e-10, 1))
    oracle = GaussianProcessRegressor(kernel).fit(DESIGN, RUNS).predict(QUERIES)
    ours = fit_process(DESIGN, RUNS @ RUNS.T).weights(QUERIES) @ RUNS
    assert abs(ours - waves(QUERIES)).mean() < 1.5 * abs(oracle - waves(QUERIES)).mean()


def test_equal_runs_and_a_constant_parameter_give_finite_weights():
    design = np.array([[0.0, 5], [1, 5]])
    weights = fit_process(design, np.zeros((2, 2))).weights(np.array([0.5, 5]))
    np.testing.assert_allclose(weights, [0.5, 0.5])
    with pytest.raises(ValueError, match="two or more runs"):
        fit_process(design[:1], np.ones((1, 1)))
