"""The constructions against closed-form solutions."""

import jax
import numpy as np
import pytest

import lrnr_jax as lrnr

TIMES = np.array([0.0, 0.23, 0.6])
DOMAIN = np.array([(-1.0, 0.5), (2.0, 3.0), (0.0, 0.8)])


def inside(d, count=200):
    return np.random.default_rng(1).uniform(*DOMAIN[:d].T, (count, d))


def random_waves(d, count, seed):
    rng = np.random.default_rng(seed)
    w = rng.standard_normal((count, d))
    return lrnr.PlaneWaves(rng.standard_normal(count), w, -(w * inside(d, count)).sum(axis=1))


def ramps(waves, x):
    return np.maximum(x @ waves.directions.T + waves.offsets, 0) @ waves.amplitudes


def relative(model, x, exact):
    return np.linalg.norm(model.predict(TIMES, x)[..., 0] - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_wave_from_plane_waves_is_dalemberts_solution(d):
    u0, v0, c, x = random_waves(d, 5, 2), random_waves(d, 4, 3), 1.7, inside(d)
    exact, ct = np.zeros((len(TIMES), len(x))), c * TIMES[:, None]
    for a, w, b in zip(u0.amplitudes, u0.directions, u0.offsets, strict=True):
        shift = ct[..., None] * w / np.linalg.norm(w)
        exact += a * (np.maximum((x + shift) @ w + b, 0) + np.maximum((x - shift) @ w + b, 0)) / 2
    for a, w, b in zip(v0.amplitudes, v0.directions, v0.offsets, strict=True):
        # The length of the interval of dependence that lies where the step is on.
        exact += a * np.clip((x @ w + b) / np.linalg.norm(w) + ct, 0, 2 * ct) / (2 * c)
    with jax.enable_x64():
        model = lrnr.wave_model(u0, v0, speed=c, domain=DOMAIN[:d], duration=0.6)
        assert relative(model, x, exact) < 1e-13
        assert model.ranks == ((d, 2), (1, 0))
        expected = [[1] * (d + 1) + [t, 1] for t in TIMES]
        np.testing.assert_allclose(model.coefficients(TIMES), expected, atol=1e-15)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_advection_from_plane_waves_is_a_shift(d):
    u0, v, x = random_waves(d, 6, 4), np.array([0.7, -1.1, 0.3])[:d], inside(d)
    model = lrnr.advection_model(u0, velocity=v, domain=DOMAIN[:d], duration=0.6)
    assert model.ranks == ((d, 2), (1, 0))
    assert relative(model, x, ramps(u0, x - TIMES[:, None, None] * v)) < 1e-6


@pytest.mark.parametrize(("d", "tolerance"), [(1, 1e-4), (2, 3e-3), (3, 3e-2)])
def test_wave_from_functions_is_a_standing_wave(d, tolerance):
    k, c, x = np.array([2.0, 1.5, 1.0])[:d], 0.8, inside(d)
    omega, t = c * np.linalg.norm(k), TIMES[:, None]

    def u0(x):
        return np.cos(k * x).prod(axis=1)

    def v0(x):
        return np.sin(k * x).prod(axis=1)

    model = lrnr.wave_model(u0, v0, speed=c, domain=DOMAIN[:d], duration=0.6)
    assert len(model.network.factors[0].U) == 1024
    exact = u0(x) * np.cos(omega * t) + v0(x) * np.sin(omega * t) / omega
    assert relative(model, x, exact) < 10 * tolerance
    at_rest = lrnr.wave_model(u0, speed=c, domain=DOMAIN[:d], duration=0.6)
    assert relative(at_rest, x, u0(x) * np.cos(omega * t)) < tolerance


@pytest.mark.parametrize(("d", "tolerance"), [(1, 1e-4), (2, 3e-3), (3, 3e-2)])
def test_advection_from_a_function_brings_in_what_starts_outside(d, tolerance):
    v, x = np.array([1.5, -1.0, 0.5])[:d], inside(d)

    def u0(x):
        return np.sin(2 * x).prod(axis=-1)

    model = lrnr.advection_model(u0, velocity=v, domain=DOMAIN[:d], duration=0.6, width=512)
    assert relative(model, x, u0(x - TIMES[:, None, None] * v)) < tolerance


def test_a_uniform_velocity_lifts_the_surface_at_that_rate():
    model = lrnr.wave_model(
        None, lambda x: np.full(len(x), 3.0), speed=2, domain=DOMAIN[:2], duration=0.6, width=16
    )
    x = inside(2)
    _, rate = jax.jvp(lambda t: model.predict(t, x), (TIMES[1:],), (np.ones(2),))
    np.testing.assert_allclose(rate, 3, rtol=1e-5)


def test_map_coordinates_lose_nothing_and_the_model_saves(tmp_path):
    def u0(x):
        return np.sin((x[..., 0] - 5e6) / 3)

    model = lrnr.advection_model(u0, velocity=4, domain=(5e6, 5e6 + 10), duration=0.6, width=512)
    lrnr.save(model, tmp_path / "model")
    x = np.linspace(5e6, 5e6 + 10, 200)[:, None]
    assert relative(lrnr.load(tmp_path / "model"), x, u0(x - 4 * TIMES[:, None, None])) < 1e-4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"displacement": None}, "both None"),
        ({"displacement": np.ones(5)}, "displacement must be PlaneWaves or a function"),
        ({"displacement": lambda x: x}, r"displacement must map points .* returned"),
        ({"velocity": lambda x: np.where(x[:, 0] < 0, np.nan, 1)}, "velocity is not finite at"),
        ({"velocity": random_waves(3, 2, 0)}, "velocity has directions of shape"),
        ({"speed": 0}, "speed must be a positive"),
        ({"duration": np.nan}, "duration must be a positive"),
        ({"domain": [(0, 1), (1, 1)]}, "domain must hold"),
        ({"domain": [0, 1, 2]}, "domain must hold"),
        ({"width": 7}, "width must be a whole number from 8"),
        ({"width": 10**6}, "width must be a whole number"),
    ],
)
def test_faulty_arguments_are_named(change, message):
    sound = {"displacement": lambda x: x[:, 0], "speed": 1, "duration": 1, "width": 32}
    with pytest.raises(ValueError, match=message):
        lrnr.wave_model(**{**sound, "domain": [(0, 1), (0, 1)], **change})


def test_faulty_waves_and_velocities_are_named():
    with pytest.raises(ValueError, match="must have shapes"):
        lrnr.PlaneWaves([1, 2], [[1, 0]], [0, 0])
    with pytest.raises(ValueError, match="directions has a row that is zero"):
        lrnr.PlaneWaves([1], [[0, 0]], [0])
    with pytest.raises(ValueError, match="velocity has 1 entries; pass 2"):
        lrnr.advection_model(random_waves(2, 3, 0), velocity=1, domain=DOMAIN[:2], duration=1)
