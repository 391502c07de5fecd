"""`Mesh.locate` in C: `Stencil locate(const double *x)`, whose result has `nodes` and `weights`."""

import numpy as np

from lrnr_jax.exporting.c_tables import records, table
from lrnr_jax.geometry import cloud, simplices
from lrnr_jax.geometry.cloud import Cloud
from lrnr_jax.geometry.grids import ROUNDING
from lrnr_jax.geometry.lattice import SNAP
from lrnr_jax.geometry.mesh import Mesh


def mesh_files(mesh: Mesh) -> tuple[list[str], list[str]]:
    """The files in `c` that go before the tables, and those that go after them."""
    if mesh.cloud is None:
        return ["lattice_types.c"], ["mesh.c", "lattice.c"]
    return [], ["mesh.c", "cloud.c" if isinstance(mesh.cloud, Cloud) else "simplices.c"]


def mesh_sizes(mesh: Mesh) -> dict[str, object]:
    """The macros that the search needs. STENCIL is the number of rows in a stencil."""
    nodes, d = mesh.cloud, len(mesh.periods)
    if nodes is None:
        size = 2**d * (1 + d * mesh.cubic)
        return {"STENCIL": size, "LEVELS": len(mesh.levels), "CUBIC": int(mesh.cubic)}
    if isinstance(nodes, Cloud):
        return {
            "STENCIL": nodes.search.neighbours.shape[1],
            "BRANCHES": len(nodes.search.cuts),
            "STEPS": cloud.STEPS,
            "TOUCHING": cloud.TOUCHING,
            "RIDGE": cloud.RIDGE,
        }
    return {
        "STENCIL": nodes.stencils.shape[1],
        "BRANCHES": len(nodes.tree.cuts),
        "MARGIN": nodes.margin,
        "REACH": simplices.REACH,
        "SNAP": SNAP,
        "ROUNDING": ROUNDING,
    }


def mesh_tables(mesh: Mesh) -> list[str]:
    """The tables that the search reads."""
    tables = [table("mesh_periods", mesh.periods)]
    nodes = mesh.cloud
    if nodes is None:
        return tables + _level_tables(mesh)
    if isinstance(nodes, Cloud):
        stretch = nodes.stretch.astype(np.float32)
        arrays = nodes.search._asdict()
        arrays |= {"stretch": stretch, "node_points": nodes.points * stretch}
    else:
        arrays = nodes.tree._asdict() | {"positions": nodes.positions, "stencils": nodes.stencils}
    kinds = {np.dtype(np.float32): "float", np.dtype(float): "double"}
    return tables + [table(name, a, kinds.get(a.dtype, "int")) for name, a in arrays.items()]


def _level_tables(mesh: Mesh) -> list[str]:
    tables = []
    levels = []
    for i, level in enumerate(mesh.levels):
        lines = []
        for j, (axis, count) in enumerate(zip(level.axes, level.shape, strict=True)):
            halves = (
                ", ".join(map(repr, [int(own), int(other), *lengths]))
                for own, other, *lengths in axis.halves.T.tolist()
            )
            tables += [table(f"ends{i}_{j}", axis.ends), records("Half", f"halves{i}_{j}", halves)]
            lines.append(f"{{{count}, ends{i}_{j}, halves{i}_{j}}}")
        entries = [mesh.first_nodes[i], len(level), mesh.first_extras[i], level.edge_count]
        pointers = []
        lists = {"keys": level.keys, "edges": level.edge_numbers if mesh.cubic else None}
        for name, numbers in lists.items():
            pointers.append("NULL" if numbers is None else f"{name}{i}")
            tables += [] if numbers is None else [table(f"{name}{i}", numbers, "int")]
        levels.append(", ".join([f"{{{', '.join(lines)}}}", *map(str, entries), *pointers]))
    return [*tables, records("Level", "levels", levels)]
