"""Formats that are not read here: what each is called, and a way to convert it."""

import re
from collections.abc import Collection
from pathlib import Path

from lrnr_jax.formats.source import DataError

_PARAVIEW = "open it in ParaView and save the data as a .pvd series"
_YT = "load it with yt, take a covering_grid of each step, and save that with numpy.savez"
_PANDAS = "load it with pandas.{} and write it with to_csv"
_SAVEZ = "save the arrays t, x and the fields with numpy.savez"


# Each format is a pair: what it is called, and what to do about it.
_TECPLOT = ("Tecplot data", _PARAVIEW)
_ADIOS = ("ADIOS2 output", _PARAVIEW)

# By a pattern that the file's first bytes match.
_BY_START = {
    rb"#!TDV|#!SZPLT": _TECPLOT,
    rb"(?ims)\s*(#[^\n]*\n\s*)*(TITLE|VARIABLES|FILETYPE)\s*=.*^\s*ZONE\b": _TECPLOT,
    rb"GRIB...[\1\2]": ("GRIB", "convert it with cdo -f nc copy IN OUT.nc"),
    rb"PAR1\x15": ("a Parquet table", _PANDAS.format("read_parquet")),
    rb"ARROW1": ("an Arrow table", _PANDAS.format("read_feather")),
    rb"\x0e\x03\x13\x01": ("HDF4", "convert it with h4toh5"),
    rb"SIMPLE  =": ("FITS", f"load it with astropy.io.fits, and {_SAVEZ}"),
    rb"II[*+]\0|MM\0[*+]": ("a TIFF image", "convert it with gdal_translate -of netCDF"),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|%PDF-": ("a picture", "name the data behind it"),
    rb"\xd0\xcf\x11\xe0": ("an Excel workbook", "save the sheet as CSV"),
    rb"\$MeshFormat": ("a Gmsh file", "export each step from Gmsh as .vtk"),
    rb"<<PDB:": ("a Silo file", "export it from VisIt as VTK"),
    rb"ADIOS-BP": _ADIOS,
    rb"SQLite format 3": ("an SQLite database", _PANDAS.format("read_sql")),
    rb"\0\x12\x7b[\x4e\x50]": ("PETSc binary output", f"load it with PetscBinaryIO, and {_SAVEZ}"),
    rb"\0\0\0\x50.{72}SERA[FP]": ("TELEMAC's Selafin", "open it in QGIS and export UGRID"),
    rb"(?s)(/\*|FoamFile).*\bclass\s+\w+Field;": (
        "one field of an OpenFOAM case",
        "name the folder of the case",
    ),
    rb"\x1f\x8b|BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|(?s:.{257}ustar)": (
        "compressed or an archive",
        "unpack it first",
    ),
    rb"\x80[\2-\5]": ("a Python pickle, which could run code when loaded", _SAVEZ),
    rb"version https://git-lfs": ("a Git LFS pointer", "fetch the data with git lfs pull"),
    rb'\s*(\{\s*"|\[\s*[\[{])': ("JSON", f"load it with json.load, and {_SAVEZ}"),
}
# These have no signature to go by.
_BY_SUFFIX = {
    ".odb": ("an Abaqus database", "export the field output as a CSV report"),
    ".cas": ("a Fluent case", "export the solution from Fluent as EnSight Gold"),
    ".rst": ("an Ansys result", "load it with PyDPF and export VTK"),
    ".mph": ("a COMSOL model", "export the data from COMSOL as a spreadsheet"),
    ".xlsx": ("an Excel workbook", "save the sheet as CSV"),
    ".ods": ("a spreadsheet", "save the sheet as CSV"),
    ".pt": ("a PyTorch file, which holds a pickle", _SAVEZ),
    ".pth": ("a PyTorch file, which holds a pickle", _SAVEZ),
    ".bp": _ADIOS,
}
# By the names at the top of an HDF5 file or a folder.
_BY_MEMBERS = {
    ("bounding box", "refine level"): ("FLASH output", _YT),
    ("Chombo_global", "level_0"): ("Chombo output", _YT),
    ("Levels", "LogicalLocations"): ("Athena++ output", _YT),
    ("ENS_MAA", "INFOS_GENERALES"): ("a MED file", _PARAVIEW),
    ("Header", "PartType0"): ("GADGET output", _YT),
    ("Header", "Level_0"): ("an AMReX plotfile", _YT),
    ("md.idx", "md.0"): _ADIOS,
}
# Level 4 starts with five integers: a type code under 5000, rows, columns, 0 or 1, a name's length.
_MATLAB_4 = re.compile(rb"(?s).[\0-\x13]\0\0.{8}[\0\1]\0\0\0[\2-\x40]\0\0\0")


def refuse_foreign_file(path: Path, head: bytes) -> None:
    """Refuse a file whose first bytes, or else whose suffix, show a format that is not read."""
    if path.suffix.lower() == ".mat" and _MATLAB_4.match(head):
        raise _refusal(path, "a MATLAB v4 file", "load it and save it again with -v7")
    by_start = (kind for pattern, kind in _BY_START.items() if re.match(pattern, head))
    if kind := next(by_start, _BY_SUFFIX.get(path.suffix.lower())):
        raise _refusal(path, *kind)


def refuse_foreign_members(path: Path, members: Collection[str]) -> None:
    """Refuse a folder or an HDF5 file that holds the output of a code that is not read."""
    for needed, kind in _BY_MEMBERS.items():
        if all(name in members for name in needed):
            raise _refusal(path, *kind)
    # FEniCS keeps the times, and which dataset is what, in an XDMF file beside this one.
    if any(name.startswith("Mesh/") and name.endswith("/geometry") for name in members):
        beside = [path.with_suffix(suffix) for suffix in (".xdmf", ".xmf")]
        index = next((str(file) for file in beside if file.exists()), None)
        raise DataError(
            f"{path} holds the numbers of an XDMF file, which has the times and says what each "
            f"dataset is; name {index or f'that file, probably {beside[0].name},'} instead"
        )
    if any(".ptc" in name for name in members):
        raise DataError(
            f"{path} holds PetClaw frames, whose grid is stored only as a pickle, which could run "
            "code when loaded; run again with output_format 'ascii' or 'hdf5'"
        )


def _refusal(path: Path, name: str, conversion: str) -> DataError:
    return DataError(f"{path} is {name}, and that is not read here; {conversion}")
