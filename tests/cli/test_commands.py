import json
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from filelock import FileLock

import lrnr_jax as lrnr
from lrnr_jax.cli import main
from lrnr_jax.cli.dispatch import COMMANDS
from lrnr_jax.evaluation.scoreboard import whole_model
from lrnr_jax.run import reporting
from lrnr_jax.run.origin import origin_of
from tests.cli.calls import FLAGS, NAMES, fit_arguments, lrnr_command
from tests.waves import TIMES, X, exact, wave

pytestmark = pytest.mark.filterwarnings("default::UserWarning", "default::RuntimeWarning")


def test_fit_leaves_a_model_metrics_figures_and_settings(run):
    metrics = json.loads((run / "metrics.json").read_text())
    model = lrnr.load(run / "model")
    # The scores are of the model before it was given the withheld frames, which it now follows.
    scored = lrnr.correct(model, wave()[::2], validation=wave()[1::2])
    measured = lrnr.errors(scored, wave()[1::2]).l1
    np.testing.assert_allclose(metrics["errors"][whole_model(metrics["errors"])]["l1"], measured)
    np.testing.assert_allclose(model.accuracy.l1, measured * metrics["correction"]["optimism"])
    assert metrics["correction"]["has_withheld"]
    delivered = lrnr.errors(model, wave()[1::2]).l1
    assert (delivered <= 1.001 * measured).all() and (delivered < measured / 2).any()
    assert metrics["bytes"]["correction"] == model.nbytes - model.uncorrected.nbytes > 0
    alone = lrnr.errors(model.uncorrected, wave()[1::2]).l1
    np.testing.assert_allclose(metrics["errors"]["LRNR"]["l1"], alone)
    assert {"LRNR, corrected", "cubic in time", "constant"} < metrics["errors"].keys()
    assert (measured < metrics["errors"]["linear in time"]["l1"]).all()
    assert (metrics["fields"], metrics["frames"]) == (NAMES, {"trained": 11, "withheld": 10})
    assert {"prediction.png", "error_map.png", "history.png"} < set(metrics["figures"])
    assert all((run / name).stat().st_size for name in [*metrics["figures"], "report.html"])
    assert "steps = 1500" in (run / "config.toml").read_text()


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bits(source, run, tmp_path, capsys):
    arguments = [*fit_arguments(source, tmp_path), "--checkpoint-seconds=0"]
    with subprocess.Popen([sys.executable, "-m", "lrnr_jax", *arguments]) as process:
        deadline = time.monotonic() + 300
        while not (tmp_path / "checkpoint").exists() and time.monotonic() < deadline:
            assert process.poll() is None
            time.sleep(0.02)
        time.sleep(0.3)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert not (tmp_path / "model").exists()
    assert main([*arguments, "--resume", "--seed=1"]) == 2
    assert "seed was 0 and is now 1" in capsys.readouterr().err
    assert main([*arguments[:-1], "--resume"]) == 0
    assert jax.tree.all(jax.tree.map(np.array_equal, lrnr.load(tmp_path), lrnr.load(run)))


@pytest.mark.slow
def test_a_diverged_fit_has_its_own_exit_code(source, tmp_path):
    assert main([*fit_arguments(source, tmp_path), "--learning-rate=1e6"]) == 3
    assert json.loads((tmp_path / "metrics.json").read_text())["status"] == "diverged"


def test_folders_are_never_shared_or_overwritten_unasked(source, run, tmp_path, capsys):
    before = (run / "metrics.json").read_bytes()
    assert main(fit_arguments(source, run)) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main([*fit_arguments(source, run), "--overwrite", "--devices=64"]) == 2
    with FileLock(run / ".lock"):
        assert main([*fit_arguments(source, run), "--overwrite"]) == 2
    assert "another run is using" in capsys.readouterr().err
    assert main(fit_arguments(source, source / "below_a_file")) == 1
    assert "cannot write" in capsys.readouterr().err
    assert (run / "metrics.json").read_bytes() == before


@pytest.mark.parametrize("name", ["out.npz", "out.csv", "out.nc", "frames"])
def test_predict_writes_what_the_model_gives(run, tmp_path, name):
    grid = ["--times", "0.1", "0.5:0.9:2", "--grid", "0.1:0.9:7"]
    assert lrnr_command("predict", run, *grid, "--out", tmp_path / name) == 0
    back = lrnr.read(tmp_path / name)
    expected = lrnr.load(run).predict([0.1, 0.5, 0.9], np.linspace(0.1, 0.9, 7))
    np.testing.assert_allclose([back.frame(i).values for i in range(3)], expected, atol=1e-5)
    assert lrnr_command("predict", run, *grid, "--out", tmp_path / name) == 2


@pytest.mark.slow
def test_compress_saves_a_fastlrnr_that_predict_takes(run, tmp_path):
    (tmp_path / "g.csv").write_text("name;x\nA;0,3\nB;0,6\n", encoding="utf-16")
    fast, series = tmp_path / "fast", tmp_path / "s.npz"
    assert lrnr_command("compress", run, "--gauges", tmp_path / "g.csv", "--out", fast) == 0
    assert lrnr_command("predict", fast, "--times", "0:1:50", "--out", series) == 0
    expected = lrnr.load(run).predict(np.linspace(0, 1, 50), [0.3, 0.6])
    back = lrnr.read(series)
    np.testing.assert_allclose([back.frame(i).values for i in range(50)], expected, atol=1e-3)
    assert lrnr_command("compress", run, "--at", 0.3, "--max-rank=1", "--out", tmp_path / "b") == 3


@pytest.mark.slow
def test_predict_fills_the_region_of_a_fastlrnr(run, tmp_path):
    box, out = tmp_path / "box", tmp_path / "s.npz"
    assert lrnr_command("compress", run, "--region", 0.4, 0.5, "--tol=1e-3", "--out", box) == 0
    assert lrnr_command("predict", box, "--times", 0.4, "--grid", 11, "--out", out) == 0
    points, values, _ = lrnr.read(out).frame(0)
    np.testing.assert_allclose(points[:, 0], np.linspace(0.4, 0.5, 11))
    np.testing.assert_allclose(values, lrnr.load(run).predict(0.4, points)[0], atol=1e-2)


@pytest.mark.slow
def test_modes_draws_figures(run, tmp_path):
    assert lrnr_command("modes", run, "--out", tmp_path) == 0
    assert list(tmp_path.glob("*.png"))
    assert lrnr_command("modes", run, "--out", tmp_path) == 2


def test_info_and_report_answer_in_json(source, run, capsys):
    def answer(*arguments):
        assert lrnr_command(*arguments, "--json") == 0
        return json.loads(capsys.readouterr().out)

    assert answer("info", source)["frames"] == 21
    assert answer("info", run)["time"] == {"t": [0, 1]}
    (run / "report.html").unlink()
    assert answer("report", run)["steps"] == 1500
    assert (run / "report.html").exists()
    scores = answer("report", run, "--data", source)["errors"]
    np.testing.assert_allclose(
        scores[whole_model(scores)]["l1"], lrnr.errors(lrnr.load(run), wave()).l1
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("info absent", "absent"),
        ("fit --example euler9d --out r", "euler1d"),
        ("fit --example euler1d --out r --width 0", "width must be"),
        ("fit --example euler1d --out r --time-range 5 6", "holds 0 of the frames"),
        ("fit --example euler1d --out r --fields mass", "density"),
        ("fit --example euler1d --out r --config absent.toml", "absent.toml"),
        ("fit --example euler1d --out r --time-range 2020-01-01 6", "--time-range"),
        ("fit --example euler1d --out r --withhold-last 160", "--withhold-last 160"),
        ("report absent", "does not exist"),
        ("predict absent --out a.csv", "does not exist"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(
    arguments, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


def test_the_main_help_lists_every_command_with_its_text(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    shown = "".join(capsys.readouterr().out.split())
    for command in COMMANDS:
        assert command.name + "".join(command.about.split()) in shown


def test_help_needs_no_jax():
    code = (
        "import sys, contextlib; from lrnr_jax.cli import main\n"
        "from lrnr_jax.cli.dispatch import COMMANDS\n"
        "for command in COMMANDS:\n"
        "    with contextlib.suppress(SystemExit): main([command.name, '--help'])\n"
        "assert 'jax' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.count("examples:") >= 7
    assert "neurons in each hidden layer" in done.stdout


@pytest.mark.slow
def test_a_family_is_fitted_predicted_and_its_parameter_found_again(tmp_path, capsys):
    speeds = [k / 10 for k in range(4, 11)]
    for speed in speeds:
        np.savez(tmp_path / f"{speed}.npz", t=TIMES, x=X, u=exact(speed * TIMES, X)[..., 0])
    table, run, seen = tmp_path / "runs.csv", tmp_path / "run", tmp_path / "seen.csv"
    table.write_text("path,speed\n" + "".join(f"{s}.npz,{s}\n" for s in speeds))
    assert lrnr_command("fit", "--runs", table, "--out", run, "--steps=1500", *FLAGS) == 0
    assert json.loads((run / "metrics.json").read_text())["scored_on"] == "withheld runs"
    assert "cubic between runs" in capsys.readouterr().out
    assert lrnr_command("predict", run, "--out", tmp_path / "a.npz") == 2
    assert "--parameters speed=X" in capsys.readouterr().err
    assert lrnr_command("predict", run, "--parameters=speed=0.7", "--out", tmp_path / "a.npz") == 0
    rows = [f"{t},{x},{exact(0.75 * t, x)[0, 0, 0]}\n" for t in TIMES for x in (0.3, 0.45)]
    seen.write_text("t,x,u\n" + "".join(rows))
    capsys.readouterr()
    assert lrnr_command("estimate", run, seen, "--json") == 0
    assert json.loads(capsys.readouterr().out)["parameters"] == [pytest.approx(0.75, rel=0.03)]


@pytest.mark.slow
def test_a_folder_of_steady_runs_is_fitted_and_predicted_with_no_time(tmp_path, capsys):
    def profile(place):
        return np.tanh(20 * (X - place))

    runs, run, out = tmp_path / "nozzle", tmp_path / "run", tmp_path / "u.npz"
    runs.mkdir()
    places = np.linspace(0.3, 0.7, 11).round(2)
    for place in places:
        np.savez(runs / f"{place}.npz", x=X, u=profile(place))
    (runs / "runs.csv").write_text("path,place\n" + "".join(f"{p}.npz,{p}\n" for p in places))
    assert lrnr_command("fit", runs, "--out", run, "--steps=1500", *FLAGS) == 0
    metrics = json.loads((run / "metrics.json").read_text())
    assert (metrics["title"], metrics["verdict"]["grade"]) == ("nozzle", "good")
    assert set(metrics["figures"]) == {"prediction.png", "runs.png", "history.png"}
    assert "t = 0" not in (run / "report.html").read_text(encoding="utf-8").split("<script>")[0]
    assert lrnr_command("predict", run, "--parameters=place=0.52", "--grid=64", "--out", out) == 0
    written = lrnr.read(out, time=False)
    assert len(written) == 1
    np.testing.assert_allclose(written.frame(0).values[:, 0], profile(0.52), atol=0.02)
    capsys.readouterr()
    assert lrnr_command("info", run) == 0
    assert "time t" not in capsys.readouterr().out


def test_the_model_and_the_verdict_come_before_the_drawing(source, tmp_path, capsys, monkeypatch):
    def fail(*_):
        raise OSError("no room for figures")

    monkeypatch.setattr(reporting, "draw_report", fail)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main([*fit_arguments(source, tmp_path), "--no-correct"]) == 1
    out, err = capsys.readouterr()
    assert json.loads((tmp_path / "metrics.json").read_text())["verdict"]["sentence"] in out
    assert lrnr.load(tmp_path).accuracy is not None
    stages = ["reading", "preparing and training", "scoring", "saving", "drawing the report"]
    assert re.findall(r"lrnr: +\d+ s, (.*)", err) == stages


def test_every_command_gives_the_one_verdict(run, capsys):
    verdict = json.loads((run / "metrics.json").read_text())["verdict"]
    for command in ("report", "info"):
        assert lrnr_command(command, run) == 0
        assert f"{verdict['sentence']}\n{verdict['advice']}" in capsys.readouterr().out
    assert verdict["sentence"] in (run / "report.html").read_text(encoding="utf-8")
    data = wave()
    scored = lrnr.correct(lrnr.load(run), data[::2], validation=data[1::2])
    assert lrnr.assess(scored, data[::2], data[1::2]).verdict == verdict["sentence"]


@pytest.mark.slow
def test_a_useless_model_exits_3_with_advice_that_runs(source, tmp_path, capsys):
    out = tmp_path / "my run; ls"
    out.mkdir()
    (out / "mine.png").write_text("mine")
    assert main([*fit_arguments(source, out), "--overwrite", "--steps=2", "--json"]) == 3
    verdict = json.loads(capsys.readouterr().out)["verdict"]
    assert (verdict["grade"], verdict["useless"]) == ("underfitted", True)
    assert (out / "mine.png").read_text() == "mine"
    assert lrnr_command("report", out) == 3
    program, *advised = shlex.split(verdict["advice"].partition(": ")[2])
    assert (program, advised[-4:]) == ("lrnr", ["--seconds", "60", "--out", f"{out}-longer"])
    assert main([*advised, "--steps=1500"]) == 0


@pytest.mark.slow
def test_a_page_rebuilt_without_figures_draws_them(run, tmp_path, capsys):
    bare = shutil.ignore_patterns("*.png", "*.html")
    copy = shutil.copytree(run, tmp_path / "copy", ignore=bare)
    assert lrnr_command("report", copy) == 0
    assert {p.name for p in copy.glob("*.png")} == {p.name for p in run.glob("*.png")}
    assert (copy / "prediction.png").read_bytes() == (run / "prediction.png").read_bytes()
    assert (copy / "report.html").read_text(encoding="utf-8").count("<img") == 6

    lost = shutil.copytree(run, tmp_path / "lost", ignore=bare)
    (lost / "data.json").unlink()
    assert lrnr_command("report", lost) == 0
    assert "does not record where its data came from" in capsys.readouterr().err
    assert {"history.png", "tangents.png"} < {p.name for p in lost.glob("*.png")}


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"title": "cut', "damaged"), ("[]", "damaged"), ('{"format_version": 99}', "upgrade")],
)
def test_metrics_that_cannot_be_read_are_named(tmp_path, capsys, text, message):
    (tmp_path / "metrics.json").write_text(text)
    assert lrnr_command("report", tmp_path) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_last_frames_are_withheld_and_score_a_forecast(source, tmp_path, capsys):
    assert main([*fit_arguments(source, tmp_path), "--withhold-last=2", "--no-correct"]) == 0
    model = lrnr.load(tmp_path)
    assert model.time_range[1] == pytest.approx(TIMES[-3]) and not model.is_corrected
    scores = json.loads((tmp_path / "metrics.json").read_text())["forecast"]
    u, volumes = exact(TIMES, X), wave().frame(0).volumes
    kept = volumes @ abs(u[-2:] - u[-3]) / (volumes @ abs(u[-2:]))
    np.testing.assert_allclose(scores["last_frame"], kept)
    assert np.mean(scores["l1"]) < kept.mean()
    assert "frames ahead" in capsys.readouterr().out
    assert "frames ahead" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["run_v2", "run_v3"])
def test_a_stored_run_gives_its_verdict_and_its_frames(name, tmp_path, capsys):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures" / name, tmp_path / "run")
    (folder / "report.html").touch()
    metrics = json.loads((folder / "metrics.json").read_text())
    assert lrnr_command("report", folder) == 3 * metrics["verdict"]["useless"]
    assert metrics["verdict"]["sentence"] in capsys.readouterr().out
    train, withheld, _ = origin_of(folder).parts()
    assert {"trained": len(train), "withheld": len(withheld)} == metrics["frames"]
    assert train.fields == ("density",)
