"""`Mesh.locate` in C: `Stencil locate(const double *x)`, whose result has `nodes` and `weights`."""

import numpy as np

from lrnr_jax.exporting.c_tables import records, table
from lrnr_jax.geometry import cloud, lattice
from lrnr_jax.geometry.mesh import Mesh


def mesh_files(mesh: Mesh) -> tuple[list[str], list[str]]:
    """The files in `c` that go before the tables, and those that go after them."""
    return ([], ["cloud.c"]) if mesh.cloud else (["lattice_types.c"], ["lattice.c"])


def mesh_sizes(mesh: Mesh) -> dict[str, object]:
    """The macros that the search needs. STENCIL is the number of nodes in a stencil."""
    if mesh.cloud is None:
        return {
            "STENCIL": 2 ** len(mesh.periods),
            "LEVELS": len(mesh.levels),
            "SNAP": lattice.SNAP,
            "ROUNDING": lattice.ROUNDING,
        }
    return {
        "STENCIL": mesh.cloud.search.neighbours.shape[1],
        "BRANCHES": len(mesh.cloud.search.cuts),
        "STEPS": cloud.STEPS,
        "TOUCHING": cloud.TOUCHING,
        "RIDGE": cloud.RIDGE,
    }


def mesh_tables(mesh: Mesh) -> list[str]:
    """The tables that the search reads."""
    tables = [table("mesh_periods", mesh.periods)]
    nodes = mesh.cloud
    if nodes is None:
        return tables + _level_tables(mesh)
    stretch = nodes.stretch.astype(np.float32)
    return [
        *tables,
        table("stretch", stretch.astype(float)),
        table("node_points", nodes.points * stretch, "float"),
        table("node_reach", nodes.search.reach, "float"),
        table("neighbours", nodes.search.neighbours, "int"),
        table("directions", nodes.search.directions),
        table("cuts", nodes.search.cuts),
        table("leaves", nodes.search.leaves, "int"),
    ]


def _level_tables(mesh: Mesh) -> list[str]:
    tables = []
    levels = []
    first_node = 0
    for i, level in enumerate(mesh.levels):
        lines = []
        for axis, line in enumerate(level.lines):
            name, count = f"line{i}_{axis}", line.shape[1]
            tables.append(table(name, line, "float"))
            lines.append(f"{{{count}, {name}, {name} + {count}, {name} + {2 * count}}}")
        keys = "NULL"
        if level.keys is not None:
            keys = f"keys{i}"
            tables.append(table(keys, level.keys, "long long"))
        levels.append(f"{{{', '.join(lines)}}}, {first_node}, {len(level)}, {keys}")
        first_node += len(level)
    return [*tables, records("Level", "levels", levels)]
