"""Imports run one way. CONTRIBUTING.md has the same map."""

import ast
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "src" / "lrnr_jax"

# A package may import those on earlier lines, and never its neighbours on the same line.
LAYERS = (
    ("common",),
    ("data", "core"),
    ("geometry", "runtime"),
    ("formats", "model"),
    ("prepare", "constructions"),
    ("training",),
    ("tuning", "correction", "reduction"),
    ("forecasting", "inversion", "exporting", "storage"),
    ("evaluation", "uncertainty"),
    ("report",),
    ("run",),
    ("cli",),
)
LAYER = {package: layer for layer, packages in enumerate(LAYERS) for package in packages}
# Entry points, and released import paths that only pass names on.
ENTRY_POINTS = {
    "__init__",
    "__main__",
    "aliases",
    "baselines",
    "data.source",
    "data.gauges",
    "data.write",
}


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


@pytest.mark.parametrize("package", LAYER)
def test_a_package_imports_only_from_the_layers_below(package):
    for module, path in MODULES.items():
        if module.split(".")[0] != package or module in ENTRY_POINTS:
            continue
        for name in imported(path):
            if name.split(".")[0] != "lrnr_jax" or name == "lrnr_jax.__version__":
                continue
            if (package, name) == ("cli", "lrnr_jax"):  # The command calls the public names.
                continue
            inner = name.removeprefix("lrnr_jax.")
            other = inner.split(".")[0]
            assert not any(f"{inner}.".startswith(f"{entry}.") for entry in ENTRY_POINTS), (
                module,
                name,
            )
            assert other == package or LAYER[other] < LAYER[package], (module, name)


def test_every_module_is_in_a_layer():
    assert {module.split(".")[0] for module in MODULES.keys() - ENTRY_POINTS} <= LAYER.keys()
