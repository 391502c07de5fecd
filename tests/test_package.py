"""The package's promises: its public surface, and a harmless import."""

import argparse
import inspect
import re
import subprocess
import sys
from pathlib import Path

import lrnr_jax as lrnr
from lrnr_jax.cli.dispatch import COMMANDS
from lrnr_jax.cli.shell import add_flags

# Parts of a model that are there for the library itself, and are not promised.
INNER = {"replace", "network", "units", "scope", "terms"}
ARGUMENT = re.compile(r"\w+(?:=(?:\([^)]*\)|[^,]+))?")


def signature(function):
    """Names, kinds and defaults, without the annotations."""
    bare = inspect.Parameter.empty
    parameters = inspect.signature(function).parameters.values()
    text = str(inspect.Signature([p.replace(annotation=bare) for p in parameters]))
    return re.sub(r"<function (\w+) at \w+>", r"\1", text)


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("lrnr_jax")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    for name in sorted(names - (set() if kind is lrnr.Metadata else INNER)):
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
    for command in COMMANDS:
        add_flags(parser := argparse.ArgumentParser(add_help=False), command.flags)
        flags = sorted(flag for action in parser._actions for flag in action.option_strings)
        yield f"lrnr {command.name} {' '.join(flags)}"


def parse(line):
    """A line of the surface as its name, its positional arguments, and its keywords or flags."""
    if line.startswith("lrnr "):
        _, command, *flags = line.split()
        return f"lrnr {command}", [], set(flags)
    name, _, arguments = line.partition("(")
    positional, _, keywords = arguments.removesuffix(")").partition("*, ")
    return name, ARGUMENT.findall(positional), set(ARGUMENT.findall(keywords))


def test_the_public_surface_is_the_pinned_one():
    """Whatever is added to this file is promised from the next release on."""
    pinned = Path(__file__).with_name("public_surface.txt").read_text().splitlines()
    assert list(surface()) == pinned


def test_every_released_call_and_flag_still_works():
    now = {name: rest for name, *rest in map(parse, surface())}
    released = Path(__file__).with_name("released_surface.txt").read_text().splitlines()
    for name, positional, keywords in map(parse, released):
        positional_now, keywords_now = now[name]
        assert positional_now[: len(positional)] == positional, name
        # These two now follow from the recipe. With a rate of the user's own they keep their
        # released values, which tests/training/test_optimisers.py checks.
        opened = {"importance=0.7", "hyper_rate=2.0"} if name == "Config" else set()
        assert keywords - opened <= keywords_now, name
        assert {re.sub("=.*", "=None", keyword) for keyword in opened} <= keywords_now
        added = [*positional_now[len(positional) :], *(keywords_now - keywords)]
        assert all("=" in new or new.startswith("--") for new in added), name


def test_the_imports_that_released_docs_name_still_work():
    from lrnr_jax.baselines import pod
    from lrnr_jax.data import gauges, source, write
    from lrnr_jax.evaluation import baselines

    assert pod is baselines.pod
    assert source.DataWarning is lrnr.DataWarning
    assert (gauges.read_gauges, gauges.read_readings) == (lrnr.read_gauges, lrnr.read_readings)
    assert (write.write_grid, write.write_gauges) == (lrnr.write_grid, lrnr.write_gauges)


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
import importlib, pkgutil
for module in pkgutil.walk_packages(lrnr.__path__, "lrnr_jax."):
    importlib.import_module(module.name)
assert all(now[key] == was[key] for was, now in zip(settings, before()) for key in was)
assert root == (logging.root.level, logging.root.handlers)
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)
    assert not list(tmp_path.iterdir())
