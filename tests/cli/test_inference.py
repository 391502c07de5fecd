"""`lrnr forecast`, `reconstruct` and `place`, on the exact family and on the shared run."""

import csv
import json

import numpy as np
import pytest

import lrnr_jax as lrnr
from tests.cli.calls import lrnr_command
from tests.inversion.families import TIMES, exact, noisy, rough_model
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
