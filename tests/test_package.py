"""The package's promises: its public surface, its layers, and a harmless import."""

import argparse
import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import lrnr_jax as lrnr
from lrnr_jax.cli.main import COMMANDS

SOURCE = Path(lrnr.__file__).parent


def signature(function):
    """Names, kinds and defaults, without the annotations."""
    bare = inspect.Parameter.empty
    parameters = inspect.signature(function).parameters.values()
    text = str(inspect.Signature([p.replace(annotation=bare) for p in parameters]))
    return re.sub(r"<function (\w+) at \w+>", r"\1", text)


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("lrnr_jax")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    for name in sorted(names - {"replace", "network", "units", "scope"}):
        if not name.startswith("_"):
            value = getattr(kind, name, None)
            yield f"{kind.__name__}.{name}{signature(value) if inspect.isroutine(value) else ''}"


def surface():
    for name in lrnr.__all__:
        thing = getattr(lrnr, name)
        if not inspect.isclass(thing) or name in ("Config", "Batch", "PlaneWaves"):
            yield name + signature(thing)
        if inspect.isclass(thing) and name != "Config":
            yield from members(thing)
    for function in (lrnr.errors, lrnr.estimate, lrnr.fit, lrnr.hypermodes, lrnr.tune):
        yield from members(inspect.signature(function).return_annotation)
    for command in COMMANDS:
        command.add_arguments(parser := argparse.ArgumentParser(add_help=False))
        flags = sorted(flag for action in parser._actions for flag in action.option_strings)
        yield f"lrnr {command.NAME} {' '.join(flags)}"


def test_the_public_surface_is_the_promised_one():
    """Programs rely on every line of the file. Add to it; never change or remove."""
    promised = Path(__file__).with_name("public_surface.txt").read_text().splitlines()
    assert list(surface()) == promised


def test_imports_run_one_way():
    below = {"data": set(), "network": set()}
    below["training"] = {"data", "network", "metrics", "archive"}
    below["reduction"] = {"training", *below["training"]}
    for layer, allowed in below.items():
        for path in (SOURCE / layer).rglob("*.py"):
            tree = ast.parse(path.read_text(encoding="utf-8"))
            modules = [n.module for n in ast.walk(tree) if isinstance(n, ast.ImportFrom)]
            used = {m.split(".")[1] for m in modules if m.startswith("lrnr_jax.")}
            assert used <= allowed | {layer}, path


def test_importing_changes_no_global_state(tmp_path):
    code = """
import logging, sys
import lrnr_jax as lrnr
lrnr.read, lrnr.example("euler1d")
assert "jax" not in sys.modules
import jax, matplotlib
before = lambda: (dict(jax.config.values), dict(dict.items(matplotlib.rcParams)))
settings, root = before(), (logging.root.level, list(logging.root.handlers))
[getattr(lrnr, name) for name in lrnr.__all__]
import lrnr_jax.report.figures, lrnr_jax.cli.job
assert all(now[key] == was[key] for was, now in zip(settings, before()) for key in was)
assert root == (logging.root.level, logging.root.handlers)
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)
    assert not list(tmp_path.iterdir())
