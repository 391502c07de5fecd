"""The Clawpack set-ups against conservation, symmetry and exact solutions."""

import logging
import shutil
import sys
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from scipy.special import j0

from experiments.problems import (
    acoustics2d,
    advection2d,
    blast,
    blast_family,
    burgers2d,
    fortran_build,
    pyclaw,
    shallow2d,
)
from experiments.problems.amrclaw import cached_output
from experiments.problems.cache import cache_root, cached
from lrnr_jax.formats.examples import example
from lrnr_jax.formats.read import read

needs_pyclaw = pytest.mark.skipif(
    find_spec("clawpack") is None, reason="PyClaw is missing: install the clawpack extra"
)
needs_gfortran = pytest.mark.skipif(
    shutil.which("gfortran") is None, reason="building AMRClaw needs gfortran"
)


@pytest.fixture(scope="module")
def worker():
    with pyclaw.PyClaw() as running:
        yield running


def stacked(data):
    return np.stack([data.frame(i).values for i in range(len(data))])


def totals(data):
    return np.stack([data.frame(i).volumes @ data.frame(i).values for i in range(len(data))])


@needs_pyclaw
def test_a_fresh_solve_gives_the_shipped_example_and_leaves_no_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # An earlier test in this process may have run the docs' example, which imports PyClaw itself.
    monkeypatch.delitem(sys.modules, "clawpack.pyclaw", raising=False)
    handlers = list(logging.root.handlers)
    fresh, shipped = blast.solve(), example("euler1d")
    assert fresh.fields == shipped.fields
    np.testing.assert_allclose(fresh.times, shipped.times)
    # Limiters magnify a compiler's rounding in single cells, so compare in the mean.
    difference = abs(stacked(fresh) - stacked(shipped)).mean(axis=(0, 1))
    assert (difference < 1e-5 * abs(stacked(shipped)).mean(axis=(0, 1))).all()
    assert not list(tmp_path.iterdir())
    assert logging.root.handlers == handlers
    assert "clawpack.pyclaw" not in sys.modules


@needs_pyclaw
def test_a_periodic_blast_keeps_its_momentum_and_collides_sooner(worker):
    data = blast.solve(boundary="periodic", cells=500, frames=77, pyclaw=worker)
    np.testing.assert_allclose(totals(data), [[1, 0, 275.02]] * 77, atol=1e-9)
    collided = (stacked(data)[..., 2] > 1).all(axis=1)  # No cold gas is left between the shocks.
    assert data.times[collided][0] == pytest.approx(0.023, abs=0.001)


@needs_pyclaw
def test_blast_family_scales_as_the_euler_equations_do(worker):
    # Four times the pressure gives the same densities in half the time.
    slow = blast_family.solve([300, 30], pyclaw=worker)
    fast = blast_family.solve([1200, 120], pyclaw=worker)
    assert abs(stacked(slow)[::2, :, 0] - stacked(fast)[:21, :, 0]).mean() < 5e-3


@needs_pyclaw
def test_blast_family_pairs_runs_with_their_parameters(tmp_path, monkeypatch):
    monkeypatch.setattr(blast_family, "CELLS", 20)
    for make, count, first in [
        (blast_family.training, 25, [700, 50]),
        (blast_family.testing, 16, [775, 62.5]),
    ]:
        runs, parameters = make(tmp_path)
        assert (parameters.shape, parameters[0].tolist()) == ((count, 2), first)
        pressures = [0.4 * run.frame(0).values[[0, -1], 2] for run in runs]
        np.testing.assert_allclose(pressures, parameters, rtol=1e-6)


@needs_pyclaw
def test_a_small_hump_follows_the_linear_wave_equation(worker):
    height, width = 1e-3, shallow2d.WIDTH
    data = shallow2d.solve([0.45, 0.6, height], pyclaw=worker)
    np.testing.assert_allclose(totals(data)[:, 0], 1 + height * np.pi * width**2, rtol=1e-12)
    points, values, _ = data.frame(8)  # Before the ring reaches a wall.
    radius = np.linalg.norm(points - [0.45, 0.6], axis=1)
    k = np.linspace(0, 100, 500)
    spectrum = width**2 / 2 * np.exp(-((k * width) ** 2) / 4) * np.cos(k * data.times[8])
    exact = height * np.trapezoid(spectrum * k * j0(np.outer(radius, k)), k)
    assert abs(values[:, 0] - 1 - exact).sum() < 0.04 * abs(exact).sum()


@needs_pyclaw
def test_cached_runs_match_a_solve_and_need_no_clawpack(worker, tmp_path, monkeypatch):
    _, parameters = shallow2d.testing(tmp_path, runs=2)
    monkeypatch.setattr(pyclaw, "find_spec", lambda name: None)
    runs, again = shallow2d.testing(tmp_path, runs=2)
    np.testing.assert_array_equal(again, parameters)
    fresh = shallow2d.solve(parameters[1], pyclaw=worker)
    np.testing.assert_allclose(stacked(runs[1]), stacked(fresh), atol=1e-6)
    with pytest.raises(ModuleNotFoundError):
        shallow2d.testing(tmp_path, runs=2, seed=1)


@needs_pyclaw
def test_a_failing_worker_reports_its_error():
    problem = replace(blast.problem("wall", 10, 2, 1, 1), riemann="no_such_solver")
    with pyclaw.PyClaw() as failing:
        with pytest.raises(RuntimeError, match="no_such_solver"):
            failing.evolve(problem)
        with pytest.raises(RuntimeError, match="has ended"):
            failing.evolve(problem)


def test_missing_pyclaw_says_what_to_install(monkeypatch):
    monkeypatch.setattr(pyclaw, "find_spec", lambda name: None)
    with pytest.raises(ModuleNotFoundError, match=r"`clawpack` extra.*gfortran"):
        blast.solve()


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache for runs. The slow download and library stay in the user's cache."""
    monkeypatch.setattr(fortran_build, "cached", lambda _, *rest: cached(None, *rest))
    return tmp_path


@pytest.mark.slow
@needs_gfortran
def test_amrclaw_conserves_burgers_total_across_levels(cache):
    data = read(burgers2d.output(cache, frames=5, cells=10))
    np.testing.assert_allclose(data.times, np.linspace(0, 2.5, 5))
    assert {patch.level for patch in data.patches(2)} == {1, 2, 3}
    np.testing.assert_allclose(totals(data), 0.25 + 0.1 * 0.75, rtol=1e-6)


@pytest.mark.slow
@needs_gfortran
def test_the_acoustic_ring_moves_at_the_speed_of_sound(cache):
    data = read(acoustics2d.output(cache, frames=6, cells=24))
    np.testing.assert_allclose(totals(data), [[0.4 * np.pi, 0, 0]] * 6, atol=2e-3)
    points, values, _ = data.frame(1)
    outward = (points * values[:, 1:]).sum(axis=1) / np.linalg.norm(points, axis=1)
    crest = np.linalg.norm(points[outward.argmax()])
    assert crest == pytest.approx(0.5 + 2 * data.times[1], abs=0.03)


@pytest.mark.slow
@needs_gfortran
def test_the_swirl_winds_up_and_returns(cache):
    data = read(advection2d.output(cache, frames=5, cells=10))
    moved = [w @ abs(q[:, 0] - (p[:, 0] < 0.5)) for p, q, w in map(data.frame, range(5))]
    assert min(moved[1], moved[3]) > 0.15
    assert max(moved[2], moved[4]) < 0.05


@pytest.mark.slow
@needs_gfortran
def test_an_amrclaw_run_that_stops_early_is_reported(cache):
    with pytest.raises(RuntimeError, match="unknown type for auxiliary"):
        cached_output(replace(burgers2d.SETUP, aux=("nowhere",)), cache, 2, 4)


def test_missing_gfortran_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.delenv("CLAW", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(RuntimeError, match="apt install gfortran"):
        burgers2d.output(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_wrong_claw_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("CLAW", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"CLAW is .*unset it"):
        burgers2d.output(tmp_path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: blast.solve(boundary="open"), "boundary is 'open'"),
        (lambda: blast.solve(cells=100.5), "cells must be a whole number.* is 100.5"),
        (lambda: blast.solve(frames=1), "frames must be a whole number of 2 or more"),
        (lambda: blast.solve(right=np.nan), "right is nan"),
        (lambda: blast_family.solve([1000]), r"pass \[left, right\]"),
        (lambda: shallow2d.solve([0.5, 0.5, -1]), "dry land"),
        (lambda: burgers2d.output(cells=11), "even number"),
        (lambda: burgers2d.output(frames=10_001), "frames is 10001"),
    ],
)
def test_bad_settings_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_cache_holds_only_finished_folders(tmp_path):
    def interrupted(folder):
        (folder / "half").touch()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cached(tmp_path, "run", ["a", "b"], interrupted)
    assert not list(tmp_path.iterdir())
    folder = cached(tmp_path, "run", ["a", "b"], lambda folder: (folder / "whole").touch())
    assert cached(tmp_path, "run", ["a", "b"], interrupted) == folder
    assert [path.name for path in folder.iterdir()] == ["whole"]
    assert cached(tmp_path, "run", ["ab"], lambda folder: None) != folder


def test_the_first_of_two_makers_of_a_folder_wins(tmp_path):
    def overtaken(folder):
        (folder / "second").touch()
        cached(tmp_path, "run", [], lambda other: (other / "first").touch())

    assert [path.name for path in cached(tmp_path, "run", [], overtaken).iterdir()] == ["first"]


def test_the_cache_is_the_argument_then_lrnr_cache_then_the_users(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("LRNR_CACHE", str(tmp_path / "variable"))
    assert cache_root(tmp_path / "argument") == tmp_path / "argument"
    assert cache_root() == tmp_path / "variable"
    monkeypatch.delenv("LRNR_CACHE")
    assert cache_root() == tmp_path / "lrnr-jax"
