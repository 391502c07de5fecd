import copy
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from lrnr_jax import Snapshots, read
from lrnr_jax.common.notices import DataWarning
from lrnr_jax.formats import collect
from lrnr_jax.formats.arrays import npz
from lrnr_jax.formats.describe import describe
from tests.formats.clawfiles import assert_same, write_frame

T, X = np.arange(6.0), np.linspace(0, 1, 9)
U = np.random.default_rng(0).random((6, 9, 2))


@pytest.fixture
def folder(tmp_path):
    for i in range(4):
        write_frame(tmp_path, i, i, field=lambda p, i=i: [p[0] + i, p[1]], kind="binary64")
    return tmp_path


def test_clawpack_frames_are_the_same_and_stay_lazy(folder):
    def derived(data):
        part = data.select([1, 0]).where(lambda x, _: x[:, 0] > 1)[1:]
        return Snapshots.from_runs([part, part[::2]], [1, 2])

    lazy, eager = read(folder, lazy=True), read(folder)
    assert (derived(lazy).lazy, derived(eager).lazy) == (True, False)
    assert_same(derived(lazy), derived(eager))
    assert lazy.patches(2) == eager.patches(2)
    assert describe(folder, lazy=True) == describe(folder)
    # A copy takes the path that another process does: it opens the files anew.
    assert_same(copy.deepcopy(lazy), eager)


def test_damage_shows_on_use_unless_it_is_skipped(folder):
    (folder / "fort.b0002").write_bytes(b"")
    data = read(folder, lazy=True).select([0]).where(lambda x, _: x[:, 0] > 1)
    data.frame(3)
    with pytest.raises(ValueError, match=r"fort\.b0002 is incomplete"):
        data.frame(2)
    with pytest.warns(DataWarning, match="skipped"):
        assert read(folder, lazy=True, skip_damaged=True).times.tolist() == [0, 1, 3]
    with pytest.raises(ValueError, match="lazy must be"):
        read(folder, lazy="yes")


def test_size_decides(folder, monkeypatch):
    monkeypatch.setattr(collect, "LAZY_BYTES", 4 * 35 * 2 * 8)
    assert not read(folder).lazy
    monkeypatch.setattr(collect, "LAZY_BYTES", 4 * 35 * 2 * 8 - 1)
    assert read(folder).lazy
    assert not read(folder, lazy=False).lazy


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray])
def test_mapped_archives_from_many_threads(tmp_path, monkeypatch, save, layout):
    monkeypatch.setattr(npz, "_MAPPED_BYTES", 0)
    save(tmp_path / "u.npz", t=T, x=X, u=layout(U))
    data, order = read(tmp_path / "u.npz", lazy=True), np.arange(60) * 5 % 6
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal([f.values for f in pool.map(data.frame, order)], U[order])


def test_netcdf_is_opened_again_after_another_run(tmp_path):
    pytest.importorskip("netCDF4")
    dataset = pytest.importorskip("xarray").Dataset(
        {"u": (("t", "x"), U[..., 0])}, {"t": T, "x": X}
    )
    dataset.to_netcdf(tmp_path / "u.nc")
    family = Snapshots.from_runs([read(tmp_path / "u.nc", lazy=True) for _ in "ab"], [0, 1])
    for i in (0, 7, 2, 11):
        np.testing.assert_array_equal(family.frame(i).values[:, 0], U[i % 6, :, 0])


def test_memory_does_not_grow_with_the_frames(tmp_path, monkeypatch):
    monkeypatch.setattr(npz, "_MAPPED_BYTES", 0)
    values = np.lib.format.open_memmap(tmp_path / "u.npy", "w+", np.float32, (400, 5000))
    values[:] = np.arange(400)[:, None]
    values[399, 7] = np.inf
    np.save(tmp_path / "t.npy", times := np.arange(400))
    np.save(tmp_path / "x.npy", x := np.arange(5000))
    tracemalloc.start()
    try:
        for data in (Snapshots.from_grid(times, [x], values), read(tmp_path, lazy=True)):
            assert [data.frame(i).values.mean() for i in range(399)] == list(range(399))
            with pytest.raises(ValueError, match=r"frame 399.*infinit"):
                data.frame(399)
        assert tracemalloc.get_traced_memory()[1] < values.nbytes / 4
    finally:
        tracemalloc.stop()
