"""Tables of runs, folders of runs, and runs that have no time."""

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.formats.describe import as_text, describe

pytestmark = pytest.mark.filterwarnings("ignore::lrnr_jax.DataWarning")

X = np.linspace(0, 1, 7)
T = np.arange(3.0)


def write_runs(folder, table, steady=False):
    for i in range(4):
        arrays = {"u": i + X} if steady else {"t": T, "u": i + X + T[:, None]}
        np.savez(folder / f"run{i}.npz", x=X, **arrays)
    if table:
        header, *rows = table.split()
        lines = [header, *(f"run{i}.npz,{row}" for i, row in enumerate(rows))]
        (folder / "design.csv").write_text("\n".join(lines))
    return folder / "design.csv"


@pytest.mark.parametrize("column", ["path", "File"])
def test_a_table_of_steady_runs_or_its_folder_is_a_family(tmp_path, column):
    table = write_runs(tmp_path, f"{column},a[m] 5 6 7 9", steady=True)
    for path in (table, tmp_path):
        with pytest.warns(lrnr.DataWarning) as notices:
            family = lrnr.read(path)
        assert ["steady" in str(notice.message) for notice in notices] == [True]
        assert family.steady and family.parameters.tolist() == [[5], [6], [7], [9]]
        assert family.metadata.unit("a") == "m"
        np.testing.assert_array_equal(family.frame(2).values[:, 0], 2 + X)
    assert "parameter a  5 to 9 m" in as_text(describe(table))


def test_steady_runs_come_from_arrays_and_lone_files_without_a_time(tmp_path):
    write_runs(tmp_path, None, steady=True)
    with pytest.raises(ValueError, match="pass False for time"):
        lrnr.read(tmp_path / "run1.npz")
    runs = [
        lrnr.Snapshots.from_grid(None, [X], X),
        lrnr.read(tmp_path / "run1.npz", names=["q0"], time=False),
        lrnr.Snapshots.from_points(None, X, 2 + X),
    ]
    family = lrnr.Snapshots.from_runs(runs, {"a": [0, 1, 2]})
    assert family.steady
    np.testing.assert_array_equal(
        [family.frame(i).values[:, 0] for i in range(3)], X + np.arange(3)[:, None]
    )


def test_categories_become_indicators_and_labels_are_left_out(tmp_path):
    rows = "1,smooth,A,x 2,rough,B, 3,smooth,C, 4,porous,D,x"
    with pytest.warns(lrnr.DataWarning) as notices:
        family = lrnr.read(write_runs(tmp_path, f"path,speed,wall,label,remark {rows}"))
    assert family.parameter_names == ("speed", "wall_rough", "wall_porous")
    assert family.parameters[::3].tolist() == [[1, 0, 0], [2, 1, 0], [3, 0, 0], [4, 0, 1]]
    left_out, coded = (str(notice.message) for notice in notices)
    assert "label, remark" in left_out and "wall_rough, wall_porous" in coded


def test_a_folder_of_runs_without_a_table_gets_advice_that_works(tmp_path):
    write_runs(tmp_path, None)
    with pytest.raises(ValueError, match=r"runs\.csv with a header such as 'path,speed'"):
        lrnr.read(tmp_path)
    (tmp_path / "runs.csv").write_text("path,speed\nrun0.npz,1.5\nrun1.npz,2\n")
    assert len(lrnr.read(tmp_path).runs()) == 2
    (tmp_path / "other.csv").write_text("path,speed\nrun0.npz,1.5\nrun9.npz,2\n")
    with pytest.raises(ValueError, match="several tables of runs"):
        lrnr.read(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"run9\.npz"):
        lrnr.read(tmp_path / "other.csv")


def test_a_run_in_other_units_gets_a_notice(tmp_path):
    for name, unit in (("a", "m"), ("b", "cm")):
        (tmp_path / f"{name}.csv").write_text(f"t,x,u ({unit})\n0,0,1\n1,0,2\n")
    (tmp_path / "runs.csv").write_text("path,speed\na.csv,1\nb.csv,2\n")
    with pytest.warns(lrnr.DataWarning, match=r"b\.csv: u is in cm, but in m in the first run"):
        lrnr.read(tmp_path / "runs.csv")


def test_an_empty_path_is_refused_and_does_not_mean_the_tables_folder(tmp_path):
    (tmp_path / "a.csv").write_text("t,x,u\n0,0,1\n1,0,2\n")
    (tmp_path / "runs.csv").write_text("path,speed\na.csv,1\n,2\n")
    with pytest.raises(ValueError, match=r"runs\.csv, line 3: 'path' is empty"):
        lrnr.read(tmp_path / "runs.csv")
