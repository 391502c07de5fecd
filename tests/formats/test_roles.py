"""The one rule, in each family of formats: a name never outvotes the data."""

import shlex

import numpy as np
import pytest

from lrnr_jax import read
from lrnr_jax.cli import main
from lrnr_jax.formats.describe import as_text, describe
from tests.formats.advice import followed, noticed, offers
from tests.formats.wavefiles import (
    AT_NODES,
    LINE,
    NODES,
    PLANE,
    T,
    X,
    Y,
    assert_wave,
    save_csv,
    save_hdf5,
    save_mat,
    save_netcdf,
    save_npz,
)

RANDOM = np.random.default_rng(0).random((3, 200))


def save_columns(path, **columns):
    return save_npz(
        path,
        **dict(zip(columns, map(np.ravel, np.broadcast_arrays(*columns.values())), strict=True)),
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.fixture(params=[save_csv, save_columns])
def table(request, path):
    return lambda **columns: request.param(path, **columns)


def on_nodes(kind, path, nodes, values):
    if kind == "table":
        return save_csv(path, t=T[:, None], **nodes, u=values)
    if kind == "arrays":
        return save_npz(path, t=T, **nodes, u=values)
    variables = {name: ("node", column) for name, column in nodes.items()}
    return save_netcdf(path, time=("step", T), **variables, u=("step node", values))


@pytest.mark.parametrize("heat", [300 + LINE, np.round(300 + LINE), 300 + 0 * LINE + X])
def test_a_temperature_is_no_time(table, heat):
    data = read(table(step=np.arange(3)[:, None], x=X, T=heat, p=LINE))
    assert data.fields == ("T", "p")
    assert_wave(data, times=[0, 1, 2], field=1)


@pytest.mark.parametrize("heat", [np.round(300 + PLANE[0].ravel()), 300 + NODES["y"], 300.0])
def test_one_snapshot_is_not_cut_into_frames_by_its_temperature(table, heat):
    with pytest.raises(ValueError, match=r"T is not the time.*folder"):
        read(table(**NODES, T=heat, p=AT_NODES[0]))


def test_nor_is_a_labelled_snapshot(path):
    with pytest.raises(ValueError, match=r"no times.*folder"):
        read(save_netcdf(path, x=("node", X), T=("node", LINE[0]), p=("node", LINE[0])))


def test_a_capital_t_is_the_time_where_the_data_agree(table):
    assert_wave(read(table(T=T[:, None], X=X, U=LINE)))


def test_a_variable_that_fields_names_is_not_guessed_to_be_an_axis(table):
    path = table(t=T[:, None], x=X, y=X**2, u=LINE)
    assert read(path).axes == ("x", "y")
    data = read(path, fields="u,y")
    assert (data.axes, data.fields) == (("x",), ("u", "y"))


def test_a_mass_fraction_is_no_axis(table):
    data = read(table(t=T[:, None], x=X, rho=LINE, Y=LINE**2))
    assert (data.axes, data.fields) == (("x",), ("rho", "Y"))


@pytest.mark.parametrize("time", ["t", "T"])
def test_points_that_move_keep_their_axes(table, time):
    x, y = RANDOM[:, :20], RANDOM[:, 20:40]
    assert_wave(read(table(**{time: T[:, None]}, x=x, y=y, u=np.sin(x - T[:, None]) + 10 * y)))


@pytest.mark.parametrize("save", [save_npz, save_mat, save_hdf5])
def test_fields_may_be_named_like_coordinates(path, save):
    uniform = np.broadcast_to(T[:, None, None], PLANE.shape) + 300
    data = read(save(path, t=T, x=X, y=Y, rho=PLANE, Y=PLANE, Ts=PLANE, z=PLANE, T=uniform))
    assert (data.axes, set(data.fields)) == (("x", "y"), {"rho", "Y", "Ts", "z", "T"})
    data = read(save(path, t=T, x=X, y=LINE))
    assert data.fields == ("y",)
    assert_wave(data)


@pytest.mark.parametrize("kind", ["table", "arrays", "labelled"])
def test_a_bed_is_no_axis_but_a_cloud_of_points_has_three(path, kind):
    x, y, z = RANDOM
    data, notices = noticed(on_nodes(kind, path, {"x": x, "y": y, "z": x * y}, RANDOM))
    assert data.axes == ("x", "y")
    assert read(path, **offers(notices)[0]).axes == ("x", "y", "z")
    assert read(on_nodes(kind, path, {"x": x, "y": y, "z": z}, RANDOM)).axes == ("x", "y", "z")
    assert read(on_nodes(kind, path, {"x": x, "y": x, "z": x}, RANDOM)).axes == ("x", "y", "z")


def test_what_the_file_states_comes_before_a_name(path):
    save_netcdf(
        path,
        time=("n", 7 * T),
        age=("n", T, {"standard_name": "time"}),
        x=("node", 7 * X),
        east=("node", X, {"axis": "X"}),
        u=("n node", LINE),
    )
    data, notices = noticed(path)
    assert_wave(data)
    assert "left out time, x" in notices
    text = as_text(describe(path))
    assert "age: the time; its standard_name is time" in text
    assert "east: an axis; its attribute axis is X" in text
    assert "u: a field" in text


def test_info_says_why_a_name_was_overruled(path):
    reasons = describe(save_csv(path, t=T[:, None], x=X, Y=LINE))["reasons"]
    assert [(r["name"], r["role"]) for r in reasons] == [
        ("t", "time"),
        ("x", "axis"),
        ("Y", "field"),
    ]
    assert "changes with time" in reasons[2]["why"]


def test_edges_give_centres_and_widths(path):
    edges = np.array([-0.5, 0.5, 1.5, 2.5, 3.5, 6.5])
    data, notices = noticed(save_npz(path, t=T, x=edges, y=Y, u=PLANE))
    assert "edges" in notices
    np.testing.assert_allclose(data.frame(0).points[::4, 0], [0, 1, 2, 3, 5])
    np.testing.assert_allclose(data.frame(0).volumes[::4], [0.1, 0.1, 0.1, 0.1, 0.3])
    assert_wave(noticed(save_npz(path, t=T, x=edges, xc=X, u=LINE))[0])


def test_nothing_is_dropped_without_a_notice(path):
    _, notices = noticed(save_npz(path, t=T, x=X, u=LINE, bed=X, energy=T, nu=0.1))
    assert "bed, energy" in notices
    assert "nu: left out" in as_text(describe(path))
    _, notices = noticed(save_mat(path, t=T, x=X, u=LINE, runs=np.array([[1], "a"], object)))
    assert "left out runs" in notices


TIMES = T[:, None]
REFUSALS = {
    "two times": (lambda p: save_npz(p, t=T, time=2 * T, x=X, u=LINE), 2),
    "two x": (lambda p: save_npz(p, t=T, x=X, xc=2 * X, u=LINE), 2),
    "unnamed time": (lambda p: save_npz(p, age=T, x=X, u=LINE), 1),
    "unnamed axis": (lambda p: save_npz(p, t=T, r=X, u=LINE), 1),
    "both unnamed": (lambda p: save_npz(p, age=T, r=X, u=LINE), 2),
    "no time": (lambda p: save_npz(p, x=X, y=Y, u=PLANE), 1),
    "no axes": (lambda p: save_npz(p, t=T, u=PLANE), 3),
    "one array": (lambda p: save_mat(p, u=LINE), 2),
    "square": (lambda p: save_hdf5(p, t=T, x=X, y=X, u=np.ones((3, 5, 5))), 2),
    "extra axis": (lambda p: save_npz(p, t=T, x=X, u=[LINE, LINE]), 2),
    "square steps": (lambda p: save_npz(p, x=X, y=X, u_0=np.eye(5), u_1=np.eye(5)), 2),
    "runs in groups": (
        lambda p: save_hdf5(
            p, x=X, **{f"run{i}/{k}": v for i in (1, 2) for k, v in (("t", T), ("u", LINE))}
        ),
        2,
    ),
    "column of ages": (lambda p: save_csv(p, age=TIMES, x=X, u=LINE), 1),
    "column of radii": (lambda p: save_csv(p, t=TIMES, r=X, u=LINE), 1),
    "two columns of time": (lambda p: save_csv(p, t=TIMES, time=2 * TIMES, x=X, u=LINE), 2),
    "record dimension": (lambda p: save_netcdf(p, x=("x", X), u=("record x", LINE)), 1),
    "two grids": (
        lambda p: save_netcdf(
            p, t=("t", T), x=("x", X), u=("t x", LINE), v=("t x y two", np.ones((3, 5, 4, 2)))
        ),
        2,
    ),
    "two sets of nodes": (
        lambda p: save_netcdf(
            p,
            t=("t", T),
            u=("t n", AT_NODES),
            **{f"{k}{i}": ("n", i * v, {"axis": k}) for i in (1, 2) for k, v in NODES.items()},
        ),
        2,
    ),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_every_reading_that_a_refusal_offers_works(path, case):
    save, count = REFUSALS[case]
    assert len(followed(save(path))) == count


@pytest.mark.parametrize("case", ["two times", "both unnamed", "extra axis", "runs in groups"])
def test_the_command_offers_them_as_flags_that_work(path, case, capsys):
    save, count = REFUSALS[case]
    assert main(["info", str(save(path))]) != 0
    readings = capsys.readouterr().err.partition("Set ")[2].split("; or ")
    assert len(readings) == count
    for reading in readings:
        assert main(["info", str(path), *shlex.split(reading.partition(" for ")[0])]) == 0


def test_the_readings_of_a_refusal_differ_as_they_say(path):
    first, second = followed(save_npz(path, t=T, x=X[:3], u=LINE[:, :3]))
    assert_wave(first, cells=3)
    np.testing.assert_array_equal(second.frame(1).values[:, 0], LINE[:, 1])


def test_an_imaginary_part_of_rounding_error_can_be_kept(path):
    data, notices = noticed(save_mat(path, t=T, x=X, u=LINE + 2e-6j))
    assert data.fields == ("u",)
    assert read(path, **offers(notices)[0]).frame(0).values[0].tolist() == [0, 2e-6]
