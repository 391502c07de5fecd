"""How the tests call the command."""

from lrnr_jax.cli import main
from tests.waves import SMALL

FLAGS = [f"--{key.replace('_', '-')}={value}" for key, value in SMALL.items()]
NAMES = ["$x_{", "=1+1"]


def lrnr_command(*arguments):
    return main([str(argument) for argument in arguments])


def fit_arguments(source, out):
    options = ["--withhold=2", "--steps=1500", "--names", ",".join(NAMES), *FLAGS]
    return ["fit", str(source), "--out", str(out), *options]
