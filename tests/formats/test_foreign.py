"""A format that is not read is named, with a way to convert it, and never called damaged."""

import gzip

import numpy as np
import pytest
from scipy.io import savemat

from lrnr_jax import read
from tests.formats.wavefiles import LINE, X, h5py, save_hdf5

TECPLOT = b'TITLE = "wave"\nVARIABLES = "X", "U"\nZONE I=2, SOLUTIONTIME=0.0\n0 0\n1 1\n'


def refusal(path):
    with pytest.raises(ValueError, match=path.name) as caught:
        read(path)
    message = str(caught.value).replace(str(path.parent), "")
    assert "damaged" not in message
    return message


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.dat", TECPLOT, ("Tecplot", "ParaView")),
        ("a.dat", b"# solver 2.1\n" + TECPLOT.partition(b"\n")[2].lower(), ("Tecplot",)),
        ("a.plt", b"#!TDV112\1\0\0\0", ("Tecplot",)),
        ("a", b"GRIB\0\0\0\2" + bytes(9), ("GRIB", "cdo")),
        ("a", b"PAR1\x15\4", ("Parquet", "to_csv")),
        ("a.hdf", b"\x0e\x03\x13\x01\0", ("HDF4", "h4toh5")),
        ("a.msh", b"$MeshFormat\n4.1 0 8\n", ("Gmsh", ".vtk")),
        ("a.json", b'{"t": [0, 1]}', ("JSON", "savez")),
        ("a.csv.gz", gzip.compress(b"t,x,u"), ("unpack",)),
        ("a.xlsx", b"PK\3\4" + bytes(30), ("Excel", "CSV")),
        ("T", b"FoamFile\n{\n  class volScalarField;\n}\n", ("OpenFOAM", "folder of the case")),
        ("a.bin", LINE.tobytes(), ("no format", "from_grid")),
    ],
    ids=lambda value: value[0] if isinstance(value, tuple) else "",
)
def test_files(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    assert all(word in refusal(tmp_path / name) for word in words)


def test_a_folder_with_one_such_file_and_an_amrex_plotfile(tmp_path):
    (tmp_path / "run.grib").write_bytes(b"GRIB\0\0\0\2")
    with pytest.raises(ValueError, match="is GRIB"):
        read(tmp_path)
    (tmp_path / "plt00010/Level_0").mkdir(parents=True)
    (tmp_path / "plt00010/Header").write_text("HyperCLaw-V1.1")
    assert "AMReX" in refusal(tmp_path / "plt00010")


def test_layouts_of_hdf5(tmp_path):
    assert "FLASH" in refusal(save_hdf5(tmp_path / "a", **{"bounding box": X, "refine level": X}))
    store = {"Mesh/0/mesh/geometry": X, "VisualisationVector/0": X, "VisualisationVector/1": X}
    assert "u.xdmf" in refusal(save_hdf5(tmp_path / "u.h5", **store))


def test_what_only_matlab_can_read(tmp_path):
    savemat(tmp_path / "old.mat", {"u": LINE}, format="4")
    assert "-v7" in refusal(tmp_path / "old.mat")
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file.update(t=np.uint32([[0xDD000000, 2, 1, 1, 1, 1]]), x=X, u=np.ones((6, 5)))
        file["t"].attrs["MATLAB_class"] = b"duration"
    with (tmp_path / "new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert "seconds(t)" in refusal(tmp_path / "new.mat")
