"""One file, dataset or group for each step."""

import copy
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrnr_jax import read
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.formats.series import in_numeric_order, times_from_names
from lrnr_jax.formats.tables import text
from tests.formats.advice import noticed
from tests.formats.clawfiles import write_frame
from tests.formats.wavefiles import (
    LINE,
    PLANE,
    T,
    X,
    Y,
    assert_wave,
    h5py,
    save_csv,
    save_hdf5,
    save_mat,
    save_netcdf,
    save_npz,
    xr,
)


def as_netcdf(path, x, y, u, **time):
    scalars = {name: ("", value) for name, value in time.items()}
    return save_netcdf(path, x=("x", x), y=("y", y), u=("x y", u), **scalars)


def as_csv(path, x, **columns):
    return save_csv(path, x=x[:, None], **columns)


SAVERS = {"npz": save_npz, "mat": save_mat, "h5": save_hdf5, "nc": as_netcdf, "csv": as_csv}


def write_steps(folder, suffix, labels, *, timed=False):
    files = [folder / f"wave_{label}.{suffix}" for label in labels]
    for file, t, u in zip(files, T, PLANE, strict=True):
        SAVERS[suffix](file, x=X, y=Y, u=u, **({"time": t} if timed else {}))
    return files


@pytest.mark.parametrize("suffix", SAVERS)
def test_times_come_from_the_names_of_a_folder_a_pattern_or_a_list(tmp_path, suffix):
    files = write_steps(tmp_path, suffix, ["0.00", "0.10", "0.20"])
    for path in (tmp_path, tmp_path / f"wave_*.{suffix}", files[::-1]):
        assert_wave(data := read(path))
    assert data.frame(0).points is data.frame(2).points


@pytest.mark.parametrize("suffix", SAVERS)
def test_times_in_the_files_come_before_those_in_the_names(tmp_path, suffix):
    write_steps(tmp_path, suffix, [10, 9, 100], timed=True)
    assert_wave(read(tmp_path))


def test_step_numbers_are_in_numeric_order_with_one_notice(tmp_path):
    write_steps(tmp_path, "npz", [9, 10, 100])
    (tmp_path / "mesh.npz").write_bytes(b"")
    data, notices = noticed(tmp_path)
    assert_wave(data, times=[9, 10, 100])
    assert "leaving out mesh.npz" in notices
    assert len(notices.splitlines()) == 2


@pytest.mark.filterwarnings("ignore::lrnr_jax.DataWarning")
@pytest.mark.parametrize(
    ("names", "times"),
    [
        ("u-001.csv u-002.csv", [1, 2]),
        ("u_-0.5.h5 u_0.h5 u_2.5e-01.h5", [-0.5, 0, 0.25]),
        ("t0p25.mat t1p5.mat", [0.25, 1.5]),
        ("re100_0007_t0.5.npz re100_0008_t0.75.npz", [0.5, 0.75]),
        ("data0.1.csv data0.2.csv data0.10.csv", [1, 2, 10]),
        ("data0.1.csv data0.15.csv data0.2.csv", [0.1, 0.15, 0.2]),
        ("0/line.xy 0.5/line.xy 10/line.xy", [0, 0.5, 10]),
        ("sst_19991231.nc sst_20000101.nc", [946598400, 946684800]),
        ("d01_1970-01-01_23:00:00 d01_1970-01-02_00:30:00", [82800, 88200]),
        ("start.csv middle.csv end.csv", [0, 1, 2]),
    ],
)
def test_times_from_names(names, times):
    assert times_from_names(names.split(), "here").times.tolist() == times


@given(st.lists(st.integers(-(10**6), 10**6), min_size=2, unique=True), st.sampled_from("gfe"))
def test_names_sort_as_their_numbers_do(numbers, style):
    names = [f"run2/u_{n / 8:.9{style}}.h5" for n in numbers]
    assert in_numeric_order(names) == np.argsort(numbers).tolist()


def test_pieces_of_a_parallel_run_are_not_taken_for_steps():
    with pytest.raises(ValueError, match="more than one number"):
        times_from_names([f"u_{step}_{rank}.csv" for step in (0, 1) for rank in (0, 1)], "here")


def test_of_two_series_each_offered_pattern_reads(tmp_path):
    write_steps(tmp_path, "npz", T)
    write_steps(tmp_path, "csv", T)
    with pytest.raises(ValueError, match="more than one series") as refusal:
        read(tmp_path)
    patterns = str(refusal.value).split("'")[1::2]
    assert len(patterns) == 2
    for pattern in patterns:
        assert_wave(read(pattern))


def test_lazy_steps_are_opened_only_when_used(tmp_path, monkeypatch):
    write_steps(tmp_path, "csv", T)
    opened = []
    real = text.read_text
    monkeypatch.setattr(text, "read_text", lambda p, **o: opened.append(p.name) or real(p, **o))
    monkeypatch.chdir(tmp_path)
    data = read("wave_*.csv", lazy=True)
    assert opened == ["wave_0.0.csv"]
    monkeypatch.chdir(tmp_path.parent)
    assert_wave(data)
    assert_wave(copy.deepcopy(data))


@pytest.mark.parametrize("timed", [False, True])
def test_a_damaged_step_is_named_and_can_be_skipped(tmp_path, timed):
    files = write_steps(tmp_path, "h5", T, timed=timed)
    files[0].write_bytes(files[0].read_bytes()[:900])
    with pytest.raises(ValueError, match=r"wave_0\.0\.h5.*`skip_damaged`"):
        read(tmp_path)
    assert noticed(tmp_path, skip_damaged=True)[0].times.tolist() == [0.1, 0.2]


def test_steps_must_agree_in_their_fields(tmp_path):
    save_csv(tmp_path / "t0.csv", x=X, u=LINE[0], p=1.0)
    save_csv(tmp_path / "t0.1.csv", x=X, p=1.0, u=LINE[1])
    save_csv(tmp_path / "t0.2.csv", x=X, u=LINE[2])
    with pytest.raises(ValueError, match=r"t0\.2\.csv has the fields u.*`fields`"):
        read(tmp_path)
    assert_wave(read(tmp_path, fields="u"))
    assert read(sorted(tmp_path.iterdir())[::2]).frame(1).values[:, 1].tolist() == [1] * 5


@pytest.mark.parametrize("save", [save_csv, save_npz])
def test_a_step_keeps_its_temperature_and_mass_fraction(tmp_path, save):
    for t, u in zip(T, LINE, strict=True):
        file = tmp_path / f"t{t}.{save.__name__[5:]}"
        save(file, x=X, u=u, T=300 + t * u, Y=u**2)
    assert_wave(data := read(tmp_path))
    assert data.fields == ("u", "T", "Y")


def test_stretches_of_a_run_join_in_the_first_unit_of_time(tmp_path):
    for name, hours, day, u in (("a1", [0.0, 12], 1, LINE[:2]), ("a2", [0.0], 2, LINE[2:])):
        time = ("time", hours, {"units": f"hours since 2001-02-0{day}", "calendar": "noleap"})
        save_netcdf(tmp_path / name, time=time, x=("x", X), u=("time x", u, {"units": "m"}))
    assert_wave(data := read(tmp_path), times=[0, 12, 24])
    assert (data.metadata.calendar, data.metadata.unit("u")) == ("noleap", "m")


def test_files_that_overlap_in_time_get_a_notice(tmp_path):
    for leg, times in enumerate(([0, 1, 2], [1.001, 2.001, 3])):
        save_npz(tmp_path / f"leg{leg}.npz", t=times, x=X, u=LINE)
    data, notices = noticed(tmp_path)
    assert data.times.tolist() == [0, 1, 1.001, 2, 2.001, 3]
    assert "back from 2 to 1.001" in notices
    assert "leg1.npz" in notices


def test_tables_with_times_are_parsed_once(tmp_path, monkeypatch):
    files = write_steps(tmp_path, "csv", T, timed=True)
    opened = []
    real = text.read_text
    monkeypatch.setattr(text, "read_text", lambda p, **o: opened.append(p) or real(p, **o))
    assert_wave(read(tmp_path))
    assert opened == files


def test_separate_runs_are_not_joined(tmp_path):
    for member in (1, 2):
        save_npz(tmp_path / f"member{member}.npz", t=T, x=X, u=member * LINE)
    with pytest.raises(ValueError, match="no steps of one run"):
        read(tmp_path)


@pytest.mark.parametrize("suffix", ["h5", "nc"])
def test_a_time_in_an_attribute(tmp_path, suffix):
    for i, file in enumerate(write_steps(tmp_path, suffix, range(3))):
        with h5py.File(file, "r+") as opened:
            opened.attrs["time"] = T[i]
    assert_wave(read(tmp_path))


def test_a_time_that_all_steps_share_yields_to_the_names(tmp_path):
    for t, u in zip(T, LINE, strict=True):
        save_npz(tmp_path / f"u{t}.npz", t=0.0, x=X, u=u)
    data, notices = noticed(tmp_path)
    assert_wave(data)
    assert "every step has the time 0" in notices


def test_steps_in_folders_named_after_their_times(tmp_path):
    for t, u in zip(T, LINE, strict=True):
        (tmp_path / f"{t:g}").mkdir()
        save_csv(tmp_path / f"{t:g}" / "line.csv", x=X, u=u)
    assert_wave(read(tmp_path / "*" / "line.csv"))
    assert_wave(read(tmp_path))


def test_some_clawpack_frames_by_pattern(tmp_path):
    for n in (1, 2, 10):
        write_frame(tmp_path, n, n)
    assert read(tmp_path / "fort.?000*").times.tolist() == [1, 2]
    with pytest.raises(FileNotFoundError, match="matches no file"):
        read(tmp_path / "*.nc")


def test_npy_steps_take_the_coordinates_beside_them(tmp_path):
    for i, u in enumerate(LINE):
        np.save(tmp_path / f"u_{i:04d}.npy", u)
    assert_wave(noticed(tmp_path)[0], times=[0, 1, 2])
    np.save(tmp_path / "t.npy", T)
    np.save(tmp_path / "x.npy", X)
    assert_wave(read(tmp_path))
    assert_wave(read(tmp_path / "u_*.npy"))


def test_lazy_npy_steps_do_not_pile_up(tmp_path):
    np.save(tmp_path / "x.npy", np.arange(20_000))
    for i in range(100):
        np.save(tmp_path / f"u_t{i}.npy", np.full(20_000, float(i)))
    data = read(tmp_path, lazy=True)
    tracemalloc.start()
    try:
        assert [data.frame(i).values.max() for i in range(100)] == list(range(100))
        assert tracemalloc.get_traced_memory()[1] < 100 * 20_000 * 8 / 4
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["u/{i}", "u_{i:04d}", "step_{i}/u", "Step#{i}/u", "run1/{i}/u"])
def test_a_dataset_for_each_step(tmp_path, name):
    steps = {name.format(i=5 * i): u for i, u in enumerate(PLANE)}
    assert_wave(data := read(save_hdf5(tmp_path / "data", t=T, x=X, y=Y, **steps)))
    assert data.fields == ("u",)
    data, _ = noticed(save_hdf5(tmp_path / "data", x=X, y=Y, **steps))
    assert_wave(data, times=[0, 5, 10])


@pytest.mark.parametrize("stamp", ["group attribute", "dataset attribute", "dataset"])
def test_a_group_for_each_step_with_its_own_time_and_cells(tmp_path, stamp):
    with h5py.File(tmp_path / "data", "w") as file:
        for i, t in enumerate(T):
            group = file.create_group(f"frame{i}")
            group.update(x=X + i, u=np.sin(X + i - t), v=X)
            holder = {"group attribute": group.attrs, "dataset attribute": group["u"].attrs}
            holder.get(stamp, group)["time"] = t
    assert_wave(data := read(tmp_path / "data"))
    assert data.frame(2).points[0] == 2


def test_steps_of_a_temperature_and_of_the_time(tmp_path):
    steps = {
        f"run/{name}/{9 * i}": values[i]
        for i in range(3)
        for name, values in (("T", LINE), ("t", T))
    }
    assert_wave(data := read(save_hdf5(tmp_path / "data", x=X, **steps)))
    assert data.fields == ("T",)


@pytest.mark.parametrize("fields", [{"u": LINE}, {f"u/{i}": u for i, u in enumerate(LINE)}])
def test_plain_hdf5_keeps_its_units(tmp_path, fields):
    with h5py.File(save_hdf5(tmp_path / "data", t=T, x=X, **fields), "r+") as file:
        file["t"].attrs.update(units="days since 2000-01-01", calendar=b"noleap")
        for name in ("x", *fields):
            file[name].attrs["units"] = "km" if name == "x" else "K"
    expected = Metadata((("x", "km"), ("u", "K")), "days since 2000-01-01", "noleap")
    assert read(tmp_path / "data").metadata == expected


def test_as_many_steps_as_cells(tmp_path):
    steps = {f"u{i}": u[:3] for i, u in enumerate(LINE)}
    path = save_mat(tmp_path / "data", t=T, x=X[:3], **steps)
    for order in (None, "tx", "time,x"):
        assert_wave(read(path, order=order), cells=3)


def test_numbered_fields_are_no_steps(tmp_path):
    fields = {f"q{i}": LINE for i in range(3)}
    assert read(save_npz(tmp_path / "data", t=T, x=X, **fields)).fields == ("q0", "q1", "q2")
    assert_wave(read(save_npz(tmp_path / "data", t=T, x=X, u=LINE, x0=0, x1=4, t0=0, t1=1)))
    assert_wave(noticed(save_npz(tmp_path / "data", t=T, x=X, u=LINE, c0=X, c1=X, c2=X))[0])
    with pytest.raises(ValueError, match="`order`"):
        read(save_npz(tmp_path / "data", x=X, q0=PLANE[0], q1=PLANE[1]))


def test_a_netcdf_group_for_each_step(tmp_path):
    tree = {f"step{i}": xr.Dataset({"u": ("x", LINE[i]), "time": T[i]}) for i in range(3)}
    xr.DataTree.from_dict({"/": xr.Dataset(coords={"x": X}), **tree}).to_netcdf(tmp_path / "data")
    assert_wave(read(tmp_path / "data"))


def test_steps_that_differ_in_their_units_or_their_clock_get_a_notice(tmp_path):
    (tmp_path / "t0.csv").write_text("lon (deg),p (Pa),u\n0,1000,1\n1,1000,1\n")
    (tmp_path / "t1.csv").write_text("t,lon (degrees_east),p (kPa),u (m)\n7,0,1,1\n7,1,1,1\n")
    data, notices = noticed(tmp_path)
    assert data.times.tolist() == [0, 1]
    assert notices.replace(f"{tmp_path / 't1.csv'}: ", "").splitlines() == [
        "left out its own time, since the first step has none",
        "p is in kPa, but in Pa in the first step; it is not converted",
    ]


def test_no_array_is_hidden_by_steps_of_its_name(tmp_path):
    steps = {f"u_{i}": u for i, u in enumerate(LINE)}
    data, notices = noticed(save_npz(tmp_path / "data", t=T, x=X, u=X, **steps))
    assert_wave(data)
    assert "left out u: each step has its own" in notices
    others = {f"u{i}": -u for i, u in enumerate(LINE)}
    assert_wave(data := read(save_npz(tmp_path / "data", t=T, x=X, **steps, **others)))
    np.testing.assert_array_equal(data.frame(1).values[:, 1], -LINE[1])
    with h5py.File(save_hdf5(tmp_path / "data", t=7 * T, x=X, **steps), "r+") as file:
        for name, time in zip(steps, T, strict=True):
            file[name].attrs["time"] = time
    data, notices = noticed(tmp_path / "data")
    assert_wave(data)
    assert "left out t: each step states another time" in notices
