"""Leaving dry land out of shallow-water data."""

import numpy as np

from lrnr_jax.common.notices import notice
from lrnr_jax.data.frame import CellKeys, Frame
from lrnr_jax.data.snapshots import Snapshots, changed

# GeoClaw's own default, in metres.
DRY_DEPTH = 1e-3


def is_shallow_water(data: Snapshots) -> bool:
    """Whether the fields include a depth and a surface under GeoClaw's names."""
    return {"h", "eta"} <= set(data.fields)


def without_dry_land(data: Snapshots, *, depth: float = DRY_DEPTH) -> Snapshots:
    """Shallow-water data without the cells that are never wet; other data as it is.

    On land the surface eta is the height of the ground, which dwarfs the waves. Cells that wet
    and dry stay in every frame, so that a model learns when they are dry.

    Args:
        data: It counts as shallow water if it has the fields h and eta.
        depth: A cell is dry where h is at most this.
    """
    if not is_shallow_water(data):
        return data
    h = data.fields.index("h")
    key_of = CellKeys(data.frame(0).points)
    ever_wet = np.empty(0, np.uint64)
    ever_dry = np.empty(0, np.uint64)
    for i in range(len(data)):
        points, values, volumes = data.frame(i)
        keys = key_of(points, volumes)
        wet = values[:, h] > depth
        ever_wet = np.union1d(ever_wet, keys[wet])
        ever_dry = np.union1d(ever_dry, keys[~wet])
    land = np.setdiff1d(ever_dry, ever_wet, assume_unique=True)
    if not len(land) or not len(ever_wet):
        return data
    notice(
        f"left out {len(land):,} cells of dry land, where h never exceeds {depth:g}; "
        f"{len(ever_dry) - len(land):,} cells that wet and dry are kept"
    )

    def at_sea(frame: Frame) -> Frame:
        kept = ~np.isin(key_of(frame.points, frame.volumes), land)
        return Frame(frame.points[kept], frame.values[kept], frame.volumes[kept])

    return changed(data, at_sea, data.fields)
