"""`export`: a model or a FastLRNR as C, Fortran or ONNX."""

import re
from contextlib import ExitStack
from pathlib import Path

import jax
import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.common.atomic import drafted
from lrnr_jax.common.types import PathLike
from lrnr_jax.exporting.c_source import c_header, c_source, fortran_module
from lrnr_jax.exporting.onnx_graph import onnx_bytes
from lrnr_jax.exporting.program import Program, program_of
from lrnr_jax.formats.gauges import Gauges
from lrnr_jax.model.model import Model
from lrnr_jax.reduction.fast import FastLRNR

# The most numbers in a file. A C compiler needs about 200 bytes of memory per number, and an ONNX
# file cannot exceed 2 GB.
_MOST_NUMBERS = {".c": 2**23, ".f90": 2**23, ".onnx": 2**27}
# Fortran's names have at most 63 characters, and the longest suffix that we add has 16.
_LONGEST_NAME = 47


def export(
    model: Model | FastLRNR,
    path: PathLike,
    *,
    gauges: ArrayLike | Gauges | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write code that gives a model's fields, and their derivatives in time and the parameters.

    The code works in the data's units, with any background, correction, periodic axes and floor.
    The C needs only the standard library, allocates nothing and keeps no state, so it is
    thread-safe. For the path `gauges.c` it defines

        void gauges_predict(double time, const double *parameters, double *values);

    where `values` is (P, C). The header describes this and `gauges_derivatives`.

    Args:
        model: A `FastLRNR` or a `Model`. Without gauges, the code takes points at each call.
        path: NAME.c also writes NAME.h. NAME.f90 writes those two and a Fortran interface module.
            NAME.onnx needs the `onnx` extra. Functions start with NAME, with an underscore for
            each character that C does not allow.
        gauges: (P, d) fixed points, for a `Model` or a region. The code then holds no mesh.
        overwrite: Replace files that exist and differ.

    Returns:
        The files, `path` first.
    """
    if not isinstance(model, Model | FastLRNR):
        raise ValueError(
            f"export takes a Model or a FastLRNR and then a path, but got {type(model).__name__}"
        )
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
        raise ValueError("model holds NaN or infinity; fit it again with a lower learning_rate")
    path = Path(path)
    kind = path.suffix.lower()
    if kind not in _MOST_NUMBERS:
        raise ValueError(f"{path} must end in .c, .f90 or .onnx, which says what to write")
    if gauges is not None and isinstance(model, FastLRNR) and model.region is None:
        raise ValueError("`gauges` cannot be given, as this FastLRNR has its own; leave it out")
    points, labels = (
        (gauges.points, gauges.labels) if isinstance(gauges, Gauges) else (gauges, None)
    )
    if points is not None and np.size(points) == 0:
        raise ValueError("`gauges` is empty; pass at least one point")
    program = program_of(model, points, labels)
    if isinstance(model, Model) and points is not None:
        model._query(points).warn_of_moving_wall("the exported code")
    if program.size > _MOST_NUMBERS[kind]:
        raise ValueError(
            f"{path} would hold {program.size:,} numbers, and the limit is "
            f"{_MOST_NUMBERS[kind]:,}; fix the points with `gauges`, or export it `uncorrected`"
            + (", or write .onnx" if kind != ".onnx" else "")
        )
    contents = _contents(program, path)
    for target, content in contents.items():
        if target.is_dir():
            raise FileExistsError(f"{target} is a folder; choose another path")
        if target.exists() and not overwrite and target.read_bytes() != content:
            raise FileExistsError(f"{target} exists; choose another path, or pass `overwrite`")
    # No file gets its final name until all are written, so a header always matches its source.
    with ExitStack() as drafts:
        for target, content in contents.items():
            drafts.enter_context(drafted(target)).write_bytes(content)
    return list(contents)


def _contents(program: Program, path: Path) -> dict[Path, bytes]:
    name = _identifier(path.stem)
    if path.suffix.lower() == ".onnx":
        return {path: onnx_bytes(program, name)}
    is_c = path.suffix.lower() == ".c"
    texts = {} if is_c else {path: fortran_module(program, name)}
    texts[path if is_c else path.with_suffix(".c")] = c_source(program, name)
    texts[path.with_suffix(".h")] = c_header(program, name)
    return {target: text.encode("ascii") for target, text in texts.items()}


def _identifier(stem: str) -> str:
    """A name that is valid in both C and Fortran."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", stem)
    return (name if name[:1].isalpha() else f"lrnr_{name}")[:_LONGEST_NAME]
