import math
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import pyvista
from hypothesis import given, settings
from hypothesis import strategies as st

from lrnr_jax.common.notices import DataWarning, gathered
from lrnr_jax.data.snapshots import layout_of
from lrnr_jax.formats.read import read
from tests.formats import meshfiles as files
from tests.formats.clawfiles import sample
from tests.formats.meshfiles import AREAS, CENTRES, NODES, QUADS, TIMES, flow, quads, wave

pytestmark = pytest.mark.filterwarnings("ignore::lrnr_jax.DataWarning")

NODE_AREAS = np.bincount(QUADS.ravel(), np.repeat(AREAS / 4, 4))


def decomposed(folder):
    files.write_openfoam(folder, [0], "processor0")
    return files.write_openfoam(folder, [1, 2], "processor1")


def on_nodes(folder):
    return files.write_pvd(folder, lambda t: quads(t, on_cells=False))


def rectilinear(t):
    grid = pyvista.RectilinearGrid(files.X, files.Y, np.array([0, files.THICKNESS]))
    grid.cell_data.update(quads(t).cell_data)
    return grid


def with_ghosts(t):
    """Two parts that overlap by a row of cells, which one marks as ghosts with stale values."""
    lower, upper = (quads(t).extract_cells(range(*ends)) for ends in ((0, 8), (4, 12)))
    lower.cell_data["vtkGhostType"] = np.repeat(np.uint8([0, 1]), 4)
    lower.cell_data["T"][4:] = -99
    return [lower, upper]


def only(name, t):
    mesh = quads(t)
    del mesh.cell_data["U" if name == "T" else "T"]
    return mesh


def per_field(folder):
    """As FEniCS writes them, with the mesh's labels in a series of one step."""
    paths = [files.write_pvd(folder, lambda t, n=name: only(n, t), run=name) for name in "TU"]
    files.write_pvd(folder, times=[0], run="markers")
    return paths


def read_noting(path, **options):
    with gathered() as notices:
        return read(path, **options), " ".join(notices)


def sizes_of(cells):
    corners = cells.vertices[cells.simplices]
    edges = corners[:, 1:] - corners[:, :1]
    return abs(np.linalg.det(edges)) / math.factorial(edges.shape[1])


# How to write it, whether its values are on cells, and the digits that VTK keeps.
RUNS = {
    "pvd": (files.write_pvd, True, 12),
    "pvd on nodes": (on_nodes, False, 12),
    "pvd of grids": (lambda folder: files.write_pvd(folder, rectilinear, ".vtr"), True, 12),
    "pvd in parts": (lambda folder: files.write_pvd(folder, with_ghosts), True, 12),
    "pvd per field": (per_field, True, 12),
    "vtkhdf": (files.write_vtkhdf, False, 12),
    "cgns": (files.write_cgns, True, 12),
    "series": (files.write_series, True, 9),
    "xdmf": (files.write_xdmf, False, 12),
    "openfoam": (files.write_openfoam, True, 6),
    "openfoam in parts": (decomposed, True, 6),
    "exodus": (files.write_exodus, False, 12),
    "ensight": (files.write_ensight, True, 4),
    "nek5000": (files.write_nek5000, False, 6),
}


def assert_wave(data, on_cells, digits=12):
    assert (data.axes, data.times.tolist()) == (("x", "y"), TIMES)
    names = ["T", "U_x", "U_y"]
    if "Temperature" in data.fields:
        x, y = "XY" if "Velocity_X" in data.fields else "xy"
        names = ["Temperature", f"Velocity_{x}", f"Velocity_{y}"]
    assert sorted(data.fields) == names
    places, areas = (CENTRES, AREAS) if on_cells else (NODES, NODE_AREAS)
    for i, t in enumerate(TIMES):
        points, values, volumes = data.frame(i)
        order = np.lexsort(points.round(4).T)
        expected = np.column_stack([places, areas, wave(places, t), flow(places, t)[:, :2]])
        found = np.column_stack([points, volumes, values[:, list(map(data.fields.index, names))]])
        np.testing.assert_allclose(found[order], expected, rtol=0, atol=10.0**-digits)
    assert data.frame(0).points is data.frame(2).points
    cells = layout_of(data, 2)
    assert cells is layout_of(data, 0)
    if cells and on_cells:
        np.testing.assert_array_equal(cells.centres, points)
        np.testing.assert_allclose(np.bincount(cells.owners, sizes_of(cells)), volumes, rtol=1e-5)
    elif cells:
        np.testing.assert_array_equal(cells.vertices, points)
        assert sizes_of(cells).sum() == pytest.approx(AREAS.sum())


@pytest.mark.parametrize("run", RUNS)
def test_each_format_gives_the_wave(tmp_path, run, capfd):
    write, on_cells, digits = RUNS[run]
    assert_wave(read(write(tmp_path)), on_cells, digits)
    assert_wave(data := read(tmp_path), on_cells, digits)
    assert bool(layout_of(data, 0)) == (run != "pvd of grids")
    assert capfd.readouterr() == ("", "")


def test_openfoam_gives_units_and_says_what_it_left_out(tmp_path):
    (files.write_openfoam(tmp_path) / "case.foam").touch()
    with pytest.warns(DataWarning) as notices:
        data = read(tmp_path / "case.foam")
    assert dict(data.metadata.units) == {"T": "K", "U_x": "m/s", "U_y": "m/s"}
    said = " ".join(str(notice.message) for notice in notices)
    assert "left out Co: some frames lack it" in said
    assert "left out U_z" in said
    assert read(tmp_path, fields=["Co"], skip_damaged=True).times.tolist() == TIMES[1:]
    assert not read(tmp_path, fields=["U_z"]).frame(2).values.any()


@pytest.mark.parametrize("stated", [None, "TIME", "TimeValue"])
@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_a_file_a_step(tmp_path, suffix, stated):
    for step, t in zip((5, 10, 100), TIMES, strict=True):
        mesh = quads(t)
        if stated:
            mesh.field_data[stated] = [t]
        mesh.save(tmp_path / f"run_{step if stated else t}{suffix}")
    assert_wave(read(tmp_path), on_cells=True)


def test_time_may_name_any_field_data(tmp_path):
    for step, t in enumerate(TIMES):
        mesh = quads(t)
        mesh.field_data["clock"] = np.float32([t])
        mesh.save(tmp_path / f"run_{step}.vtu")
    assert_wave(read(tmp_path, time="clock"), on_cells=True)


def test_exodus_goes_on_in_a_new_file_when_the_mesh_changes(tmp_path):
    sequel = files.write_exodus(tmp_path).rename(tmp_path / "run.e-s002")
    with netCDF4.Dataset(sequel, "a") as file:
        file["time_whole"][:] = [1, 2, 3]
    files.write_exodus(tmp_path)
    assert read(tmp_path / "run.e*").times.tolist() == [*TIMES, 1, 2, 3]
    assert len(read(tmp_path)) == len(read(tmp_path / "run.e")) == 6
    with pytest.raises(ValueError, match="epu"):
        read(sequel.rename(tmp_path / "run.e.4.0"))


@pytest.mark.parametrize("netcdf", ["NETCDF3_64BIT_OFFSET", "NETCDF4"])
def test_an_adaptive_moose_run(tmp_path, netcdf):
    path = files.write_moose(tmp_path / "out.e", [0, 0.5], netcdf=netcdf)
    files.write_moose(tmp_path / "out.e-s002", [1.0], 2, netcdf)
    (tmp_path / "out.csv").write_text("time,energy\n0,0\n")
    data, said = read_noting(tmp_path)
    stresses = ("stress_xx", "stress_xy", "stress_yy", "stress_zz")
    numbers = dict(
        zip((*stresses, "disp_x", "disp_y", "ux", "uy"), [1, 2, 3, 4, 0, 1, 2, 3], strict=True)
    )
    assert (sorted(data.fields), data.times.tolist()) == (sorted(numbers), [0, 0.5, 1])
    for i, count in enumerate([4, 4, 16]):
        points, values, volumes = data.frame(i)
        np.testing.assert_allclose(volumes, [1 / count] * count)
        offsets = np.array([numbers[name] for name in data.fields])
        np.testing.assert_allclose(values, offsets + data.times[i] + points[:, :1])
    assert all(words in said for words in ("out.e-s002", "left out damage", "left out energy"))
    assert read(path, fields=["damage"]).frame(2).volumes.sum() == pytest.approx(0.5)
    # Release 0.2 took its names from VTK, which calls ux and uy a vector u.
    released = read(path, fields=["u_y", "disp"])
    assert (released.fields, len(released.frame(0).points)) == (("u_y", "disp_x", "disp_y"), 25)
    np.testing.assert_allclose(released.frame(0).values[:, 0], 3 + released.frame(0).points[:, 0])


@pytest.mark.parametrize("order", ["xx yy zz xy xz yz", "xx xy xz yy yz zz", "xx yy zz xy yz zx"])
def test_exodus_keeps_the_names_of_a_tensors_components(tmp_path, order):
    names = tuple(f"s_{ij}" for ij in order.split())
    data = read(files.write_exodus(tmp_path, names))
    assert data.fields == names
    np.testing.assert_array_equal(data.frame(1).values[0, 3:], [3, 4, 5])


def test_exodus_reports_a_repeated_time(tmp_path):
    data, said = read_noting(files.write_moose(tmp_path / "out.e", [0, 1, 1, 0.5, 2]))
    assert (data.times.tolist(), "repeat" in said) == ([0, 0.5, 1, 2], True)
    for i, t in enumerate(data.times):
        column = data.frame(i).values[:, data.fields.index("disp_x")]
        np.testing.assert_allclose(column, t + data.frame(i).points[:, 0])


def change(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


@pytest.mark.parametrize(
    "new", ['[0 0 0 1 0]; a #calc "1+2"', '[0 0 0 1 0]; #includeEtc "a"', "[K]"]
)
def test_openfoam_goes_on_without_initial_fields_that_vtk_cannot_read(tmp_path, new):
    change(files.write_openfoam(tmp_path) / "0/T", "[0 0 0 1 0 0 0]", new)
    data, said = read_noting(tmp_path)
    assert (data.times.tolist(), "t = 0 is left out" in said) == (TIMES[1:], True)


def test_openfoam_accounts_for_every_folder_and_file(tmp_path):
    files.write_openfoam(tmp_path)
    shutil.copytree(tmp_path / "constant", tmp_path / "0.05")
    shutil.copy(tmp_path / "0.1/Co", tmp_path / "0.05/cellLevel")
    change(Path(shutil.copy(tmp_path / "0.1/Co", tmp_path / "0.1/phi")), "volS", "surfaceS")
    change(tmp_path / "0.1/Co", "[0 0 0 0 0 0 0]", "[]")
    (tmp_path / "0.25/lagrangian/drops").mkdir(parents=True)
    data, said = read_noting(tmp_path)
    assert data.times.tolist() == TIMES
    assert all(words in said for words in ("t = 0.05", "phi", "lagrangian/drops"))
    (tmp_path / "processors2/0.5").mkdir(parents=True)
    assert "reconstructPar" in read_noting(tmp_path)[1]
    for name in ("0.1", "0.25"):
        (tmp_path / name).rename(tmp_path / "processors2" / name)
    with pytest.raises(ValueError, match=r"0\.1, 0\.25, 0\.5 only in collated.*reconstructPar"):
        read(tmp_path)


def test_openfoam_that_is_partly_reconstructed(tmp_path):
    decomposed(files.write_openfoam(tmp_path))
    for folder in (tmp_path / "0.25", *tmp_path.glob("processor*/0"), *tmp_path.glob("pro*/0.1")):
        shutil.rmtree(folder)
    data = read(tmp_path)
    assert data.times.tolist() == TIMES
    for i, t in enumerate(TIMES):
        points, values, _ = data.frame(i)
        np.testing.assert_allclose(values[:, data.fields.index("T")], wave(points, t), atol=1e-6)


def test_openfoam_regions_replace_the_unsplit_mesh(tmp_path):
    files.write_openfoam(tmp_path)
    for name in ("0.1", "0.25"):
        shutil.rmtree(tmp_path / name)
    for region, rows in (("air", [0]), ("wall", [1, 2])):
        for folder in [*(files.write_openfoam(tmp_path, rows, "own") / "own").iterdir()]:
            (tmp_path / folder.name).mkdir(exist_ok=True)
            folder.rename(tmp_path / folder.name / region)
    assert_wave(read(tmp_path), True, 6)


def test_openfoam_orders_a_uniform_tensor_like_a_list(tmp_path):
    tensor = "(11 12 13 22 23 33)"
    for case, count in (("processor0", 4), ("processor1", 8)):
        for t in TIMES:
            path = decomposed(tmp_path) / case / f"{t:g}" / "R"
            listed = f"nonuniform List<symmTensor> {count}({tensor * count})"
            values = listed if t and count == 4 else f"uniform {tensor}"
            path.write_text(
                "FoamFile { format ascii; class volSymmTensorField; object R; }\n"
                f"dimensions [0 0 0 0 0 0 0]; internalField {values}; boundaryField {{}}"
            )
    data = read(tmp_path, fields=["R_xx", "R_xy", "R_xz", "R_yy", "R_yz", "R_zz"])
    for i in range(len(TIMES)):
        np.testing.assert_array_equal(data.frame(i).values, [[11, 12, 13, 22, 23, 33]] * 12)


def test_a_rerun_in_one_pvd_is_reported(tmp_path):
    shifts = iter(range(5))
    path = files.write_pvd(tmp_path, lambda t: quads(t + next(shifts)), times=[0, 1, 0, 1, 2])
    data, said = read_noting(path)
    assert (data.times.tolist(), "repeat" in said) == ([0, 1, 2], True)
    np.testing.assert_allclose(data.frame(1).values[:, 0], wave(CENTRES, 2))


def test_series_per_field_keep_their_shared_times(tmp_path):
    per_field(tmp_path)
    files.write_pvd(tmp_path, lambda t: only("U", t), times=TIMES[1:], run="U")
    data, said = read_noting(tmp_path)
    assert data.times.tolist() == TIMES[1:]
    assert "left out markers.pvd" in said and "left out t = 0" in said
    files.write_pvd(tmp_path, run="U")
    with pytest.raises(ValueError, match="name one of"):
        read([tmp_path / "T.pvd", tmp_path / "U.pvd"])
    files.write_pvd(tmp_path, lambda t: only("U", t), times=[5, 6], run="U")
    with pytest.raises(ValueError, match=r"T\.pvd.*share no time"):
        read([tmp_path / "T.pvd", tmp_path / "U.pvd"])


@pytest.mark.parametrize("unstructured", [False, True])
@pytest.mark.parametrize("on_cells", [False, True])
def test_overlapping_levels_count_once(tmp_path, unstructured, on_cells):
    levels = [pyvista.ImageData(dimensions=(5, 5, 1), spacing=(h, h, 1)) for h in (0.25, 0.125)]
    for level in levels:
        level["u"] = np.full(level.n_cells if on_cells else level.n_points, level.spacing[0])
    levels = [level.cast_to_unstructured_grid() if unstructured else level for level in levels]
    pyvista.MultiBlock(levels).save(tmp_path / "levels.vtm")
    data, said = read_noting(tmp_path / "levels.vtm")
    points, values, volumes = data.frame(0)
    assert (volumes.sum(), "4 cells" in said) == (pytest.approx(1), True)
    assert (values[(points < 0.5).all(axis=1)] == 0.125).all()


def test_a_blanked_node_is_no_data(tmp_path):
    grid = pyvista.ImageData(dimensions=(3, 3, 1))
    grid.point_data["u"] = [0.5] * 8 + [12345]
    grid.point_data["vtkGhostType"] = np.uint8([0] * 8 + [2])
    grid.save(tmp_path / "grid.vti")
    data, said = read_noting(tmp_path / "grid.vti")
    assert (data.frame(0).values.ravel().tolist(), "blanked" in said) == ([0.5] * 8, True)


def test_vtks_own_amr_is_named_as_not_read(tmp_path):
    with h5py.File(tmp_path / "amr.vtkhdf", "w") as file:
        top = file.create_group("VTKHDF")
        top.attrs.update(Type=np.bytes_("OverlappingAMR"), Version=[2, 2], Origin=np.zeros(3))
        top["Level0/AMRBox"] = [[0, 1, 0, 1, 0, 1]]
        top["Level0"].attrs["Spacing"] = np.ones(3)
    with pytest.raises(ValueError, match=r"OverlappingAMR.*not read here") as error:
        read(tmp_path)
    assert "damaged" not in str(error.value)


PLACES = ("cell_data", "point_data", "field_data")


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(PLACES), st.sampled_from("fiU"), st.sets(st.integers(0, 4), min_size=1)
        ),
        max_size=4,
    )
)
def test_every_variable_is_read_or_named(variables):
    def mesh_at(t):
        mesh = only("T", t)
        for i, (place, kind, frames) in enumerate(variables):
            if t in frames:
                count = mesh.n_cells if place == "cell_data" else mesh.n_points
                getattr(mesh, place)[f"extra{i}"] = (np.arange(count) / 3).astype(kind)
        return mesh

    with tempfile.TemporaryDirectory() as folder:
        path = files.write_pvd(Path(folder), mesh_at, times=range(5))
        data, said = read_noting(path, skip_damaged=True)
    assert all(f"extra{i}" in said or f"extra{i}" in data.fields for i in range(len(variables)))
    assert all(t in data.times or f"t = {t}" in said for t in range(5))


@pytest.mark.parametrize("dtype", ["<f8", ">f4"])
def test_nek5000_in_3d_with_scalars_and_no_velocity(tmp_path, dtype):
    element = np.indices((3, 3, 3))[::-1].reshape(3, -1) / 2
    nodes = np.array([element + np.c_[[1, 0, 0]], element])
    header = f"#std {dtype[-1]} 3 3 3 2 2 0.5 1 0 1 XTS01".ljust(132).encode()
    arrays = [nodes, nodes[:, 0] + 10 * nodes[:, 1], nodes[:, 2]]
    (tmp_path / "a0.f00001").write_bytes(
        header
        + np.array(6.54321, f"{dtype[0]}f4").tobytes()
        + np.array([2, 1], f"{dtype[0]}i4").tobytes()
        + b"".join(array.astype(dtype).tobytes() for array in arrays)
    )
    data = read(tmp_path)
    points, values, volumes = data.frame(0)
    assert (data.fields, len(points), volumes.sum()) == (
        ("Temperature", "S01"),
        45,
        pytest.approx(2),
    )
    np.testing.assert_array_equal(values, points @ [[1, 0], [10, 0], [0, 1]])
    assert sizes_of(layout_of(data, 0)).sum() == pytest.approx(2)


def test_nek5000_needs_no_index(tmp_path):
    files.write_nek5000(tmp_path).unlink()
    assert_wave(read(tmp_path), False, 6)
    assert read(tmp_path / "run0.f00003").times.tolist() == [0.25]


def test_fields_on_cells_and_on_nodes(tmp_path):
    mesh = quads(0.1)
    mesh.point_data["height"] = NODES @ [1, 2]
    mesh.point_data["T"] = np.zeros(len(NODES))
    mesh.cell_data["material"] = np.ones(len(QUADS), int)
    mesh.cell_data["process"] = np.zeros(len(QUADS))
    mesh.save(path := tmp_path / "one.vtu")
    with pytest.warns(DataWarning, match="averaged height.*`fields`='height'"):
        data = read(path)
    assert data.fields == ("T", "U_x", "U_y", "height")
    np.testing.assert_allclose(data.frame(0).values[:, 0], wave(CENTRES, 0.1))
    np.testing.assert_allclose(data.frame(0).values[:, 3], CENTRES @ [1, 2])
    np.testing.assert_array_equal(read(path, fields=["height"]).frame(0).points, NODES)
    assert read(path, fields=["material"]).frame(0).values.all()


def test_a_swirl_across_a_flat_mesh_is_kept(tmp_path):
    def swirling(t):
        mesh = quads(t)
        mesh.cell_data["U"][:, 2] = t
        return mesh

    assert read(files.write_pvd(tmp_path, swirling)).fields == ("T", "U_x", "U_y", "U_z")
    with pytest.warns(DataWarning, match="U_z is not zero here"):
        read(files.write_pvd(tmp_path, lambda t: swirling(float(t == 1)), times=range(5)))


@pytest.mark.parametrize(("slope", "axes", "total"), [(0, ("x", "z"), 6), (1, ("x", "y", "z"), 3)])
def test_nodes_of_one_layer_are_flat_only_if_its_faces_agree(tmp_path, slope, axes, total):
    grid = pyvista.ImageData(dimensions=(4, 2, 3), spacing=(1, 0.5, 1))
    grid.point_data["u"] = grid.points @ [1, slope, 10]
    grid.save(tmp_path / "slab.vti")
    grid.cast_to_unstructured_grid().save(tmp_path / "slab.vtu")
    for name in ("slab.vti", "slab.vtu"):
        data = read(tmp_path / name)
        points, values, volumes = data.frame(0)
        assert (data.axes, volumes.sum()) == (axes, pytest.approx(total))
        np.testing.assert_allclose(values[:, 0], points @ ([1, 1, 10] if slope else [1, 10]))


@pytest.mark.parametrize("on_cells", [True, False])
def test_small_cells_far_from_the_origin_stay_apart(tmp_path, on_cells):
    mesh = pyvista.ImageData(dimensions=(6, 3, 1), origin=(5e5, 5e6, 0)).cast_to_unstructured_grid()
    places = mesh.cell_centers().points if on_cells else mesh.points
    (mesh.cell_data if on_cells else mesh.point_data)["u"] = np.arange(len(places)) + 0.5
    mesh.save(tmp_path / "utm.vtu")
    np.testing.assert_array_equal(read(tmp_path / "utm.vtu").frame(0).points, places[:, :2])


def test_a_wedge_keeps_its_volumes(tmp_path):
    mesh = pyvista.ImageData(dimensions=(2, 4, 2)).cast_to_structured_grid()
    mesh.points = mesh.points * [3, 1, 0] + np.outer(
        (mesh.points[:, 2] - 0.5) * mesh.points[:, 1], [0, 0, 0.1]
    )
    mesh = mesh.merge(mesh.translate([3, 0, 0]), merge_points=False)
    mesh.cell_data["u"] = np.arange(6) + 0.5
    mesh.save(tmp_path / "wedge.vtu")
    points, _, volumes = (data := read(tmp_path / "wedge.vtu")).frame(0)
    assert sizes_of(layout_of(data, 0)).sum() == pytest.approx(18)
    assert points.shape == (6, 2)
    np.testing.assert_allclose(volumes, 3 * 0.1 * points[:, 1], rtol=1e-6)


def test_boundary_cells_are_no_cells_of_the_domain(tmp_path):
    kinds = {pyvista.CellType.LINE: np.array([[0, 1]]), pyvista.CellType.QUAD: QUADS}
    mesh = pyvista.UnstructuredGrid(kinds, files.padded(NODES))
    mesh.cell_data["u"] = np.arange(13) + 0.5
    mesh.save(tmp_path / "mixed.vtu")
    _, values, volumes = read(tmp_path / "mixed.vtu").frame(0)
    assert values[0] == 1.5
    np.testing.assert_allclose(volumes, AREAS)


def test_regions_with_different_fields(tmp_path):
    fluid, solid = (quads(0.1).extract_cells(range(*ends)) for ends in ((0, 8), (8, 12)))
    del solid.cell_data["U"]
    pyvista.MultiBlock([fluid, solid]).save(path := tmp_path / "regions.vtm")
    with pytest.warns(DataWarning, match="left out U: only part of the mesh has it"):
        assert read(path).frame(0).values.shape == (12, 1)
    assert read(path, fields=["T", "U_x"]).frame(0).values.shape == (8, 2)


def test_axes_may_leave_out_a_height_but_not_a_dimension(tmp_path):
    bed = quads(0, on_cells=False)
    bed.points[:, 2] = NODES[:, 0] ** 2
    bed.save(tmp_path / "bed.vtu")
    assert read(tmp_path / "bed.vtu").dimension == 3
    points = read(tmp_path / "bed.vtu", axes=["y", "x"]).frame(0).points
    np.testing.assert_array_equal(points, NODES[:, ::-1])
    with pytest.raises(ValueError, match="differ only in y, z; add that to `axes`"):
        read(tmp_path / "bed.vtu", axes=["x"])


def test_a_moving_mesh_read_lazily_in_another_process(tmp_path):
    path = files.write_pvd(tmp_path, lambda t: quads(t).translate([t, 0, 0]))
    data = pickle.loads(pickle.dumps(read(path, lazy=True)))
    np.testing.assert_allclose(data.frame(2).points, CENTRES + np.array([0.25, 0]))
    assert layout_of(data, 0).simplices is layout_of(data, 2).simplices


def test_points_without_cells_share_the_volume(tmp_path):
    cloud = pyvista.PolyData(files.padded(NODES), verts=np.empty(0, int))
    cloud.point_data["u"] = wave(NODES, 0)
    cloud.save(tmp_path / "cloud.vtp")
    points, _, volumes = read(tmp_path / "cloud.vtp").frame(0)
    np.testing.assert_array_equal(points, NODES)
    np.testing.assert_allclose(volumes, 1 / len(NODES))


def test_xdmf_of_a_grid_without_times(tmp_path):
    with h5py.File(tmp_path / "grid.h5", "w") as file:
        file["u"] = wave(CENTRES, 0).reshape(3, 4)
    lines = "".join(
        f'<DataItem Dimensions="{len(line)}" Format="XML">{" ".join(map(str, line))}</DataItem>'
        for line in (files.X, files.Y)
    )
    (tmp_path / "grid.xmf").write_text(
        '<Xdmf><Domain><Grid><Topology TopologyType="2DRectMesh" Dimensions="4 5"/>'
        f'<Geometry GeometryType="VXVY">{lines}</Geometry><Attribute Name="u" Center="Cell">'
        '<DataItem Dimensions="3 4" Precision="8" Format="HDF">grid.h5:/u</DataItem>'
        "</Attribute></Grid></Domain></Xdmf>"
    )
    data = read(tmp_path / "grid.xmf")
    assert data.axes == ("x", "y")
    np.testing.assert_allclose(data.frame(0).values[:, 0], wave(data.frame(0).points, 0))


def test_xdmf_of_an_even_grid_lies_in_x_and_y(tmp_path):
    def item(shape, numbers):
        return f'<DataItem Dimensions="{shape}" Format="XML">{numbers}</DataItem>'

    (tmp_path / "grid.xmf").write_text(
        '<Xdmf><Domain><Grid><Topology TopologyType="2DCoRectMesh" Dimensions="2 3"/>'
        f'<Geometry GeometryType="ORIGIN_DXDY">{item(2, "5 5")}{item(2, "1 1")}</Geometry>'
        f'<Attribute Name="u">{item("2 3", "55 56 57 65 66 67")}</Attribute></Grid></Domain></Xdmf>'
    )
    data = read(tmp_path / "grid.xmf")
    assert data.axes == ("x", "y")
    np.testing.assert_array_equal(data.frame(0).values[:, 0], data.frame(0).points @ [1, 10])


LAST_FILES = {
    "pvd": "run0_2.vtu",
    "series": "run2.vtk",
    "xdmf": "run.h5",
    "openfoam": "0.25/T",
    "exodus": "run.e",
    "ensight": "run.T02",
    "nek5000": "run0.f00003",
}


# HDF5 compares a file's length with its header, so one cut stands for all.
@pytest.mark.parametrize(
    ("run", "share"),
    [(run, share) for run in LAST_FILES for share in ([0.5] if run == "xdmf" else [0, 0.5, 0.8])],
)
def test_a_file_cut_short_is_one_quiet_error(tmp_path, run, share, capfd):
    path = RUNS[run][0](tmp_path)
    victim = tmp_path / LAST_FILES[run]
    os.truncate(victim, int(share * victim.stat().st_size))
    with pytest.raises(ValueError, match=str(tmp_path)) as error:
        read(path)
    assert "\n" not in str(error.value)
    assert capfd.readouterr() == ("", "")


def test_a_damaged_step_can_be_skipped(tmp_path):
    path = files.write_pvd(tmp_path)
    (tmp_path / "run0_0.vtu").unlink()
    with pytest.raises(ValueError, match=r"run0_0\.vtu, which is missing.*`skip_damaged`"):
        read(path)
    assert read(path, skip_damaged=True).times.tolist() == TIMES[1:]


def test_a_crash_of_vtk_is_an_error_and_the_next_read_works(tmp_path, capfd):
    path = files.write_xdmf(tmp_path)
    text = path.read_text()
    path.write_text(text.replace("www.w3.org", "www.w4.org"))
    with pytest.raises(ValueError, match=r"run\.xdmf.*cannot be read as XDMF"):
        read(path)
    path.write_text(text)
    assert_wave(read(path), on_cells=False)
    assert capfd.readouterr() == ("", "")


def test_a_pickle_is_never_loaded(tmp_path):
    class Marks:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "loaded"),)

    index = files.write_pvd(tmp_path)
    for name in ("mesh.pkl", "mesh.vtu"):
        (tmp_path / name).write_bytes(pickle.dumps(Marks()))
        index.write_text(f'<VTKFile><Collection><DataSet file="{name}"/></Collection></VTKFile>')
        with pytest.raises(ValueError, match=name if name == "mesh.pkl" else "run.pvd"):
            read(index)
    assert not (tmp_path / "loaded").exists()


@pytest.mark.slow
def test_reading_loads_neither_vtk_nor_jax(tmp_path):
    code = (
        "import sys, lrnr_jax; lrnr_jax.read(sys.argv[1]);"
        "assert not {'jax', 'vtkmodules', 'pyvista'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, files.write_pvd(tmp_path)], check=True)


def test_real_nek5000():
    data = read(sample("nek5000_eddy"))
    assert data.fields == ("Velocity_x", "Velocity_y", "Pressure")
    np.testing.assert_allclose(data.times, np.linspace(0, 0.1, 11))
    points, values, volumes = data.frame(10)
    assert points.shape == ((16 * 7 + 1) ** 2, 2)
    assert volumes.sum() == pytest.approx(4 * np.pi**2)
    # Counting each node once for every element that has it gives the mean over the stored nodes.
    lines = points / (2 * np.pi / 16)
    shared = (abs(lines - lines.round()) < 1e-4) & (lines > 0.5) & (lines < 15.5)
    mean = np.average(np.hypot(*values.T[:2]), weights=2 ** shared.sum(axis=1))
    assert mean == pytest.approx(1.336776, abs=1e-6)


def test_real_dolfinx():
    data = read(sample("dolfinx_xdmf"))
    points, values, volumes = data.frame(4)
    assert (data.times.tolist(), data.fields, points.shape) == ([0, 1, 2, 3, 4], ("f_5",), (729, 3))
    assert (volumes.sum(), values.mean()) == pytest.approx((1, 4.125))
