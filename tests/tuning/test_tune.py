import importlib.util
import json
import socket
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax import tuning
from lrnr_jax.training.config import as_toml, read_settings
from lrnr_jax.tuning import SPACE, Record, Trial, draw_trials
from tests.training.waves import SHORT, VALUES, T, X, finish, fronts, python

needs_ray = pytest.mark.skipif(not importlib.util.find_spec("ray"), reason="needs the tune extra")

# Starts Ray as `tune` does, and says where it is and what its processes hold open. At
# the end it checks that its own process is as it was.
HEAD = """
import faulthandler, json, os, pathlib, random, signal, sys, time
import numpy as np
from lrnr_jax.tuning import ray_session
folder = pathlib.Path(sys.argv[1])
def state():
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    generators = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]
    return handlers, sys.excepthook, generators, faulthandler.is_enabled(), dict(os.environ)
before = state()
with ray_session(cpus=1) as ray:
    import psutil
    np.random.random(), random.random()
    ray.get(ray.remote(lambda: 0).remote())
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    ends = [e for p in family for s in p.net_connections() for e in (s.laddr, s.raddr) if e]
    facts = [ray.get_runtime_context().gcs_address, [e.ip for e in ends], [p.cmdline() for p in family[1:]]]
    (folder / "draft").write_text(json.dumps(facts))
    (folder / "draft").rename(folder / "head.json")
    deadline = time.monotonic() + 900
    while not (folder / "stop").exists() and time.monotonic() < deadline:
        time.sleep(0.2)
assert state() == before
"""  # noqa: E501


def test_draws_are_distinct_valid_and_extend():
    trials = draw_trials(lrnr.Config(width=32), None, 30)
    assert trials[0].settings == {}
    assert len({json.dumps(trial.settings) for trial in trials}) == 30
    for trial in trials[1:]:
        assert set(trial.settings) == set(SPACE) - {"width"}
        assert trial.settings["rank"] <= 32
    assert draw_trials(lrnr.Config(width=32), None, 7) == trials[:7]
    assert len(draw_trials(lrnr.Config(depth=3), {"depth": np.arange(2, 5)}, 30)) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trials": 0}, "`trials` must"),
        ({"trials": 10**9}, "`trials` must.* to 10000"),
        ({"parallel": 10**6}, "`parallel` must"),
        ({"parallel": 0}, "`parallel` must"),
        ({"resume": True}, "needs folder"),
        ({"validation": None}, "must be Snapshots"),
        ({"validation": fronts().select([0])}, "validation has the fields"),
        ({"space": {"widht": [1]}}, "choose among"),
        ({"space": {"width": 8}}, "list of choices"),
        ({"space": {"width": [8, -1]}}, "width`? must be"),
        ({"space": {"rank": [99]}}, "exceeds width"),
    ],
)
def test_faulty_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        lrnr.tune(fronts(), SHORT, **{"validation": fronts(), **options})


def test_a_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(ImportError, match=r"lrnr-jax\[tune\]"):
        lrnr.tune(fronts(), validation=fronts())


@needs_ray
@pytest.mark.filterwarnings("ignore")
def test_a_cluster_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(tuning, "_ANSWER_SECONDS", 0.2)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        with pytest.raises(TimeoutError, match="did not answer"):
            lrnr.tune(fronts(), validation=fronts(), address=f"127.0.0.1:{held.getsockname()[1]}")


def test_resuming_checks_the_record(tmp_path):
    data = fronts()
    done = [Trial({}, [0.3, 0.2, 0.1], "finished"), Trial({"depth": 3}, [0.01], "stopped")]
    Record(tmp_path, done, SHORT, data, data).save()
    options = {"validation": data, "folder": tmp_path, "resume": True, "space": {"depth": [3]}}
    assert lrnr.tune(data, SHORT, **options).score == 0.1
    with pytest.raises(FileExistsError, match="resume=True"):
        lrnr.tune(data, SHORT, **options | {"resume": False})
    with pytest.raises(ValueError, match="the data differs"):
        lrnr.tune(data[::2], SHORT, **options)
    with pytest.raises(ValueError, match="the config differs"):
        lrnr.tune(data, replace(SHORT, steps=5), **options)
    with pytest.raises(ValueError, match="the space differs"):
        lrnr.tune(data, SHORT, **options | {"space": {"depth": [4]}})
    (tmp_path / "trials.json").write_text("{")
    with pytest.raises(ValueError, match="damaged"):
        lrnr.tune(data, SHORT, **options)


def search(folder, *flags):
    """Run `lrnr tune` over rates that are good, too slow and ruinous; give the trials by rate."""
    arguments = [folder / "fronts.npz", "--out", folder, "--config", folder / "start.toml"]
    fixed = ["--lazy", "--parallel", 1, "--try", "learning_rate=1e-7,1e9,0.02"]
    log = folder / "log"
    for _ in range(3):
        code = finish(python("-m", "lrnr_jax", "tune", *arguments, *fixed, *flags, log=log))
        if "Ray did not start in time" not in log.read_text():
            break
    assert code == 0, log.read_text()
    assert "Configuration for experiment" not in log.read_text()
    trials = json.loads((folder / "trials.json").read_text())["trials"]
    return {trial["settings"].get("learning_rate"): trial for trial in trials}


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("search")
    np.savez(folder / "fronts.npz", t=T, x=X, u=VALUES)
    (folder / "start.toml").write_text(as_toml(replace(SHORT, learning_rate=1e-3)))
    return folder, search(folder)


@needs_ray
@pytest.mark.slow
def test_a_search_stops_the_poor_and_survives_the_diverged(searched):
    folder, trials = searched
    statuses = {rate: trial["status"] for rate, trial in trials.items()}
    assert statuses == {None: "finished", 1e-7: "stopped", 1e9: "diverged", 0.02: "finished"}
    best = lrnr.Config(**read_settings(folder / "best.toml"))
    assert best == replace(SHORT, learning_rate=0.02)
    withheld = np.arange(len(T)) % 5 == 3
    again = lrnr.fit(fronts()[~withheld], best, validation=fronts()[withheld])
    assert again.errors.l1.mean() == pytest.approx(trials[0.02]["scores"][-1], rel=0.2)


@needs_ray
@pytest.mark.slow
def test_a_search_resumes_on_a_cluster_that_keeps_to_loopback(searched, tmp_path):
    folder, before = searched
    record = json.loads((folder / "trials.json").read_text())
    for trial in record["trials"]:
        if trial["settings"] == {"learning_rate": 0.02}:
            trial.update(status="waiting", scores=[1e-3, 1e-4])
    (folder / "trials.json").write_text(json.dumps(record))
    head = python("-c", HEAD, tmp_path, log=tmp_path / "log")
    try:
        deadline = time.monotonic() + 300
        while not (tmp_path / "head.json").exists():
            assert head.poll() is None, (tmp_path / "log").read_text()
            assert time.monotonic() < deadline
            time.sleep(0.1)
        address, ends, commands = json.loads((tmp_path / "head.json").read_text())
        after = search(folder, "--resume", "--address", address)
    finally:
        (tmp_path / "stop").touch()
        code = finish(head, timeout=120)
    assert code == 0, (tmp_path / "log").read_text()
    assert set(ends) <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert not any(word.endswith("dashboard.py") for command in commands for word in command)
    assert after.pop(0.02)["scores"] == pytest.approx([1e-3, 1e-4, before[0.02]["scores"][-1]])
    assert after == {rate: trial for rate, trial in before.items() if rate != 0.02}
