import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrnr_jax.common.notices import DataWarning
from lrnr_jax.data.frame import Patch
from lrnr_jax.formats.clawpack.fort import find_leaves, parse_numbers
from lrnr_jax.formats.describe import as_text, describe, notes
from lrnr_jax.formats.read import read
from tests.formats.clawfiles import PLANE, assert_same, edit, ramp, sample, write_frame

LINE = Patch(1, (0.0,), (0.25,), (4,))
BOX = Patch(1, (0.0, 1.0, -1.0), (0.5, 0.25, 1.0), (2, 3, 4))


@pytest.mark.parametrize("patch", [LINE, PLANE, BOX])
@pytest.mark.parametrize("kind", ["ascii", "binary", "binary32", "binary64"])
def test_axes_and_components_are_not_swapped(tmp_path, patch, kind):
    data = read(write_frame(tmp_path, patches=[patch], kind=kind, wrap=1))
    points, values, volumes = data.frame(0)
    assert len(np.unique(points, axis=0)) == np.prod(patch.shape)
    np.testing.assert_allclose(values, list(map(ramp, points)))
    np.testing.assert_allclose(volumes, np.prod(patch.spacing))
    assert data.patches(0) == (patch,)


@pytest.mark.parametrize("lines", [3, 4, 5, 6, 7])
def test_every_header_length_gives_the_same_array(tmp_path, lines):
    data = read(write_frame(tmp_path, patches=[LINE], lines=lines))
    assert data.frame(0).values[:, 0].tolist() == [0.125, 0.375, 0.625, 0.875]


def test_binary_without_a_format_line_loads_or_names_the_missing_file(tmp_path):
    assert len(read(write_frame(tmp_path, kind="binary64", lines=6)).frame(0).points) == 35
    (tmp_path / "fort.b0000").unlink()
    with pytest.raises(ValueError, match=r"fort\.b0000 is missing"):
        read(tmp_path)


@pytest.mark.parametrize("lines", [6, 7])
@pytest.mark.parametrize("cut", [lambda n: n - 8, lambda n: n // 2])
def test_short_binary_frame_is_named_and_can_be_skipped(tmp_path, lines, cut):
    for i in range(3):
        write_frame(tmp_path, i, i, kind="binary64", lines=lines)
    whole = (tmp_path / "fort.b0002").read_bytes()
    (tmp_path / "fort.b0002").write_bytes(whole[: cut(len(whole))])
    with pytest.raises(ValueError, match=r"fort\.b0002 is incomplete.*skip_damaged"):
        read(tmp_path)
    with pytest.warns(DataWarning, match="fort.b0002"):
        assert read(tmp_path, skip_damaged=True).times.tolist() == [0, 1]


@pytest.mark.parametrize("junk", [np.nan, 1e300])
def test_ghost_cells_are_dropped(tmp_path, junk):
    binary = write_frame(tmp_path / "b", kind="binary64", junk=junk)
    assert_same(read(binary), read(write_frame(tmp_path / "a")))


def test_frames_come_in_numeric_order(tmp_path):
    numbers = [0, 999, 1000, 9999, 10000]
    for n in numbers:
        write_frame(tmp_path, n, n - 5, [LINE])
    assert (read(tmp_path).times + 5).tolist() == numbers
    assert read(tmp_path / "fort.q0999").times.tolist() == [994]


def test_time_repeated_by_a_restart_is_dropped(tmp_path):
    for n, time in enumerate([0, 1, 1, 2]):
        write_frame(tmp_path, n, time, [LINE])
    with pytest.warns(DataWarning, match="fort.q0002 repeats"):
        assert read(tmp_path).times.tolist() == [0, 1, 2]


def test_leftovers_of_an_earlier_run_are_not_mixed_in(tmp_path):
    for n, time in enumerate([0, 2, 4, 3]):
        write_frame(tmp_path, n, time, [LINE])
    with pytest.raises(ValueError, match=r"fort\.t0003.*`frames`"):
        read(tmp_path)
    assert read(tmp_path, frames=(0, 2)).times.tolist() == [0, 2, 4]


def test_dry_land_is_pointed_out_and_can_be_left_out(tmp_path):
    write_frame(tmp_path, field=lambda p: [0, 0, 0, 300] if p[0] > 2 else [9, 1, 0, p[1] - 2])
    data = read(tmp_path)
    assert data.fields == ("h", "hu", "hv", "eta")
    assert data.frame(0).values[:, 3].max() == 300
    assert "--dry-tolerance 1e-3" in " ".join(describe(tmp_path)["notes"])
    assert "dry" not in " ".join(notes(data))
    wet = read(tmp_path, dry_tolerance=1e-3, fields="eta")
    assert wet.frame(0).values.shape == (28, 1)
    assert abs(wet.frame(0).values).max() < 1
    assert "dry" not in " ".join(describe(tmp_path, dry_tolerance=1e-3)["notes"])


def test_euler_is_not_taken_for_geoclaw(tmp_path):
    write_frame(tmp_path, field=lambda p: [1, 0, 0, 2.5])
    assert read(tmp_path).fields == ("q0", "q1", "q2", "q3")
    assert read(tmp_path, fields=[3, "q0"], names=["E", "rho"]).frame(0).values[0, 0] == 2.5
    with pytest.raises(ValueError, match="q0, q1, q2, q3"):
        read(tmp_path, fields=["rho"])


def test_leaves_match_a_search_of_all_patches(tmp_path):
    patches = [
        Patch(1, (0.0, 0.0), (1.0, 1.0), (3, 4)),
        Patch(1, (3.0, 0.0), (1.0, 1.0), (2, 4)),
        Patch(2, (2.0, 1.0), (0.5, 1 / 3), (4, 6)),
        Patch(2, (0.0, 3.0), (0.5, 1 / 3), (2, 3)),
        Patch(3, (2.5, 4 / 3), (0.125, 1 / 6), (8, 4)),
    ]
    expected = [
        point
        for p in patches
        for point in (p.lower + (np.array(i) + 0.5) * p.spacing for i in np.ndindex(p.shape))
        if not any(
            f.level > p.level and (f.lower < point).all() and (point < f.upper).all()
            for f in patches
        )
    ]
    points, values, volumes = read(write_frame(tmp_path, patches=patches)).frame(0)
    np.testing.assert_allclose(points, expected)
    np.testing.assert_allclose(values, list(map(ramp, points)))
    assert volumes.sum() == pytest.approx(20)


@st.composite
def hierarchies(draw):
    """A base patch, and on each level a fine patch in either half of each patch below."""
    d = draw(st.integers(1, 3))
    shape = tuple(draw(st.integers(2, 4)) for _ in range(d))
    level = [Patch(1, (-1.0, 0.3, 7.0)[:d], (0.7, 0.1, 2.0)[:d], shape)]
    patches = list(level)
    for number in range(2, draw(st.integers(2, 3)) + 1):
        ratio = np.array([draw(st.integers(2, 3)) for _ in range(d)])
        coarse, level = level, []
        for patch in coarse:
            middle = patch.shape[0] // 2
            for low, high in ((0, middle), (middle, patch.shape[0])):
                spans = [(low, high), *((0, n) for n in patch.shape[1:])]
                first = np.array([draw(st.integers(a, b - 1)) for a, b in spans])
                last = [draw(st.integers(a + 1, b)) for a, (_, b) in zip(first, spans, strict=True)]
                lower = tuple(patch.lower + first * patch.spacing)
                cells = tuple(((last - first) * ratio).tolist())
                level.append(Patch(number, lower, tuple(patch.spacing / ratio), cells))
        patches += level
    return tuple(draw(st.permutations(patches)))


@given(hierarchies())
def test_leaf_cells_tile_the_domain(patches):
    leaves = find_leaves(patches, nested=False)
    stored = np.concatenate([np.tile(p.spacing, (np.prod(p.shape), 1)) for p in patches])
    widths = stored[leaves.rows]
    [base] = [patch for patch in patches if patch.level == 1]
    assert leaves.volumes.sum() == pytest.approx(np.prod(np.subtract(base.upper, base.lower)))
    probes = np.random.default_rng(0).uniform(base.lower, base.upper, (200, len(base.shape)))
    inside = (abs(probes[:, None] - leaves.points) < widths / 2).all(axis=2)
    assert inside.sum(axis=1).tolist() == [1] * len(probes)


def write_fgout(folder, q_out_vars, field):
    grid = Patch(0, PLANE.lower, PLANE.spacing, PLANE.shape)
    write_frame(folder, 1, 1, [grid], prefix="fgout0002", field=field)
    lines = ["1  # fgno", "1 2 3  # q_out_vars", "2  # fgno", f"{q_out_vars}  # q_out_vars"]
    (folder / "fgout_grids.data").write_text("\n".join(lines))
    return folder


def test_fgout_fields_are_those_of_q_out_vars(tmp_path):
    assert read(write_fgout(tmp_path, "4", lambda p: [p[0]])).fields == ("eta",)
    with pytest.raises(ValueError, match="needs the depth"):
        read(tmp_path, dry_tolerance=1e-3)
    write_fgout(tmp_path, "4 5", lambda p: [max(p[0], 2), p[0]])
    assert len(read(tmp_path, fields="eta", dry_tolerance=1e-3).frame(0).points) == 28
    with pytest.warns(DataWarning, match="does not fit"):
        assert read(write_fgout(tmp_path, "4", ramp)).fields == ("q0", "q1")


def test_geoclaw_on_the_sphere_is_in_degrees(tmp_path):
    (write_frame(tmp_path) / "geoclaw.data").write_text("2      =: coordinate_system \n")
    assert read(tmp_path).metadata.unit("x") == "degrees_east"


def test_geoclaw_in_1d_takes_its_cell_edges(tmp_path):
    folder = write_frame(tmp_path / "_output", patches=[LINE])
    (folder / "grid.data").write_text("2 =: grid_type\n'/gone/celledges.data' =: fname_celledges")
    with pytest.warns(DataWarning, match="not the physical coordinate"):
        read(folder)
    (tmp_path / "celledges.data").write_text("5 # edges\n-9 -4\n-5 -3\n-3 -2\n-2 -1\n0 0\n")
    with pytest.warns(DataWarning, match="taking the cells' edges"):
        points, _, volumes = read(folder).frame(0)
    assert (points[:, 0].tolist(), volumes.tolist()) == ([-7, -4, -2.5, -1], [4, 2, 1, 2])


def test_fortran_numbers():
    text = b" 0.5D+01 0.1234-101 -0.5000+120 0.1E+01-0.2E+01 0.3E+010.4E+01 1.0e-100 -Infinity"
    expected = [5, 0.1234e-101, -0.5e120, 1, -2, 3, 4, 1e-100, -np.inf]
    assert parse_numbers(text, "f").tolist() == expected
    assert parse_numbers(b"12345.5 " * 100_000, "f").tolist() == [12345.5] * 100_000


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("     5     mx", "*****     mx", "asterisks"),
        ("     5     mx", "999999999999     mx", "70 values"),
        ("5.0000000000000000E-01    dx", "-5.0E-01    dx", "impossible"),
        ("-1.1500000000000000E+01", "NaN", "'q1' is NaN"),
        ("1.1500000000000000E+01", "1.15x", "not a number"),
        ("E+01\n  \n", "\n", None),
    ],
)
def test_damage_is_named(tmp_path, old, new, message):
    q = write_frame(tmp_path) / "fort.q0000"
    edit(q, old, new)
    if message is None:
        q.write_text(q.read_text().rstrip()[:-4])
    with pytest.raises(ValueError, match=f"fort.q0000.*{message or 'last value is cut'}"):
        read(tmp_path)


def test_huge_binary_header_is_refused_before_allocating(tmp_path):
    edit(write_frame(tmp_path, kind="binary64") / "fort.q0000", " 5     mx", "99999999999  mx")
    with pytest.raises(ValueError, match="headers call for"):
        read(tmp_path)


def test_harmless_oddities(tmp_path):
    clean = read(write_frame(tmp_path))
    q = tmp_path / "fort.q0000"
    edit(q, "     1     grid_number", "******     grid_number")
    edit(q, "AMR_level\n", "AMR_level\n 0  block_number\n 0  mpi_rank\n")
    q.write_bytes(q.read_bytes().replace(b"\n", b"\r\n"))
    (tmp_path / "fort.b0000").write_bytes(b"left by an earlier run")
    (tmp_path / "fort.pkl0000").write_bytes(b"never opened")
    assert_same(read(tmp_path), clean)


def test_prefixes(tmp_path):
    grid = Patch(0, PLANE.lower, PLANE.spacing, PLANE.shape)
    write_frame(tmp_path, 1, 1, [grid], prefix="fgout0001", kind="binary32", ghosts=0)
    write_frame(tmp_path, 0, 2, prefix="claw_p")
    edit(tmp_path / "claw_p.t0000", "2    meqn", "5    meqn")
    with pytest.raises(ValueError, match="claw_p, fgout0001; set `prefix`"):
        read(tmp_path)
    assert read(tmp_path, prefix="fgout0001").times.tolist() == [1]
    assert len(read(tmp_path, prefix="claw_p").fields) == 2
    with pytest.warns(DataWarning, match="fgout0001"):
        assert read(write_frame(tmp_path, 0, 3)).times.tolist() == [3]


@pytest.mark.parametrize(
    ("name", "index", "time", "cells", "volume", "integral"),
    [
        ("geoclaw_isaac_binary64", 0, -172800, 11136, 696, 1263996.216),
        ("geoclaw_isaac_binary64", 3, -43200, 11856, 696, 1264002.037),
        ("geoclaw_isaac_binary64", 7, 129600, 11241, 696, 1263956.904),
        ("amrclaw_advection2d_binary", 0, 0, 10567, 1, 0.325),
    ],
)
def test_real_amr_runs(name, index, time, cells, volume, integral):
    data = read(sample(name))
    _, values, volumes = data.frame(index)
    assert (data.times[index], len(volumes)) == (time, cells)
    assert [volumes.sum(), volumes @ values[:, 0]] == pytest.approx([volume, integral], rel=1e-9)


@pytest.mark.parametrize(
    ("name", "frames", "shape", "volume"),
    [
        ("pyclaw_acoustics2d_ascii", 2, (2500, 3), 4),
        ("pyclaw_advection1d_ascii", 11, (50, 1), 1),
        ("pyclaw_sedov3d_hdf5", 2, (4096, 5), 8),
    ],
)
def test_real_pyclaw_runs(name, frames, shape, volume):
    data = read(sample(name))
    assert (len(data), data.frame(1).values.shape) == (frames, shape)
    assert data.frame(1).volumes.sum() == pytest.approx(volume)


def test_describe(tmp_path):
    for n, time in enumerate([0, 1, 1]):
        write_frame(tmp_path, n, time)
    summary = json.loads(json.dumps(describe(tmp_path)))
    assert (summary["format"], summary["times"]) == ("Clawpack ascii", [0, 1])
    assert summary["bounds"]["y"] == {"min": 1, "max": 2.75}
    assert summary["fields"]["q0"] == {"min": 11.5, "max": 28.5}
    assert "repeats" in summary["notes"][0]
    assert "35 per frame, in 2d" in as_text(summary)
