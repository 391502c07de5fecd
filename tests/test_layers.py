"""Imports run one way. CONTRIBUTING.md has the same map."""

import ast
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "src" / "lrnr_jax"

# A room may import those on earlier lines, and never its neighbours on the same line.
FLOORS = (
    ("common",),
    ("data",),
    ("formats", "network"),
    ("metrics", "runtime", "constructions"),
    ("training",),
    ("tuning", "correction", "reduction"),
    ("inference", "storage"),
    ("evaluation",),
    ("report",),
    ("run",),
    ("cli",),
)
FLOOR = {room: height for height, rooms in enumerate(FLOORS) for room in rooms}
# Entry points, and released import paths that only pass names on.
DOORS = {"__init__", "__main__", "baselines", "data.source", "data.gauges", "data.write"}


def imported(path):
    """Every module and name that a file imports, at any depth and in any form."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


MODULES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts): path
    for path in sorted(SOURCE.rglob("*.py"))
}


@pytest.mark.parametrize("room", FLOOR)
def test_a_room_imports_only_from_the_floors_below(room):
    for module, path in MODULES.items():
        if module.split(".")[0] != room or module in DOORS:
            continue
        for name in imported(path):
            if name.split(".")[0] != "lrnr_jax" or name == "lrnr_jax.__version__":
                continue
            inner = name.removeprefix("lrnr_jax.")
            other = inner.split(".")[0]
            assert not any(f"{inner}.".startswith(f"{door}.") for door in DOORS), (module, name)
            assert other == room or FLOOR[other] < FLOOR[room], (module, name)


def test_every_module_is_in_a_room():
    assert {module.split(".")[0] for module in MODULES.keys() - DOORS} <= FLOOR.keys()
