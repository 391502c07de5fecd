"""Tiny Clawpack frames, laid out as the Fortran writers do it, and the folder of real files."""

import os
from pathlib import Path

import numpy as np
import pytest

from lrnr_jax.data.frame import Patch

PLANE = Patch(1, (0.0, 1.0), (0.5, 0.25), (5, 7))


def sample(name):
    folder = os.environ.get("LRNR_SAMPLE_DIR")
    if not folder or not Path(folder, name).exists():
        pytest.skip(f"set LRNR_SAMPLE_DIR to a folder that holds {name}")
    return Path(folder, name)


def ramp(point):
    """x + 10 y + 100 z and its negative."""
    u = sum(10**i * c for i, c in enumerate(point))
    return [u, -u]


def write_frame(
    folder, number=0, time=0.0, patches=(PLANE,), *,
    field=ramp, kind="ascii", lines=7, prefix="fort", ghosts=2, junk=np.nan, wrap=50,
):  # fmt: skip
    text, stream = [], []
    for slot, patch in enumerate(patches):
        text += [f"{slot + 1:6d}     grid_number", f"{patch.level:6d}     AMR_level"]
        text += [f"{n:6d}     m{a}" for n, a in zip(patch.shape, "xyz", strict=False)]
        text += [f"{v:26.16E}    {a}low" for v, a in zip(patch.lower, "xyz", strict=False)]
        text += [f"{v:26.16E}    d{a}" for v, a in zip(patch.spacing, "xyz", strict=False)]
        text.append("")
        g = 0 if kind == "ascii" else ghosts
        for backwards in np.ndindex(*(n + 2 * g for n in patch.shape[::-1])):
            index = np.array(backwards[::-1]) - g
            q = field(patch.lower + (index + 0.5) * patch.spacing)
            inside = (index >= 0).all() and (index < patch.shape).all()
            stream += q if inside else [junk] * len(q)
            if kind == "ascii":
                words = [f"{v:26.16E}" for v in q]
                text += ["".join(words[i : i + wrap]) for i in range(0, len(q), wrap)]
                text += ["  "] * int(index[0] == patch.shape[0] - 1)
    header = [f"{time:18.8E}", len(q), len(patches), 0, len(index), ghosts, kind]
    labels = ["time", "meqn", "ngrids", "naux", "ndim", "nghost", "format"]
    rows = [f"{value:>6}    {label}\n" for value, label in zip(header, labels, strict=True)]
    folder.mkdir(exist_ok=True)
    (folder / f"{prefix}.t{number:04d}").write_text("".join(rows[:lines]) + "\n\n")
    (folder / f"{prefix}.q{number:04d}").write_text("\n".join(text) + "\n")
    if kind != "ascii":
        dtype = "<f4" if kind == "binary32" else "<f8"
        np.array(stream, dtype).tofile(folder / f"{prefix}.b{number:04d}")
    return folder


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def assert_same(first, second, **tolerance):
    assert (first.fields, first.axes) == (second.fields, second.axes)
    np.testing.assert_allclose(first.times, second.times, rtol=1e-12)
    for i in range(len(first)):
        for a, b in zip(first.frame(i), second.frame(i), strict=True):
            np.testing.assert_allclose(a, b, **{"rtol": 1e-12, **tolerance})
