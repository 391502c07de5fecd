"""`lrnr forecast`, `reconstruct` and `place`, on the exact family and on the shared run."""

import csv
import json

import numpy as np
import pytest

import lrnr_jax as lrnr
from tests.cli.calls import lrnr_command
from tests.inversion.families import CELLS, TIMES, exact, noisy, rough_model
from tests.meshes import quick
from tests.waves import TIMES as WAVE_TIMES
from tests.waves import exact as wave

BUOYS = {"west": 0.05, "=mid": 0.4, "east": 1.0}


@pytest.fixture(scope="module")
def family(tmp_path_factory):
    folder = tmp_path_factory.mktemp("family")
    lrnr.save(rough_model(), folder / "model")
    (folder / "buoys.csv").write_text("name,x\n" + "".join(f"{n},{x}\n" for n, x in BUOYS.items()))
    return folder


def write_readings(path, times, values):
    with path.open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["t", "name", "p", "u"])
        for time, row in zip(times, values, strict=True):
            table.writerows([time, name, *fields] for name, fields in zip(BUOYS, row, strict=True))
    return path


@pytest.mark.filterwarnings("default")
def test_reconstruct_writes_the_field_and_its_band(family, tmp_path, capsys):
    values = noisy(exact(1.4, 2.6, TIMES[:30], list(BUOYS.values())))
    seen = write_readings(tmp_path / "seen.csv", 50 + TIMES[:30], values)
    out = tmp_path / "ahead.csv"
    where = ["--stations", family / "buoys.csv", "--at", 0.9, "--out", out, "--json"]
    assert lrnr_command("reconstruct", family, seen, "--start", 50, *where) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["explained"] and list(facts["misfit"]) == list(BUOYS)
    table = np.genfromtxt(out, delimiter=",", names=True)
    truth = exact(1.4, 2.6, table["t"] - 50, [0.9])[:, 0, 0]
    assert table["t"][-1] == 52
    assert ((table["p_lower"] < truth) & (truth < table["p_upper"])).all()
    assert abs(table["p"] - truth).mean() < 0.01

    values[:, 2] += 0.3
    write_readings(seen, 50 + TIMES[:30], values)
    assert (
        lrnr_command("reconstruct", family, seen, "--start", 50, *where, "--overwrite", "--no-band")
        == 3
    )
    assert "explains the readings of gauge east," in capsys.readouterr().err
    assert "p_lower" not in out.read_text()


def test_placed_gauges_keep_their_names(family, tmp_path):
    out = tmp_path / "chosen.csv"
    choose = ["place", family, 1, "--candidates", family / "buoys.csv", "--out", out]
    assert lrnr_command(*choose, "--region", 0.2, 0.6) == 0
    chosen = lrnr.read_gauges(out)
    assert (chosen.labels, chosen.points.tolist()) == (("=mid",), [[0.4]])
    assert "\n=" not in out.read_text()
    assert lrnr_command(*choose) == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
def test_forecast_goes_on_from_a_run(run, tmp_path, capsys):
    out = tmp_path / "ahead.csv"
    assert lrnr_command("forecast", run, "--tol", 0.3, "--at", 0.8, "--out", out, "--json") == 0
    facts = json.loads(capsys.readouterr().out)
    table = np.loadtxt(out, delimiter=",", skiprows=1, ndmin=2)
    assert WAVE_TIMES[-1] < table[0, 0] and table[-1, 0] <= facts["horizon"] + 1e-6
    np.testing.assert_allclose(table[0, -2:], wave(table[0, 0], 0.8)[0, 0], atol=0.1)
    expected = np.loadtxt(tmp_path / "ahead_expected_error.csv", delimiter=",", skiprows=1, ndmin=2)
    np.testing.assert_array_equal(expected, np.column_stack([table[:, 0], facts["errors"]]))

    far = ["forecast", run, "--grid", 4, "--times", 100, "--refit-steps", 1, "--json", "--out"]
    assert lrnr_command(*far, tmp_path / "far.npz") == 3
    errors = json.loads(capsys.readouterr().out)["errors"]
    with np.load(tmp_path / "far.npz") as stored:
        assert stored["expected_error"].tolist() == errors
    assert lrnr.read(tmp_path / "far.npz").fields == tuple(facts["fields"])
    assert lrnr_command(*far, tmp_path / "far.nc") == 3
    np.testing.assert_allclose(lrnr.read(tmp_path / "far.nc").frame(0).values[:1, 2:], errors, 1e-6)
    assert "beyond the forecast's horizon" in capsys.readouterr().err


@pytest.mark.filterwarnings("default")
def test_estimate_rejects_what_reconstruct_rejects(family, tmp_path, capsys):
    values = 100 * noisy(exact(1.4, 2.6, TIMES[:30], list(BUOYS.values())))
    seen = write_readings(tmp_path / "seen.csv", TIMES[:30], values)
    assert lrnr_command("estimate", family, seen, "--gauges", family / "buoys.csv") == 3
    assert "may be in other units" in capsys.readouterr().err


def test_predict_writes_a_band(family, tmp_path):
    out = tmp_path / "band.csv"
    where = ["--parameters", "a=2", "b=2", "--times", 1, "--at", 0.5, "--out", out]
    assert lrnr_command("predict", family, "--band", *where) == 0
    row = np.genfromtxt(out, delimiter=",", names=True)
    lower, upper = rough_model().band([1], [0.5], parameters=[2, 2])
    np.testing.assert_allclose([row["p_lower"], row["u_upper"]], [lower[0, 0, 0], upper[0, 0, 1]])


def test_propagate_writes_maps_and_draws_them(family, tmp_path, capsys):
    xarray = pytest.importorskip("xarray")
    out, figure = tmp_path / "hazard.nc", tmp_path / "hazard.png"
    call = ["propagate", family, "--times", 1, "--grid", 5, "--members", 256, "--out", out]
    inputs = ["--inputs", "a=uniform(1, scale=2)", "b=2"]
    assert lrnr_command(*call, *inputs, "--exceed", 1, "--sobol", "--figure", figure) == 0
    assert "sampling error" in capsys.readouterr().out and figure.stat().st_size
    with xarray.open_dataset(out) as maps:
        np.testing.assert_allclose(maps["p_above_1"][0], [0, 0, 0.5, 1, 1], atol=0.01)
        assert maps["p_sobol_total_a"][0, 2] == pytest.approx(1, abs=0.05)
    for faulty in ("a=print(1)", "a=norm(x)", "a=1:2:3", "c=1", "b=1"):
        assert lrnr_command(*call, "--overwrite", "--inputs", faulty, "b=2") == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
def test_suggested_rows_extend_the_table_and_the_fit_continues(tmp_path, capsys):
    def simulate(rows):
        for row in rows:
            values = wave(WAVE_TIMES, CELLS)[..., 0] * float(row["height"])
            np.savez(tmp_path / row["path"], t=WAVE_TIMES, x=CELLS, u=values)
        with table.open("a", newline="") as file:
            csv.writer(file).writerows(row.values() for row in rows)

    table, first, second = tmp_path / "runs.csv", tmp_path / "first", tmp_path / "second"
    table.write_text("height,path\n")
    simulate([{"height": height, "path": f"{height}.npz"} for height in (1, 1.2, 2)])
    earlier = lrnr.fit(lrnr.read(table), quick(steps=300)).model
    lrnr.save(earlier, first)
    assert lrnr_command("suggest", first, 1, "--runs", table) == 0
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    assert 1.4 < float(rows[0]["height"]) < 1.8
    simulate(rows)
    flags = ["--start", first, "--steps", 1, "--no-correct", "--withhold", 0, "--out", second]
    assert lrnr_command("fit", "--runs", table, *flags) == 0
    later = lrnr.load(second)
    assert later.ranks == earlier.ranks and len(later.units.design.parameters) == 4
    assert later.accuracy.l1[0] < 3 * earlier.accuracy.l1[0]


@pytest.mark.filterwarnings("default")
def test_a_track_is_evaluated_and_judged_at_its_own_times(family, tmp_path, capsys):
    # 0.52 lies between two of the default times, and 9 far beyond the last.
    (track := tmp_path / "ship.csv").write_text("t,x\n0.52,0.3\n0.13,0.1\n9,0.2\n")
    out = tmp_path / "out.csv"
    where = ["--gauges", track, "--out", out, "--overwrite"]
    fixed = ["--inputs", "a=2", "b=1.99:2.01", "--members", 4, "--quantity", "value"]
    assert lrnr_command("propagate", family, *fixed, *where) == 0
    found = np.genfromtxt(out, delimiter=",", names=True)["p_mean"]
    for row, (time, x) in enumerate([(0.52, 0.3), (0.13, 0.1)]):
        study = lrnr.propagate(
            rough_model(), {"a": 2, "b": (1.99, 2.01)}, [time], [x], "value", members=4
        )
        assert found[row] == pytest.approx(study.mean[0, 0, 0], rel=1e-6)

    values = noisy(exact(1.4, 2.6, TIMES[:30], list(BUOYS.values())))
    seen = write_readings(tmp_path / "seen.csv", TIMES[:30], values)
    capsys.readouterr()
    stations = ["--stations", family / "buoys.csv", "--no-band"]
    assert lrnr_command("reconstruct", family, seen, *stations, *where) == 0
    assert "outside the fitted range" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
def test_a_forecast_along_a_track_is_judged_at_the_tracks_times(run, tmp_path, capsys):
    (track := tmp_path / "ship.csv").write_text("t,x\n100,0.3\n1.01,0.8\n")
    flags = ["--gauges", track, "--tol", 0.3, "--refit-steps", 1, "--out", tmp_path / "ahead.csv"]
    assert lrnr_command("forecast", run, *flags) == 3
    assert "t = 100 lies beyond the forecast's horizon" in capsys.readouterr().err
    expected = np.loadtxt(tmp_path / "ahead_expected_error.csv", delimiter=",", skiprows=1)
    assert expected[:, 0].tolist() == [100, 1.01]
    assert (expected[0, 1:] > expected[1, 1:]).all()
