import threading
from contextlib import closing
from dataclasses import replace

import jax
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.prepare.survey import survey
from lrnr_jax.runtime.devices import make_mesh
from lrnr_jax.training.defaults import resolve
from lrnr_jax.training.feed import Feed, PoolReader
from tests.training.waves import SHORT, VALUES, T, X, fronts

SMALL = replace(SHORT, pool_megabytes=0.001)  # the least pool, of 1024 cells


def feed_of(data, config):
    found, config = survey(data), resolve(config, data, 0)
    source = PoolReader(data, found.units, found.counts, config)
    return closing(Feed(source, config, make_mesh(1))), found.units


def mapped(folder, times, values):
    np.save(folder / "u.npy", values)
    return lrnr.Snapshots.from_grid(times, [X], np.load(folder / "u.npy", mmap_mode="r"))


def test_a_round_of_bounded_pools_has_true_cells_of_every_frame():
    times = np.linspace(0, 1, 800)
    data = lrnr.Snapshots.from_grid(times, [X], 3 * times[:, None] + X**2)
    (opened, units), seen = feed_of(data, SMALL), []
    with opened as feed:
        for step in (0, 100, 200):
            pool = [np.asarray(array)[0] for array in feed.pool(step, 0.0)]
            cells, starts, counts, frames, _, used, _ = pool
            assert len(cells) == 1024
            seen += frames[:used].tolist()
            x, u = units.points.from_scaled(cells[:, :1]), units.values.from_scaled(cells[:, 1:2])
            for start, count, i in zip(starts, counts, frames[:used], strict=False):
                part = slice(start, start + count)
                assert count > 0
                np.testing.assert_allclose(u[part], 3 * times[i] + x[part] ** 2, atol=1e-6)
    assert sorted(seen) == list(range(800))


def test_a_pool_depends_on_the_step_and_radius_alone():
    with feed_of(fronts(), SMALL)[0] as walked, feed_of(fronts(), SMALL)[0] as resumed:
        pools = [walked.pool(*key).cells for key in [(0, 0.1), (100, 0.1), (150, 0), (200, 0)]]
        np.testing.assert_array_equal(resumed.pool(200, 0).cells, pools[3])
        assert not np.array_equal(pools[2], pools[3])


def test_a_timed_fit_does_not_wait_for_a_late_part(tmp_path):
    reads, release = [], threading.Event()

    def slow(x, _):
        reads.append(0)
        assert len(reads) <= 2 * len(T) or release.wait(60)
        return x[:, 0] >= 0

    data = mapped(tmp_path, T, VALUES).where(slow)
    with feed_of(data, replace(SMALL, steps=None, seconds=1))[0] as feed:
        first = feed.pool(0, 0.0)
        assert feed.pool(500, 0.0) is first
        release.set()
        feed._next.pool.result(60)
        assert feed.pool(520, 0.0) is not first


def test_a_streamed_fit_is_as_good(tmp_path):
    streamed = lrnr.fit(mapped(tmp_path, T, VALUES), SMALL, validation=fronts())
    whole = lrnr.fit(fronts(), SHORT, validation=fronts())
    assert streamed.model.units == whole.model.units
    assert (streamed.errors.l1 < 1.5 * whole.errors.l1).all()


def test_an_error_in_the_reading_thread_reaches_the_caller(tmp_path):
    data = mapped(tmp_path, T, VALUES)
    opened, _ = feed_of(data, SMALL)
    np.load(tmp_path / "u.npy", mmap_mode="r+")[5] = np.nan
    with opened as feed, pytest.raises(ValueError, match="frame 5"):
        feed.pool(0, 0.0)


def test_data_sets_of_other_sizes_share_one_compiled_program(caplog):
    def compilations(frames, cells):
        t, x = np.linspace(0, 1, frames), np.linspace(0, 1, cells)
        caplog.clear()
        with jax.log_compiles():
            lrnr.fit(lrnr.Snapshots.from_grid(t, [x], x - t[:, None]), replace(SHORT, steps=1))
        return caplog.text.count("Compiling jit(run_chunk)")

    assert [compilations(21, 2100), compilations(70, 3000)] == [1, 0]


@pytest.mark.slow
def test_a_streamed_fit_is_about_as_accurate_as_one_in_memory():
    """Four fronts cross the unit square, and a pool of 1 MB holds a small part of them."""
    times, x = np.linspace(0, 1, 41), np.linspace(0, 1, 64)
    angles = np.linspace(0.3, 2.8, 4)
    u, v = x[:, None, None] - 0.5, x[None, :, None] - 0.5
    phase = 30 * (u * np.cos(angles) + v * np.sin(angles) + 0.1 * np.sin(6 * u) * np.cos(5 * v))
    values = np.stack([np.tanh(phase - 24 * (t - 0.5)) for t in times])
    data, withheld = lrnr.Snapshots.from_grid(times, [x, x], values), np.arange(41) % 5 == 2

    def error(pool_megabytes):
        config = lrnr.Config(steps=400, width=16, rank=8, depth=2, pool_megabytes=pool_megabytes)
        return lrnr.errors(lrnr.fit(data[~withheld], config).model, data[withheld]).l1.mean()

    assert error(1) < 1.5 * error(1e5)
