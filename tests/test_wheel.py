"""The README's shell commands work from a wheel that is installed outside the checkout."""

import os
import shlex
import site
import subprocess
import sys
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from lrnr_jax.data.frame import Patch
from tests.formats.clawfiles import write_frame
from tests.test_docs import ROOT, fences

pytestmark = pytest.mark.slow

COMMANDS = [
    words
    for kind, block in fences(ROOT / "README.md")
    if kind == "sh"
    for line in block.splitlines()
    if (words := shlex.split(line, comments=True))
]
# The README's fit runs to its default end, which takes minutes.
SHORT_FIT = ["--steps", "300", "--width", "24", "--rank", "6", "--depth", "3"]
LINE = Patch(1, (0.0,), (1 / 64,), (64,))


def front(time, point):
    return [np.tanh(20 * (point[0] - 0.2 - 0.6 * time))]


def call(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{words}\n{done.stdout}\n{done.stderr}"
    return done.stdout


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    """The scripts of a new environment. It borrows our dependencies, and needs no network."""
    folder = tmp_path_factory.mktemp("installed")
    call(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=ROOT)
    call(sys.executable, "-m", "venv", "--without-pip", folder / "env")
    python = folder / "env" / "bin" / "python"
    [wheel] = folder.glob("*.whl")
    pip = [sys.executable, "-m", "pip", "--python", python]
    call(*pip, "install", "--no-deps", "--no-index", wheel, env=environment())
    packages = Path(call(python, "-c", "import site; print(site.getsitepackages()[0])").strip())
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    where = call(python, "-c", "import lrnr_jax; print(lrnr_jax.__file__)", env=environment())
    assert Path(where.strip()).is_relative_to(packages)
    return python.parent


def environment():
    return {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def test_every_shell_command_of_the_readme_runs(scripts, tmp_path):
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    for number, time in enumerate(np.linspace(0, 1, 16)):
        write_frame(tmp_path / "_output", number, time, [LINE], field=partial(front, time))
    assert "reconstruct" in call(scripts / "lrnr", "--help", cwd=tmp_path, env=environment())
    for program, *arguments in COMMANDS:
        if program == "lrnr":
            shorter = SHORT_FIT if arguments[0] == "fit" else []
            call(scripts / "lrnr", *arguments, *shorter, cwd=tmp_path, env=environment())
        elif program == "pip":
            # The fixture has installed the wheel, so only the names of the extras are left.
            assert set(arguments[1].strip(".[]").split(",")) <= extras.keys()
        else:
            # `make test` would call itself, and the experiments' tests run the demo.
            assert program == "make"
            call("make", "--dry-run", *arguments, cwd=ROOT)
    assert (tmp_path / "run" / "report.html").stat().st_size
    assert (tmp_path / "fine.nc").stat().st_size
