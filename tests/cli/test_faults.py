"""The command as a process: interrupted, and under caps on memory and on the size of files."""

import gc
import importlib
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from lrnr_jax.cli import interruptible
from tests.cli.calls import fit_arguments

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="it uses ulimit and /proc"),
    pytest.mark.filterwarnings("default::UserWarning"),
]

COMMAND = [sys.executable, "-m", "lrnr_jax"]


@pytest.fixture
def usual_ctrl_c():
    """A test run in the background starts with SIGINT ignored, and so would its children."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def capped(limit, *arguments):
    command = ["bash", "-c", f'ulimit {limit}; exec "$@"', "-", *COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=240, check=False)


def test_ctrl_c_waits_for_an_import_to_end(tmp_path, monkeypatch, usual_ctrl_c):
    (tmp_path / "fragile.py").write_text("import signal\nsignal.raise_signal(2)\nwhole = True\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(KeyboardInterrupt), interruptible():
        importlib.import_module("fragile")
        time.sleep(0.5)
    assert sys.modules.pop("fragile").whole


def test_ctrl_c_within_a_finaliser_is_not_lost(usual_ctrl_c):
    class Unlucky:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt), interruptible():
        Unlucky()
        gc.collect()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numpy", "jaxlib"])
def test_ctrl_c_while_a_library_loads_gives_one_line(source, tmp_path, library, usual_ctrl_c):
    command = [*COMMAND, *fit_arguments(source, tmp_path)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while f"/{library}/" not in Path(f"/proc/{process.pid}/maps").read_text():
            assert process.poll() is None
            time.sleep(0.005)
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=120)
    assert (process.returncode, err) == (130, "lrnr: error: interrupted\n")


@pytest.mark.slow
def test_a_failed_write_gives_one_line_with_the_path(source, tmp_path):
    # Without --positive, a notice about the pulse's bound would come first.
    done = capped("-f 3", *fit_arguments(source, tmp_path), "--steps=1", "--positive=false")
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and str(tmp_path / "checkpoint") in line


@pytest.mark.slow
def test_a_huge_grid_is_refused_before_it_takes_memory(run, tmp_path):
    done = capped("-v 6000000", "predict", run, "--grid", 10**9, "--out", tmp_path / "a.npz")
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and "--grid" in line
