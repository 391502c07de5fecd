"""Every frame, cell and variable of a file is in the result, or is named in a notice."""

import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrnr_jax.formats.describe import describe
from tests.formats.advice import noticed
from tests.formats.wavefiles import save_csv, save_hdf5, save_mat, save_netcdf, save_npz

X = np.arange(7.0)
# Each of these has tempted some rule to take it for something other than a field.
NAMES = ("rho", "T", "Y", "z", "volume", "mask", "flags", "id", "step", "depth", "u", "v")


@st.composite
def runs(draw):
    """Times that may repeat or fall, fields with gaps, and variables that are no fields."""
    times = np.array(draw(st.lists(st.integers(0, 5), min_size=3, max_size=5)), float)
    times = np.append(times, 6.0)
    names = ["p", *draw(st.lists(st.sampled_from(NAMES), max_size=4, unique=True))]
    random = np.random.default_rng(draw(st.integers(0, 99)))
    fields = {name: 1 + random.random((len(times), len(X))) for name in names}
    for frame, cell in draw(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), max_size=3)):
        fields["p"][frame, cell] = np.nan
    extras = {"bed": ("x", X), "energy": ("t", times), "spectrum": ("k", np.ones(11))}
    extras = {name: extras[name] for name in draw(st.sets(st.sampled_from(sorted(extras))))}
    return times, fields, extras


def write(kind, path, times, fields, extras):
    """Write a run, and return the names of the variables that the file has beside t and x."""
    if kind == "table":
        save_csv(path, t=times[:, None], x=X, **fields)
        return set(fields)
    if kind == "netcdf":
        labelled = {name: ("t x", values) for name, values in fields.items()}
        # Half of the gaps come from a fill value, and half from a valid range.
        packed = np.where(np.isnan(fields["p"]), np.where(X % 2, -9.0, 99.0), fields["p"])
        labelled["p"] = ("t x", packed, {"_FillValue": -9.0, "valid_max": 50.0})
        save_netcdf(path, t=("t", times), x=("x", X), nu=("", 0.1), **labelled, **extras)
    else:
        save = {"npz": save_npz, "matlab": save_mat, "hdf5": save_hdf5}[kind]
        save(path, t=times, x=X, nu=0.1, **fields, **{n: v for n, (_, v) in extras.items()})
    return {*fields, *extras}


@pytest.mark.parametrize("kind", ["table", "npz", "matlab", "hdf5", "netcdf"])
@given(runs())
def test_nothing_is_lost_in_silence(kind, run):
    times, fields, extras = run
    # With all of OpenPIV's names, these random flags would mark every cell.
    if {"u", "v", "flags", "mask"} <= fields.keys():
        del fields["flags"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        names = write(kind, path, times, fields, extras)
        data, notices = noticed(path)
        explained = {reason["name"] for reason in describe(path)["reasons"]}
    notices = notices.replace(str(path), "")

    for name in names - set(data.fields):
        assert re.search(rf"left out[^:]*\b{name}\b", notices), name
    assert explained >= names | {"t", "x"} | ({"nu"} if kind != "table" else set())

    # One rule for all formats: frames are sorted, and of two at one time the first is kept.
    distinct, first = np.unique(times, return_index=True)
    assert data.times.tolist() == distinct.tolist()
    assert ("the first is kept" in notices) == (len(distinct) < len(times))

    gaps = np.isnan(fields["p"][first])
    for i, stored in enumerate(first):
        points, values, _ = data.frame(i)
        expected = np.column_stack([fields[name][stored] for name in data.fields])
        np.testing.assert_array_equal(points[:, 0], X[~gaps[i]])
        np.testing.assert_array_equal(values, expected[~gaps[i]])
    counted = re.search(r"left out (\d+) cells", notices)
    assert (int(counted[1]) if counted else 0) == gaps.sum()
