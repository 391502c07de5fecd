"""Guards around VTK's Nek5000 reader, which trusts its files and misreads some without a word.

It is handed one step at a time, once that step's header has been checked.
"""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from lrnr_jax.formats.meshes.kinds import NEK_STEP
from lrnr_jax.formats.source import MAX_FRAMES, DataError

# 132 characters, and a number that shows the byte order.
_HEADER_BYTES = 136
_ELEMENT_ID_BYTES = 4
_HEADER = re.compile(
    rb"#std (?P<width>[48]) +(?P<nx>\d+) +(?P<ny>\d+) +(?P<nz>\d+) +(?P<elements>\d+)"
    rb" +(?P<total>\d+) +(?P<time>\S+) +\d+ +\d+ +\d+ *(?P<mesh>X?)(?P<tags>U?P?T?(?:S ?\d\d?)?)"
)
_INDEX_KEYS = ("filetemplate", "firsttimestep", "numtimesteps")
_TEMPLATE = re.compile(r"[^%]*%\d?\d?d[^%]*%\d?\d?d[^%]*")


class StepHeader(NamedTuple):
    """What the first line of a step's file says.

    Attributes:
        time: The time.
        has_mesh: Whether the nodes are stored too; often only the first step has them.
        tags: The fields, as U, P, T, and S with a count of passive scalars.
        shape: The number of elements, and the nodes of each along x, y and z.
        size: The least number of bytes that the file must have.
    """

    time: float
    has_mesh: bool
    tags: str
    shape: tuple[int, ...]
    size: int


def step_files(path: Path) -> list[Path]:
    """The files that a .nek5000 index lists; or `path`, if it is a step itself."""
    if NEK_STEP.fullmatch(path.name):
        return [path]
    text = path.read_text(errors="replace")
    entries = {key.lower(): value for key, value in re.findall(r"(\w+):\s*(\S+)", text)}
    template, first, count = (entries.get(key, "") for key in _INDEX_KEYS)
    counted = first.isdecimal() and count.isdecimal() and 0 < int(count) <= MAX_FRAMES
    if not (_TEMPLATE.fullmatch(template) and counted):
        raise DataError(f"needs {', '.join(_INDEX_KEYS)}; write it again with visnek")
    return [path.parent / (template % (0, int(first) + step)) for step in range(int(count))]


def read_header(file: Path) -> StepHeader:
    """The header of one step."""
    if not file.is_file():
        raise DataError(f"needs {file}, which is missing; copy it, or lower numtimesteps")
    with file.open("rb") as stream:
        match = _HEADER.match(stream.read(_HEADER_BYTES))
    if match is None:
        raise DataError(f"needs {file}, which has no Nek5000 header; copy or write it again")
    elements, nx, ny, nz = shape = tuple(int(match[key]) for key in ("elements", "nx", "ny", "nz"))
    if elements != int(match["total"]):
        raise DataError("is split over several files a step; write it again with one")
    tags = match["tags"].decode()
    vectors = len(match["mesh"]) + ("U" in tags)
    arrays = vectors * (3 if nz > 1 else 2) + _count_scalars(tags)
    an_element = _ELEMENT_ID_BYTES + arrays * nx * ny * nz * int(match["width"])
    size = _HEADER_BYTES + elements * an_element
    return StepHeader(float(match["time"]), bool(match["mesh"]), tags, shape, size)


@contextmanager
def private_index(file: Path) -> Iterator[Path]:
    """An index whose last step is `file`, after the one that has the mesh if that is another."""
    header = read_header(file)
    # VTK finds each scalar by counting from the end of the velocity.
    if "U" not in header.tags and _count_scalars(header.tags) > 1:
        raise DataError("has no velocity, without which VTK misreads it; write that too")
    files = [file] if header.has_mesh else [_mesh_file(file), file]
    for other in files:
        own = read_header(other)
        if other.stat().st_size < own.size:
            raise DataError(f"needs {other}, which is incomplete, as a killed run leaves it")
        if (own.tags, own.shape) != (header.tags, header.shape):
            raise DataError(
                f"has other fields or elements than {other}, which holds the mesh; write the "
                "same fields at every step"
            )
    with tempfile.TemporaryDirectory() as folder:
        for i, other in enumerate(files):
            link = Path(folder, f"step0.f{i + 1:05d}")
            try:
                link.symlink_to(other)
            except OSError:  # Windows lets few users make links.
                shutil.copyfile(other, link)
        index = Path(folder, "step.nek5000")
        index.write_text(
            f"filetemplate: step%01d.f%05d\nfirsttimestep: 1\nnumtimesteps: {len(files)}\n"
        )
        yield index


def _count_scalars(tags: str) -> int:
    return ("P" in tags) + ("T" in tags) + int(tags.partition("S")[2] or 0)


def _mesh_file(file: Path) -> Path:
    """The first step of the run that stores the nodes."""
    name = NEK_STEP.fullmatch(file.name)
    for step in range(int(name["step"]) if name else 0):
        other = file.with_suffix(f".f{step:05d}")
        if other.is_file() and read_header(other).has_mesh:
            return other
    raise DataError("has no mesh, and neither has an earlier step; copy the run's first file too")
