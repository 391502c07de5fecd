"""The volumes that labelled data states: cell measures, the faces of a mesh, and bounds."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.common.notices import notice
from lrnr_jax.formats.arrays.cf import Labelled, LabelledFile
from lrnr_jax.formats.arrays.grid import across_seam, cell_widths
from lrnr_jax.formats.names import geographic_unit
from lrnr_jax.formats.roles import Roles

# Lists of corners that say so only by name: ANUGA, FVCOM, ADCIRC, SCHISM and the plain ones.
_FACES = re.compile(r"volumes|nv|ele(ments?)?|.*face_nodes|tri(angles)?|faces|connectivity")
_MEASURE = re.compile(r"(area|volume):\s*(\S+)")


class Axis(NamedTuple):
    """A coordinate of the cells, over some of their dimensions."""

    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    unit: str


class _Measure(NamedTuple):
    """The size of the cells along some of their dimensions, and the variables that give it."""

    dims: tuple[str, ...]
    values: np.ndarray
    names: tuple[str, ...]
    why: str


class Faces(NamedTuple):
    """The polygons of a mesh in the plane. A face with fewer corners repeats its first."""

    name: str
    dim: str
    corners: Int[np.ndarray, "faces corners"]
    x: Axis
    y: Axis

    def centres(self) -> list[Axis]:
        """The mean of each face's corners."""
        weights = self._weights()
        return [
            Axis(title, (self.dim,), (axis.values[self.corners] * weights).sum(axis=1), axis.unit)
            for title, axis in (("x", self.x), ("y", self.y))
        ]

    def face_areas(self) -> Float[np.ndarray, " faces"]:
        """The area of each face."""
        x, y = (axis.values[self.corners] for axis in (self.x, self.y))
        return _polygon_areas(x, y, self.x.unit)

    def node_areas(self) -> Float[np.ndarray, " nodes"]:
        """Each node's share of the faces around it."""
        shares = self.face_areas()[:, None] * self._weights()
        return np.bincount(self.corners.ravel(), shares.ravel(), len(self.x.values))

    def _weights(self) -> Float[np.ndarray, "faces corners"]:
        real = self.corners != self.corners[:, :1]
        real[:, 0] = True
        return real / real.sum(axis=1, keepdims=True)


def is_measure(name: str, variable: Labelled) -> bool:
    """Whether a variable lists faces or holds the areas of cells."""
    return _lists_faces(name, variable) or variable.text("standard_name") == "cell_area"


def spread(values: np.ndarray, dims: Sequence[str], shape: Mapping[str, int]) -> np.ndarray:
    """An array over `dims`, repeated along the other dimensions of `shape` and in its order."""
    order = [dims.index(dim) for dim in shape if dim in dims]
    lengths = [length if dim in dims else 1 for dim, length in shape.items()]
    return np.broadcast_to(values.transpose(order).reshape(lengths), tuple(shape.values()))


def find_faces(roles: Roles, file: LabelledFile, dims: Sequence[str]) -> Faces | None:
    """The mesh whose faces or nodes run along one of `dims`, if the file has one."""
    for name, variable in file.variables.items():
        if not _lists_faces(name, variable):
            continue
        meshes = [v for v in file.variables.values() if v.text("face_node_connectivity") == name]
        corners = variable.array.whole(f"{roles.where}: {name}").astype(float)
        face_dim = variable.dims[0]
        # FVCOM stores the corners first, and UGRID allows it if the mesh says so.
        stated_last = any(mesh.text("face_dimension") == variable.dims[1] for mesh in meshes)
        if stated_last or (not meshes and corners.shape[0] == 3 and corners.shape[1] > 4):
            corners = corners.T
            face_dim = variable.dims[1]
        real = corners >= 0
        if corners.shape[1] < 3 or not real[:, :3].all():
            continue
        start = float(str(variable.attrs.get("start_index", min(corners[real].min(), 1))))
        corners = np.where(corners >= start, corners, corners[:, :1]) - start
        listed = [n for mesh in meshes for n in mesh.text("node_coordinates").split()]
        for x, y in _node_coordinates(roles, file, listed, face_dim):
            fits = 0 <= corners.min() <= corners.max() < len(x.values)
            if fits and {face_dim, *x.dims} & set(dims):
                return Faces(name, face_dim, corners.astype(int), x, y)
    return None


def stated_volumes(
    roles: Roles,
    file: LabelledFile,
    fields: Mapping[str, Labelled],
    axes: Sequence[Axis],
    shape: Mapping[str, int],
    faces: Faces | None,
) -> tuple[np.ndarray | None, list[str]]:
    """The volumes in `shape`, if the file states anything of them, and the variables that do."""
    areas = (m for m in _areas(roles, file, fields, axes, faces) if set(m.dims) <= shape.keys())
    area = next(areas, None)
    measures = [area] if area else []
    for dim in [dim for dim in shape if area is None or dim not in area.dims]:
        along = [axis for axis in axes if dim in axis.dims]
        if len(along) != 1 or along[0].dims != (dim,):
            return None, []
        measures.append(_widths(roles, file, along[0]))
    names = [name for measure in measures for name in measure.names]
    if not names:
        return None, []
    for measure in measures:
        for name in measure.names:
            roles.record(name, "volume", measure.why)
    volumes = math.prod(spread(measure.values, measure.dims, shape) for measure in measures)
    return np.asarray(volumes), names + ([faces.name] if faces else [])


def _lists_faces(name: str, variable: Labelled) -> bool:
    stated = variable.text("cf_role") == "face_node_connectivity"
    named = variable.array.dtype.kind in "iu" and _FACES.fullmatch(name) is not None
    return len(variable.dims) == 2 and variable.array.size > 0 and (stated or named)


def _node_coordinates(
    roles: Roles, file: LabelledFile, listed: list[str], face_dim: str
) -> Iterator[tuple[Axis, Axis]]:
    """Each x and y over one dimension that is not the faces'."""
    found: dict[str, list[Axis]] = {"x": [], "y": []}
    for place, name in enumerate(n for n in listed or file.variables if n in file.variables):
        variable = file.variables[name]
        role = file.role(name) or ("xy"[place : place + 1] if listed else None)
        if role in found and variable.is_real and len(variable.dims) == 1:
            values = variable.array.whole(f"{roles.where}: {name}")
            unit = geographic_unit(name, variable.text("units")) or variable.text("units")
            if variable.dims != (face_dim,) and np.isfinite(values).all() and np.ptp(values):
                values = across_seam(values) if unit == "degrees_east" else values
                found[role].append(Axis(name, variable.dims, values, unit))
    return ((x, y) for x, y in zip(found["x"], found["y"], strict=False) if x.dims == y.dims)


def _areas(
    roles: Roles,
    file: LabelledFile,
    fields: Mapping[str, Labelled],
    axes: Sequence[Axis],
    faces: Faces | None,
) -> Iterator[_Measure]:
    """Each measure over more than one direction, from the most direct statement to the least."""
    variables = file.variables
    spanned = {dim for axis in axes for dim in axis.dims}

    def on_cells(name: str) -> bool:
        return name in variables and set() < set(variables[name].dims) <= spanned

    def whole(name: str) -> np.ndarray:
        return variables[name].array.whole(f"{roles.where}: {name}").astype(float)

    listed = {pair for v in fields.values() for pair in _MEASURE.findall(v.text("cell_measures"))}
    for _, name in sorted(listed, reverse=True):  # a volume before an area
        if on_cells(name):
            yield _Measure(variables[name].dims, whole(name), (name,), "cell_measures names it")
        else:
            notice(f"{roles.where}: cell_measures names {name}, which is absent or not fixed")
    for name, variable in variables.items():
        if variable.text("standard_name") == "cell_area" and on_cells(name):
            yield _Measure(variable.dims, whole(name), (name,), "its standard_name is cell_area")
    if faces is not None:
        why = "it lists the corners of the mesh's faces"
        yield _Measure((faces.dim,), faces.face_areas(), (faces.name,), why)
        yield _Measure(faces.x.dims, faces.node_areas(), (faces.name,), why)

    names = [variables[axis.name].text("bounds") for axis in axes[:2] if axis.name in variables]
    outlines = [variables[name] for name in names if name in variables]
    if len(outlines) == 2 and all(v.dims[:-1] == axes[0].dims == axes[1].dims for v in outlines):
        x, y = map(whole, names)
        if x.shape == y.shape and x.shape[-1] > 2:
            x, y = (np.where(np.isnan(c), c[..., :1], c) for c in (x, y))
            areas = _polygon_areas(x, y, axes[0].unit)
            yield _Measure(axes[0].dims, areas, tuple(names), "it holds the corners of the cells")
    if on_cells("pm") and on_cells("pn") and variables["pm"].dims == variables["pn"].dims:
        with np.errstate(divide="ignore"):
            areas = 1 / (whole("pm") * whole("pn"))
        yield _Measure(variables["pm"].dims, areas, ("pm", "pn"), "it is ROMS's inverse spacing")


def _widths(roles: Roles, file: LabelledFile, axis: Axis) -> _Measure:
    """The widths along an axis of a grid: from its bounds, or else from its spacing."""
    name = file.variables[axis.name].text("bounds") if axis.name in file.variables else ""
    bounds = file.variables.get(name)
    if bounds is not None and bounds.is_real and bounds.array.shape == (len(axis.values), 2):
        widths = abs(np.diff(bounds.array.whole(f"{roles.where}: {name}"))[:, 0])
        if axis.unit == "degrees_east" and len(widths) > 1:
            widths = np.minimum(widths, abs(360 - widths))
        if (widths > 0).all():
            return _Measure(axis.dims, widths, (name,), f"it holds the bounds of {axis.name}")
        notice(f"{roles.where}: {name} gives a cell no width, so the spacing is used instead")
    return _Measure(axis.dims, cell_widths(axis.values), (), "")


def _polygon_areas(
    x: Float[np.ndarray, "*cells corners"], y: Float[np.ndarray, "*cells corners"], unit: str
) -> Float[np.ndarray, "*cells"]:
    """The shoelace formula, from the first corner so that large coordinates lose no digits."""
    x = x - x[..., :1]
    y = y - y[..., :1]
    if unit == "degrees_east":
        x = (x + 180) % 360 - 180
    return abs((x * np.roll(y, -1, axis=-1) - y * np.roll(x, -1, axis=-1)).sum(axis=-1)) / 2
