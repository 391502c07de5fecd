"""Files that were cut short, where VTK would fill the rest with zeros and say nothing."""

import glob
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from scipy.io import netcdf_file

from lrnr_jax.formats.source import DataError

_SAMPLE_BYTES = 4096
_CHUNK_BYTES = 2**24


@contextmanager
def with_final_newline(path: Path) -> Iterator[Path]:
    """A legacy .vtk file, or a copy. VTK misses that numbers lack if the text ends inside one."""
    with path.open("rb") as file:
        is_text = b"\nASCII" in file.read(_SAMPLE_BYTES).upper()
        file.seek(max(path.stat().st_size - 1, 0))
        ends_in_number = is_text and not file.read(1).isspace()
    if not ends_in_number:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copyfile(path, Path(folder, path.name)))
        with copy.open("ab") as end:
            end.write(b"\n")
        yield copy


def check_exodus(path: Path) -> None:
    """Refuse a classic NetCDF file that is shorter than its variables. HDF5 checks for itself."""
    with path.open("rb") as file:
        if file.read(4) not in (b"CDF\1", b"CDF\2"):
            return
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            netcdf_file(path, mmap=True).close()
    except ValueError as error:
        # SciPy maps each variable, and fails to shape one that runs past the end.
        if re.search("reshape|size of|divisor", str(error)):
            raise DataError("is incomplete, as a killed run leaves it; write it again") from error


def ensight_check(case: Path, steps: int) -> Callable[[int], None]:
    """A check of one step: on a fixed mesh, all of a variable's files are equally long."""
    text = case.read_text(errors="replace")
    if re.search(r"^\s*model:.*\*", text, re.MULTILINE):
        return lambda step: None
    patterns = re.findall(r"^\s*\w[\w ]* per (?:node|element):.*?([^\s\"]*\*[^\s\"]*)", text, re.M)
    runs = []
    for pattern in patterns:
        wildcard = "[0-9]".join(map(glob.escape, pattern.split("*")))
        files = sorted(case.parent.glob(wildcard))
        # Otherwise the variable has times of its own, or an earlier run has left files.
        if len(files) == steps:
            runs.append((files, max(files, key=lambda file: file.stat().st_size)))
    length = cache(_length)

    def check(step: int) -> None:
        for files, largest in runs:
            if length(files[step]) < length(largest):
                raise DataError(f"needs {files[step]}, which is shorter than the other steps")

    return check


def _length(file: Path) -> int:
    """The bytes of a binary file, or the lines of text, whose numbers may differ in width."""
    with file.open("rb") as stream:
        if b"\0" in stream.read(_SAMPLE_BYTES):
            return file.stat().st_size
        stream.seek(0)
        return sum(chunk.count(b"\n") for chunk in iter(lambda: stream.read(_CHUNK_BYTES), b""))
