"""One wave on one graded mesh, written as each solver lays it out, mostly without VTK's help."""

import json

import h5py
import netCDF4
import numpy as np
import pyvista

TIMES = [0.0, 0.1, 0.25]
X, Y = np.array([0, 1, 3, 3.5, 5]), np.array([0, 0.125, 0.375, 0.5])
NX, NY = len(X) - 1, len(Y) - 1
NODES = np.array([(x, y) for y in Y for x in X])
QUADS = np.array(
    [np.array([0, 1, NX + 2, NX + 1]) + i + j * (NX + 1) for j in range(NY) for i in range(NX)]
)
CENTRES = NODES[QUADS].mean(axis=1)
AREAS = np.outer(np.diff(Y), np.diff(X)).ravel()
THICKNESS = 0.01


def wave(points, t):
    return np.sin(points[:, 0] - t) + 10 * points[:, 1]


def flow(points, t):
    return np.column_stack([t * points[:, 1], t * points[:, 0], np.zeros(len(points))])


def padded(points, z=0.0):
    return np.column_stack([points, np.full(len(points), z)])


def quads(t, *, on_cells=True):
    mesh = pyvista.UnstructuredGrid({pyvista.CellType.QUAD: QUADS}, padded(NODES))
    arrays, points = (mesh.cell_data, CENTRES) if on_cells else (mesh.point_data, NODES)
    arrays["T"] = wave(points, t)
    arrays["U"] = flow(points, t)
    return mesh


def write_pvd(folder, mesh=quads, suffix=".vtu", times=TIMES, run="run"):
    """`mesh(t)` is a mesh, or a list of its parts."""
    entries = []
    for i, t in enumerate(times):
        parts = mesh(t)
        for part, piece in enumerate(parts if isinstance(parts, list) else [parts]):
            name = f"{run}{part}_{i}{suffix}"
            piece.save(folder / name)
            entries.append(f'<DataSet timestep="{t}" part="{part}" file="{name}"/>')
    text = f'<VTKFile type="Collection"><Collection>{"".join(entries)}</Collection></VTKFile>'
    (folder / f"{run}.pvd").write_text(text)
    return folder / f"{run}.pvd"


def write_series(folder):
    for i, t in enumerate(TIMES):
        quads(t).save(folder / f"run{i}.vtk", binary=False)
    files = [{"name": f"run{i}.vtk", "time": t} for i, t in enumerate(TIMES)]
    index = folder / "run.vtk.series"
    index.write_text(json.dumps({"file-series-version": "1.0", "files": files}))
    return index


def write_xdmf(folder):
    """As DOLFINx does: the mesh once, and for each field a collection that includes it."""

    def item(name, array):
        file[name] = array
        kind = 'NumberType="Int"' if array.dtype.kind == "i" else 'Precision="8"'
        shape = " ".join(map(str, array.shape))
        return f'<DataItem Dimensions="{shape}" {kind} Format="HDF">run.h5:/{name}</DataItem>'

    include = (
        "<xi:include xpointer=\"xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][1]/"
        '*[self::Topology or self::Geometry])" />'
    )
    with h5py.File(folder / "run.h5", "w") as file:
        grids = [
            f'<Grid Name="mesh" GridType="Uniform"><Topology TopologyType="Quadrilateral" '
            f'NumberOfElements="{len(QUADS)}">{item("cells", QUADS)}</Topology>'
            f'<Geometry GeometryType="XY">{item("nodes", NODES)}</Geometry></Grid>'
        ]
        for name, kind, field in (("T", "Scalar", wave), ("U", "Vector", flow)):
            steps = "".join(
                f'<Grid Name="{name}" GridType="Uniform">{include}<Time Value="{t}"/>'
                f'<Attribute Name="{name}" AttributeType="{kind}" Center="Node">'
                f"{item(f'{name}{i}', field(NODES, t))}</Attribute></Grid>"
                for i, t in enumerate(TIMES)
            )
            grids.append(
                f'<Grid GridType="Collection" Name="{name}" CollectionType="Temporal">'
                f"{steps}</Grid>"
            )
    (folder / "run.xdmf").write_text(
        '<?xml version="1.0"?>\n<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>\n<Xdmf Version="3.0" '
        f'xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>{"".join(grids)}</Domain></Xdmf>'
    )
    return folder / "run.xdmf"


def write_openfoam(folder, rows=range(NY), case=""):
    """A 2d case, one cell thick, of some `rows` of cells. Time 0 lacks a derived field."""

    def save(name, kind, body):
        path = folder / case / name
        path.parent.mkdir(parents=True, exist_ok=True)
        head = f"FoamFile\n{{ version 2.0; format ascii; class {kind}; object {path.name}; }}"
        path.write_text(f"{head}\n{body}\n")

    def listed(items):
        return f"{len(items)}\n(\n" + "\n".join(items) + "\n)"

    def vectors(array):
        return listed([f"({' '.join(map(repr, row))})" for row in array.tolist()])

    chosen = [i + NX * j for j in rows for i in range(NX)]
    used, cells = np.unique(QUADS[chosen], return_inverse=True)
    cells, n = cells.reshape(-1, 4), len(used)
    sides = {}
    for cell, quad in enumerate(cells.tolist()):
        for a, b in zip(quad, [*quad[1:], quad[0]], strict=True):
            sides.setdefault(frozenset((a, b)), [[a, b, b + n, a + n]]).append(cell)
    inner = sorted((side for side in sides.values() if len(side) == 3), key=lambda side: side[1:])
    walls = [side for side in sides.values() if len(side) == 2]
    ends = [[face.tolist(), i] for i, quad in enumerate(cells) for face in (quad[::-1], quad + n)]
    faces = inner + walls + ends
    nodes = np.vstack([padded(NODES[used]), padded(NODES[used], THICKNESS)])
    mesh = "constant/polyMesh"
    save(f"{mesh}/points", "vectorField", vectors(nodes))
    save(f"{mesh}/faces", "faceList", listed([f"4({' '.join(map(str, f[0]))})" for f in faces]))
    save(f"{mesh}/owner", "labelList", listed([str(face[1]) for face in faces]))
    save(f"{mesh}/neighbour", "labelList", listed([str(face[2]) for face in inner]))
    patches = [
        f"walls {{ type wall; nFaces {len(walls)}; startFace {len(inner)}; }}",
        f"ends {{ type empty; nFaces {len(ends)}; startFace {len(inner + walls)}; }}",
    ]
    save(f"{mesh}/boundary", "polyBoundaryMesh", listed(patches))
    boundary = "boundaryField { walls { type zeroGradient; } ends { type empty; } }"
    for t in TIMES:
        scalars = listed(list(map(repr, wave(CENTRES[chosen], t).tolist())))
        velocity = f"nonuniform List<vector> {vectors(flow(CENTRES[chosen], t))}"
        fields = {
            "T": ("Scalar", "0 0 0 1 0 0 0", f"nonuniform List<scalar> {scalars}"),
            "U": ("Vector", "0 1 -1 0 0 0 0", velocity if t else "uniform (0 0 0)"),
        }
        if t:
            fields["Co"] = ("Scalar", "0 0 0 0 0 0 0", "uniform 0.5")
        for name, (kind, unit, values) in fields.items():
            body = f"dimensions [{unit}];\ninternalField {values};\n{boundary}"
            save(f"{t:g}/{name}", f"vol{kind}Field", body)
    case = ""
    save("system/controlDict", "dictionary", "application icoFoam;")
    return folder


def write_exodus(folder, variables=("T", "U_x", "U_y")):
    """Two blocks that share nodes, with the fields on the nodes. Variable i > 2 is i everywhere."""

    def names(variable, dimension, words):
        file.createDimension(dimension, len(words))
        letters = np.array([list(word.ljust(33, "\0")) for word in words], "S1")
        file.createVariable(variable, "S1", (dimension, "len_name"))[:] = letters

    with netCDF4.Dataset(folder / "run.e", "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.setncatts({"api_version": np.float32(7), "version": np.float32(7), "title": "wave"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        sizes = {"len_name": 33, "len_string": 33, "len_line": 81, "four": 4, "time_step": None}
        sizes |= {"num_nodes": len(NODES), "num_elem": len(QUADS), "num_el_blk": 2}
        for name, size in sizes.items():
            file.createDimension(name, size)
        names("coor_names", "num_dim", ["x", "y"])
        names("name_nod_var", "num_nod_var", variables)
        file.createVariable("time_whole", "f8", "time_step")[:] = TIMES
        file.createVariable("eb_status", "i4", "num_el_blk")[:] = 1
        file.createVariable("eb_prop1", "i4", "num_el_blk")[:] = [1, 2]
        file["eb_prop1"].setncattr("name", "ID")
        for name, column in zip(("coordx", "coordy"), NODES.T, strict=True):
            file.createVariable(name, "f8", "num_nodes")[:] = column
        for i, block in enumerate([QUADS[:NX], QUADS[NX:]], 1):
            dimensions = (f"num_el_in_blk{i}", f"num_nod_per_el{i}")
            for name, size in zip(dimensions, block.shape, strict=True):
                file.createDimension(name, size)
            file.createVariable(f"connect{i}", "i4", dimensions)[:] = block + 1
            file[f"connect{i}"].elem_type = "QUAD4"
        values = np.array([[wave(NODES, t), *flow(NODES, t).T[:2]] for t in TIMES])
        for i in range(len(variables)):
            variable = file.createVariable(f"vals_nod_var{i + 1}", "f8", ("time_step", "num_nodes"))
            variable[:] = values[:, i] if i < 3 else np.full_like(values[:, 0], i)
    return folder / "run.e"


def write_ensight(folder):
    """EnSight Gold in ASCII, with a second part for a wall."""

    def column(numbers):
        return [f"{number:12.5e}" for number in np.ravel(numbers)]

    def part(number, nodes, element, cells):
        lines = ["part", f"{number:10d}", f"part {number}", "coordinates", f"{len(nodes):10d}"]
        lines += [*column(padded(nodes).T), element, f"{len(cells):10d}"]
        return lines + ["".join(f"{node + 1:10d}" for node in cell) for cell in cells]

    def save(name, lines):
        (folder / name).write_text("\n".join(lines) + "\n")

    head = ["wave", "mesh", "node id off", "element id off"]
    save("run.geo", head + part(1, NODES, "quad4", QUADS) + part(2, NODES[:2], "bar2", [[0, 1]]))
    for i, t in enumerate(TIMES):
        for name, values in (("T", wave(CENTRES, t)), ("U", flow(CENTRES, t))):
            inside = ["part", f"{1:10d}", "quad4", *column(values.T)]
            wall = ["part", f"{2:10d}", "bar2", *column(values[0])]
            save(f"run.{name}{i:02d}", [name, *inside, *wall])
    case = ["FORMAT", "type: ensight gold", "GEOMETRY", "model: run.geo", "VARIABLE"]
    case += ["scalar per element: 1 T run.T**", "vector per element: 1 U run.U**", "TIME"]
    case += ["time set: 1", "number of steps: 3", "filename start number: 0"]
    save("run.case", [*case, "filename increment: 1", f"time values: {' '.join(map(str, TIMES))}"])
    return folder / "run.case"


def write_nek5000(folder):
    """Each quad is an element with nodes of its own. Only the first file has the mesh.

    Each step stores the elements in another order.
    """
    nodes = NODES[QUADS[:, [0, 1, 3, 2]]]
    count, points = len(nodes), nodes.reshape(-1, 2)
    for i, t in enumerate(TIMES):
        tags = "UT" if i else "XUT"
        header = f"#std 4  2  2  1 {count:10d} {count:10d} {t:20.13E} {i:9d}      0      1 {tags}"
        velocity = flow(points, t)[:, :2].reshape(nodes.shape)
        arrays = [nodes.swapaxes(1, 2), velocity.swapaxes(1, 2), wave(points, t).reshape(count, 4)][
            bool(i) :
        ]
        content = header.ljust(132).encode() + np.float32(6.54321).tobytes()
        order = np.roll(np.arange(count, dtype=np.int32), i + 1)
        content += (order + 1).tobytes()
        content += b"".join(array[order].astype(np.float32).tobytes() for array in arrays)
        (folder / f"run0.f{i + 1:05d}").write_bytes(content)
    index = folder / "run.nek5000"
    index.write_text("filetemplate: run%01d.f%05d\nfirsttimestep: 1\nnumtimesteps: 3\n")
    return index


def write_moose(path, times, refinement=1, netcdf="NETCDF3_64BIT_OFFSET"):
    """The unit square as libMesh writes it: two blocks of QUAD9, and variables of every kind.

    Variable i is `i + t + x`. The one called `damage` exists only in the second block.
    """
    n = 2 * refinement
    x, y = np.meshgrid(*[np.linspace(0, 1, 2 * n + 1)] * 2)
    first = np.arange(x.size).reshape(x.shape)[:-1:2, :-1:2].reshape(-1, 1)
    row = 2 * n + 1
    cells = first + np.array([0, 2, 2 * row + 2, 2 * row, 1, row + 2, 2 * row + 1, row, row + 1])
    with netCDF4.Dataset(path, "w", format=netcdf) as file:

        def add(name, kind, values, **sizes):
            for dimension in sizes.keys() - file.dimensions.keys():
                file.createDimension(dimension, sizes[dimension])
            file.createVariable(name, kind, tuple(sizes))[:] = values
            return file[name]

        def names(variable, dimension, words):
            letters = np.array([list(word.ljust(256, "\0")) for word in words], "S1")
            add(variable, "S1", letters, **{dimension: len(words)}, len_name=256)

        file.setncatts({"api_version": np.float32(8.11), "version": np.float32(8.11), "title": "a"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        file.maximum_name_length = np.int32(32)
        file.createDimension("num_elem", len(cells))
        add("time_whole", "f8", times, time_step=None)
        add("eb_status", "i4", 1, num_el_blk=2)
        add("eb_prop1", "i4", [0, 7], num_el_blk=2).setncattr("name", "ID")
        names("coor_names", "num_dim", ["", ""])
        add("coordx", "f8", x.ravel(), num_nodes=x.size)
        add("coordy", "f8", y.ravel(), num_nodes=x.size)
        nodal = ["disp_x", "disp_y", "ux", "uy"]
        elemental = ["damage", *(f"stress_{ij}" for ij in ("xx", "xy", "yy", "zz"))]
        names("name_nod_var", "num_nod_var", nodal)
        names("name_elem_var", "num_elem_var", elemental)
        names("name_glo_var", "num_glo_var", ["energy"])
        add("vals_glo_var", "f8", np.c_[times], time_step=None, num_glo_var=1)
        add("elem_var_tab", "i4", [[0, 1, 1, 1, 1], [1] * 5], num_el_blk=2, num_elem_var=5)
        for i in range(len(nodal)):
            values = i + np.add.outer(times, x.ravel())
            add(f"vals_nod_var{i + 1}", "f8", values, time_step=None, num_nodes=x.size)
        for b, block in enumerate(np.split(cells, 2), 1):
            size = {f"num_el_in_blk{b}": len(block)}
            add(
                f"connect{b}", "i4", block + 1, **size, **{f"num_nod_per_el{b}": 9}
            ).elem_type = "QUAD9"
            for i in range(b == 1, len(elemental)):
                values = i + np.add.outer(times, x.ravel()[block[:, -1]])
                add(f"vals_elem_var{i + 1}eb{b}", "f8", values, time_step=None, **size)
    return path


def write_cgns(folder):
    """CGNS in HDF5: one unstructured zone, with a solution on its cells for each time."""

    def node(parent, name, label, data=None):
        group = parent.create_group(name, track_order=True)
        kind = (
            "MT" if data is None else {"i": "I4", "f": "R8", "S": "C1"}[np.array(data).dtype.kind]
        )
        if kind == "C1":
            data = np.array(data)[..., None].view(np.int8)
        if data is not None:
            group[" data"] = np.array(data, {"I4": "i4", "R8": "f8", "C1": "i1"}[kind])
        for key, text, size in (("name", name, 33), ("label", label, 33), ("type", kind, 3)):
            group.attrs[key] = np.array(text, f"S{size}")
        group.attrs["flags"] = np.int32([1])
        return group

    with h5py.File(folder / "run.cgns", "w", track_order=True) as file:
        root = {"name": "HDF5 MotherNode", "label": "Root Node of HDF5 File"}
        file.attrs.update({key: np.array(text, "S33") for key, text in root.items()})
        file.attrs["type"] = np.array("MT", "S3")
        file[" format"] = np.frombuffer(b"IEEE_LITTLE_32\0", np.int8)
        version = node(file, "CGNSLibraryVersion", "CGNSLibraryVersion_t")
        version[" data"], version.attrs["type"] = np.float32([3.4]), np.array("R4", "S3")
        base = node(file, "Base", "CGNSBase_t", [2, 2])
        steps = node(base, "Steps", "BaseIterativeData_t", [len(TIMES)])
        node(steps, "TimeValues", "DataArray_t", TIMES)
        zone = node(base, "Zone", "Zone_t", [[len(NODES)], [len(QUADS)], [0]])
        node(zone, "ZoneType", "ZoneType_t", b"Unstructured")
        grid = node(zone, "GridCoordinates", "GridCoordinates_t")
        for name, column in zip("XY", NODES.T, strict=True):
            node(grid, f"Coordinate{name}", "DataArray_t", column)
        cells = node(zone, "Quads", "Elements_t", [7, 0])
        node(cells, "ElementRange", "IndexRange_t", [1, len(QUADS)])
        node(cells, "ElementConnectivity", "DataArray_t", QUADS.ravel() + 1)
        for i, t in enumerate(TIMES):
            solution = node(zone, f"Solution{i}", "FlowSolution_t")
            node(solution, "GridLocation", "GridLocation_t", b"CellCenter")
            node(solution, "Temperature", "DataArray_t", wave(CENTRES, t))
            for name, column in zip("XY", flow(CENTRES, t).T, strict=False):
                node(solution, f"Velocity{name}", "DataArray_t", column)
        pointers = [f"Solution{i}".ljust(32).encode() for i in range(len(TIMES))]
        iterative = node(zone, "Steps", "ZoneIterativeData_t")
        node(iterative, "FlowSolutionPointers", "DataArray_t", pointers)
    return folder / "run.cgns"


def write_vtkhdf(folder):
    """One mesh with the values of all times, under the suffix that any HDF5 file may have."""
    with h5py.File(folder / "run.hdf", "w") as file:
        top = file.create_group("VTKHDF")
        top.attrs.update(Type=np.bytes_("UnstructuredGrid"), Version=[2, 0])
        top.update(NumberOfPoints=[len(NODES)], NumberOfCells=[len(QUADS)], Points=padded(NODES))
        top.update(NumberOfConnectivityIds=[QUADS.size], Connectivity=QUADS.ravel())
        top.update(Offsets=4 * np.arange(len(QUADS) + 1), Types=np.full(len(QUADS), 9, np.uint8))
        steps = top.create_group("Steps")
        steps.attrs["NSteps"] = len(TIMES)
        zeros = np.zeros(len(TIMES), int)
        steps.update(Values=TIMES, NumberOfParts=zeros + 1, PartOffsets=zeros, PointOffsets=zeros)
        steps.update(CellOffsets=zeros[:, None], ConnectivityIdOffsets=zeros[:, None])
        for name, field in (("T", wave), ("U", flow)):
            top[f"PointData/{name}"] = np.concatenate([field(NODES, t) for t in TIMES])
            steps[f"PointDataOffsets/{name}"] = len(NODES) * np.arange(len(TIMES))
    return folder / "run.hdf"
