"""The geometry of stored cells: their coordinates, their volumes and their corners."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.data.frame import Cells, Layout, cell_edges
from lrnr_jax.formats.dataset import Contents, Variable, names_of
from lrnr_jax.formats.roles import axis_name, geographic_unit, is_doubtful
from lrnr_jax.formats.source import NAME_KEY, VERSION_KEY

# Lists of faces that are known only by name: ANUGA, FVCOM, ADCIRC, SCHISM and the plain ones.
_FACES = re.compile(r"volumes|nv|ele(ments?)?|.*face_nodes|tri(angles)?|faces|connectivity")
_MEASURE = re.compile(r"(area|volume):\s*(\S+)")
# On a grid that closes round the globe, no gap between longitudes is this many times another.
_OPEN_GAP = 3
# The simplices of a curvilinear grid take about 100 bytes per point in 3d.
_MOST_CURVILINEAR_POINTS = 2**22

# A height is tested against the plane through this many neighbours, at this many points.
_NEIGHBOURS = 6
_PROBES = 500
# On a surface that plane misses by a small fraction of the heights' spread. Among points that fill
# a volume the median miss is about 0.9 of it, and seldom under a half even for twenty points.
_SURFACE_MISS = 0.3
# Neighbours that spread across by less than this fraction of their length lie along a curve.
_CURVE_WIDTH = 0.05


class Axis(NamedTuple):
    """A coordinate of the cells, over some of their dimensions.

    Attributes:
        name: Of its variable or dimension.
        title: Its name in the result.
        dims: The dimensions of `values`.
        values: At the first time.
        unit: Empty if it is not known.
        widths: Of the cells, if the file gave their edges.
        moving: Its variable, if it has a value for each time.
    """

    name: str
    title: str
    dims: tuple[str, ...]
    values: np.ndarray
    unit: str = ""
    widths: np.ndarray | None = None
    moving: Variable | None = None


class Faces(NamedTuple):
    """The polygons of a mesh in the plane. A face with fewer corners repeats its first."""

    name: str
    dim: str
    corners: Int[np.ndarray, "faces corners"]
    x: Axis
    y: Axis

    def centres(self) -> list[Axis]:
        """The mean of each face's corners."""
        weights = self.weights()
        return [
            Axis(name, name, (self.dim,), (a.values[self.corners] * weights).sum(axis=1), a.unit)
            for name, a in (("x", self.x), ("y", self.y))
        ]

    def areas(self) -> Float[np.ndarray, " faces"]:
        """The area of each face."""
        return _polygon_areas(self.x.values[self.corners], self.y.values[self.corners], self.x.unit)

    def weights(self) -> Float[np.ndarray, "faces corners"]:
        """The weight of each corner in its face: 1 / corners, and 0 for the padding."""
        real = self.corners != self.corners[:, :1]
        real[:, 0] = True
        return real / real.sum(axis=1, keepdims=True)


class Line(NamedTuple):
    """The vector that an array holds or repeats, and its axis if the array is from `meshgrid`."""

    values: np.ndarray
    axis: int | None


class _Measure(NamedTuple):
    """The size of the cells along some of their dimensions, and the variables that give it."""

    dims: tuple[str, ...]
    values: np.ndarray
    names: tuple[str, ...] = ()
    why: str = ""


def make_axis(file: Contents, variable: Variable, values: np.ndarray) -> Axis:
    """The axis with these values of a variable. Longitudes are joined across their seam."""
    name = variable.name
    unit = variable.text("units")
    standard = variable.text("standard_name")
    unit = geographic_unit(name, unit) or geographic_unit(standard, unit) or unit
    if unit == "degrees_east" and VERSION_KEY not in file.data.attrs:
        # The rows of a table come in any order, so a jump from one to the next shows nothing.
        joined = across_seam(values, ordered=not file.is_table)
        if joined is not values:
            notice(
                f"{file.where}: {name} crosses the seam of its range, so it is taken to run "
                f"from {joined.min():g} to {joined.max():g}"
            )
        values = joined
    dims = tuple(dim for dim in variable.dims if dim != file.clock.dim)
    return Axis(name, str(variable.attrs.get(NAME_KEY, axis_name(name))), dims, values, unit)


def across_seam(
    longitudes: Float[np.ndarray, "*shape"], *, ordered: bool = True
) -> Float[np.ndarray, "*shape"]:
    """The longitudes of a region in one piece, where the seam of their range cuts it in two.

    >>> across_seam(np.array([179.0, 180, -179])), across_seam(np.array([359.0, 0, 1]))
    (array([179., 180., 181.]), array([-1.,  0.,  1.]))
    """
    distinct = np.unique(longitudes)
    if len(distinct) < 2:
        return longitudes
    gaps = np.diff(distinct)
    seam_gap = 360 - np.ptp(distinct)
    # A region wider than half the globe shows its seam by a jump between stored neighbours.
    steps = (abs(np.diff(longitudes, axis=axis)) for axis in range(longitudes.ndim))
    jumps = ordered and any((step > 180).any() for step in steps)
    is_open = jumps and gaps.max() > _OPEN_GAP * max(seam_gap, np.median(gaps))
    if seam_gap <= 0 or not (gaps.max() > 180 or is_open):
        return longitudes
    joined = np.where(longitudes <= distinct[gaps.argmax()], longitudes + 360, longitudes)
    return joined - 360 if joined.max() >= 360 else joined


def line_of(array: np.ndarray) -> Line | None:
    """The one line along which an array varies, if there is just one."""
    if sum(n > 1 for n in array.shape) <= 1:
        return Line(array.ravel(), None)
    varying = [axis for axis in range(array.ndim) if np.ptp(array, axis=axis).any()]
    if len(varying) != 1:
        return None
    return Line(np.moveaxis(array, varying[0], -1)[(0,) * (array.ndim - 1)], varying[0])


def is_line(variable: Variable, where: object) -> bool:
    """Whether an array is a vector, or repeats one as the arrays from `meshgrid` do."""
    if variable.is_vector:
        return True
    if not variable.is_real or not variable.size:
        return False
    # Two slices rule out nearly every field, without reading all of a large one.
    rest = (slice(None),) * (len(variable.shape) - 1)
    first, last = (np.asarray(variable.take((i, *rest))) for i in (0, variable.shape[0] - 1))
    level = (first == first.flat[0]).all() and (last == last.flat[0]).all()
    if not (level or np.array_equal(first, last)):
        return False
    whole = variable.whole(where)
    return bool(np.isfinite(whole).all()) and line_of(whole) is not None


def spread(values: np.ndarray, dims: Sequence[str], shape: Mapping[str, int]) -> np.ndarray:
    """An array over `dims`, repeated along the other dimensions of `shape` and in its order."""
    order = [dims.index(dim) for dim in shape if dim in dims]
    lengths = [length if dim in dims else 1 for dim, length in shape.items()]
    return np.broadcast_to(values.transpose(order).reshape(lengths), tuple(shape.values()))


def distinct_rows(*columns: np.ndarray) -> int:
    """The number of distinct rows in some columns."""
    labels = np.unique(columns[0], return_inverse=True)[1]
    for column in columns[1:]:
        values, own = np.unique(column, return_inverse=True)
        labels = np.unique(labels * len(values) + own, return_inverse=True)[1]
    return int(labels.max(initial=-1)) + 1


def recurs(column: np.ndarray) -> bool:
    """Whether the values of a column occur twice on average, as times and coordinates do."""
    return 2 * len(np.unique(column)) <= len(column)


def shape_of(axes: Iterable[Axis]) -> dict[str, int]:
    """The length of each dimension of space."""
    return {dim: n for a in axes for dim, n in zip(a.dims, a.values.shape, strict=True)}


def cell_widths(centres: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """The widths of cells along one axis, whose distinct centres may come in any order."""
    order = np.argsort(centres)
    widths = np.empty(len(centres))
    widths[order] = np.diff(cell_edges(centres[order]))
    return widths


def lists_faces(variable: Variable) -> bool:
    """Whether a variable lists the corners of each face of a mesh."""
    stated = variable.text("cf_role") == "face_node_connectivity"
    named = variable.dtype.kind in "iu" and _FACES.fullmatch(variable.name) is not None
    return len(variable.dims) == 2 and variable.size > 0 and (stated or named)


def find_faces(file: Contents, dims: Sequence[str]) -> Faces | None:
    """The mesh whose faces or nodes run along one of `dims`, if the file has one."""
    for variable in filter(lists_faces, file):
        name = variable.name
        meshes = [v for v in file if v.text("face_node_connectivity") == name]
        corners = file.values(variable).astype(float)
        face_dim = variable.dims[0]
        # FVCOM stores the corners first, and UGRID allows it if the mesh says so.
        stated_last = any(mesh.text("face_dimension") == variable.dims[1] for mesh in meshes)
        if stated_last or (not meshes and corners.shape[0] == 3 and corners.shape[1] > 4):
            corners = corners.T
            face_dim = variable.dims[1]
        real = corners >= 0
        if corners.shape[1] < 3 or not real[:, :3].all():
            continue
        listed = [n for mesh in meshes for n in mesh.text("node_coordinates").split()]
        for x, y in _node_coordinates(file, listed, face_dim):
            # UGRID and ANUGA count from 0, and the others from 1, unless the numbers forbid it.
            from_zero = (meshes or name == "volumes") and corners[real].max() < len(x.values)
            guess = 0 if from_zero else min(corners[:, :3].min(), 1)
            start = float(str(variable.attrs.get("start_index", guess)))
            nodes = np.where(corners >= start, corners, corners[:, :1]) - start
            if 0 <= nodes.min() <= nodes.max() < len(x.values) and {face_dim, *x.dims} & set(dims):
                return Faces(name, face_dim, nodes.astype(int), x, y)
    return None


def find_volumes(
    file: Contents, fields: Sequence[Variable], axes: Sequence[Axis], faces: Faces | None
) -> np.ndarray:
    """The volumes of the cells: as the file states them, from the spacing of a grid, or equal."""
    shape = shape_of(axes)
    areas = (m for m in _areas(file, fields, axes, faces) if set(m.dims) <= shape.keys())
    area = next(areas, None)
    measures = [area] if area else []
    for dim in [dim for dim in shape if area is None or dim not in area.dims]:
        along = [axis for axis in axes if dim in axis.dims]
        if file.data.scattered or len(along) != 1 or along[0].dims != (dim,):
            return np.full(tuple(shape.values()), 1 / math.prod(shape.values()))
        measures.append(_widths(file, along[0]))
    if faces is not None and area is not None:
        file.record(faces.name, "volume", "it lists the corners of the mesh's faces")
    for measure in measures:
        file.record_all(measure.names, "volume", measure.why)
    return np.asarray(math.prod(spread(m.values, m.dims, shape) for m in measures))


def find_layout(
    points: Float[np.ndarray, "N d"], shape: Mapping[str, int], faces: Faces | None
) -> Layout:
    """The file's own cells around `points`, if they are known and are not a tensor grid."""
    dimension = points.shape[1]
    if faces is not None and dimension == 2 and len(shape) == 1:
        polygons = np.where(faces.weights() > 0, faces.corners, -1)
        if faces.dim not in shape:
            return Cells.from_polygons(points, polygons)
        # The points may be in other coordinates than the nodes, such as degrees beside metres.
        misses = points - np.column_stack([axis.values for axis in faces.centres()])
        if np.median((misses**2).sum(axis=1) - faces.areas()) < 0:
            vertices = np.column_stack([faces.x.values, faces.y.values])
            return Cells.from_polygons(vertices, polygons, points)
    if dimension == len(shape) > 1 and min(shape.values()) > 1:
        grid = points.reshape(*shape.values(), dimension)
        if len(points) > _MOST_CURVILINEAR_POINTS or all(map(line_of, np.moveaxis(grid, -1, 0))):
            return ()
        # A grid that folds over, or jumps across a seam, changes the sign of its Jacobian.
        inner = tuple(slice(length - 1) for length in shape.values())
        edges = [np.diff(grid, axis=axis)[inner] for axis in range(dimension)]
        with np.errstate(all="ignore"):
            signs = np.sign(np.linalg.det(np.stack(edges, axis=-1)))
        if abs(signs.mean()) == 1:
            return Cells.from_curvilinear(grid)
    return ()


def against_spare_axis(
    file: Contents, variable: Variable, axes: list[Variable], columns: Iterable[np.ndarray]
) -> str | None:
    """Why a variable is not an axis, when the `axes` before it already tell the cells apart.

    `columns` yields those axes and the variable, at the cells of one frame.
    """
    name, earlier = variable.name, names_of(axes)
    if is_doubtful(name) and not is_doubtful(earlier[0]):
        return f"{listing(earlier)} alone tells the cells apart"
    if len(earlier) < 2 or not _is_surface(*(column.ravel().astype(float) for column in columns)):
        return None
    notice(
        f"{file.where}: {name} is a height over {listing(earlier)}, so the cells are taken to be "
        f"in 2d. Set `axes`={','.join([*earlier, name])!r} for a surface in 3d"
    )
    return f"it is a height over {listing(earlier)}, with one value at each place"


def _is_surface(
    x: Float[np.ndarray, " N"], y: Float[np.ndarray, " N"], z: Float[np.ndarray, " N"]
) -> bool:
    """Whether z is a function of the place (x, y), and neither constant nor along a curve."""
    from scipy.spatial import KDTree

    points = np.unique(np.column_stack([x, y, z]), axis=0)
    if len(points) < 2 * _NEIGHBOURS or not np.isfinite(points).all():
        return False
    if not np.ptp(points, axis=0).all() or len(np.unique(points[:, :2], axis=0)) < len(points):
        return False
    # One height at every node of a grid is a surface, however rough.
    if len(np.unique(x)) * len(np.unique(y)) == len(points):
        return True
    points = (points - points.mean(axis=0)) / points.std(axis=0)
    probes = points[:: max(1, len(points) // _PROBES)]
    nearest = KDTree(points[:, :2]).query(probes[:, :2], _NEIGHBOURS + 1)[1][:, 1:]
    offsets = points[nearest] - probes[:, None]
    length, width = np.linalg.svd(offsets[..., :2], compute_uv=False).T
    if np.median(width / length) < _CURVE_WIDTH:
        return False
    design = np.concatenate([np.ones_like(offsets[..., :1]), offsets[..., :2]], axis=-1)
    misses = (np.linalg.pinv(design) @ offsets[..., 2:])[:, 0, 0]
    return bool(np.median(abs(misses)) < _SURFACE_MISS)


def _node_coordinates(
    file: Contents, listed: list[str], face_dim: str
) -> Iterator[tuple[Axis, Axis]]:
    """Each x and y over one dimension that is not the faces'."""
    found: dict[str, list[Axis]] = {"x": [], "y": []}
    for place, name in enumerate(n for n in listed or file.variables if n in file.variables):
        variable = file.variables[name]
        role = variable.role or ("xy"[place : place + 1] if listed else None)
        if role in found and variable.is_real and len(variable.dims) == 1:
            values = file.values(variable).astype(float)
            unit = geographic_unit(name, variable.text("units")) or variable.text("units")
            if variable.dims != (face_dim,) and np.isfinite(values).all() and np.ptp(values):
                values = across_seam(values) if unit == "degrees_east" else values
                found[role].append(Axis(name, axis_name(name), variable.dims, values, unit))
    return ((x, y) for x, y in zip(found["x"], found["y"], strict=False) if x.dims == y.dims)


def _areas(
    file: Contents, fields: Sequence[Variable], axes: Sequence[Axis], faces: Faces | None
) -> Iterator[_Measure]:
    """Each area or volume that the file gives or implies, the most explicit first."""
    variables = file.variables
    spanned = {dim for axis in axes for dim in axis.dims}

    def on_cells(name: str) -> bool:
        return name in variables and set() < set(variables[name].dims) <= spanned

    def whole(name: str) -> np.ndarray:
        return file.values(variables[name]).astype(float)

    listed = {pair for v in fields for pair in _MEASURE.findall(v.text("cell_measures"))}
    for _, name in sorted(listed, reverse=True):  # a volume before an area
        if on_cells(name):
            yield _Measure(variables[name].dims, whole(name), (name,), "cell_measures names it")
        else:
            notice(f"{file.where}: cell_measures names {name}, which is absent or not fixed")
    for name, variable in variables.items():
        if variable.text("standard_name") == "cell_area" and on_cells(name):
            yield _Measure(variable.dims, whole(name), (name,), "its standard_name is cell_area")
    if faces is not None:
        yield _Measure((faces.dim,), faces.areas())
        parts = (faces.areas()[:, None] * faces.weights()).ravel()
        yield _Measure(faces.x.dims, np.bincount(faces.corners.ravel(), parts, len(faces.x.values)))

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


def _widths(file: Contents, axis: Axis) -> _Measure:
    """The widths along an axis of a grid: from its edges or bounds, or else from its spacing."""
    name = file.variables[axis.name].text("bounds") if axis.name in file.variables else ""
    bounds = file.variables.get(name)
    if bounds is not None and bounds.is_real and bounds.shape == (len(axis.values), 2):
        widths = abs(np.diff(file.values(bounds))[:, 0])
        if axis.unit == "degrees_east" and len(widths) > 1:
            widths = np.minimum(widths, abs(360 - widths))
        if (widths > 0).all():
            return _Measure(axis.dims, widths, (name,), f"it holds the bounds of {axis.name}")
        notice(f"{file.where}: {name} gives a cell no width, so the spacing is used instead")
    return _Measure(axis.dims, cell_widths(axis.values) if axis.widths is None else axis.widths)


def _polygon_areas(
    x: Float[np.ndarray, "*cells corners"], y: Float[np.ndarray, "*cells corners"], unit: str
) -> Float[np.ndarray, "*cells"]:
    """The shoelace formula, from the first corner so that large coordinates lose no digits."""
    x = x - x[..., :1]
    y = y - y[..., :1]
    if unit == "degrees_east":
        x = (x + 180) % 360 - 180
    return abs((x * np.roll(y, -1, axis=-1) - y * np.roll(x, -1, axis=-1)).sum(axis=-1)) / 2
