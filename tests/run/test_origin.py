import json
from dataclasses import replace

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.run.origin import Origin, origin_of, remembered, resumed
from tests.formats.clawfiles import sample, write_frame
from tests.waves import TIMES, X, exact

pytestmark = pytest.mark.filterwarnings("ignore::lrnr_jax.DataWarning")

ALL_CELLS = 35
AT_SEA = 21


@pytest.fixture
def surge(tmp_path):
    """GeoClaw's fields on 5 by 7 cells, of which the last two columns are a hill."""

    def field(point):
        depth = 5.0 if point[0] < 1.5 else 0.0
        return [depth, 0.1 * depth, 0.0, 0.2 if depth else 92.0]

    folder = tmp_path / "_output"
    folder.mkdir()
    for i in range(4):
        write_frame(folder, i, float(i), field=field)
    (folder / "geoclaw.data").touch()
    return (str(folder),)


def cells(origin):
    return len(origin.read().frame(0).points)


def test_land_is_left_out_with_a_notice_unless_it_is_asked_for(surge):
    with pytest.warns(lrnr.DataWarning, match="14 cells of dry land"):
        assert cells(Origin(paths=surge)) == AT_SEA
    assert cells(Origin(paths=surge, keep_land=True)) == ALL_CELLS


@pytest.mark.parametrize(
    "options", [{"fields": ["eta"]}, {"fields": [3], "names": ["surface"]}, {"names": list("abcd")}]
)
def test_choosing_or_renaming_fields_does_not_bring_the_land_back(surge, options):
    data = Origin(paths=surge, options=options).read()
    assert list(data.fields) == options.get("names", ["eta"])
    assert data.frame(0).values[:, -1].tolist() == [0.2] * AT_SEA


def test_a_real_surge_loses_its_hills():
    eta = Origin(paths=(str(sample("geoclaw_isaac_binary64")),), options={"fields": ["eta"]}).read()
    assert max(eta.frame(i).values.max() for i in range(len(eta))) < 10


def test_other_data_is_read_as_the_run_was(surge, tmp_path, monkeypatch):
    options = {"fields": ["eta"], "dry_tolerance": 1e-3, "frames": [1, 2]}
    monkeypatch.chdir(tmp_path)
    Origin(paths=("_output",), options=options, withhold=2).save(tmp_path)
    monkeypatch.chdir("/")
    again = origin_of(tmp_path).read()
    assert (again.fields, len(again), len(again.frame(0).points)) == (("eta",), 2, AT_SEA)
    other = (tmp_path / "_output").rename(tmp_path / "other")
    again = origin_of(tmp_path, (str(other),)).read()
    assert (again.fields, len(again), len(again.frame(0).points)) == (("eta",), 4, AT_SEA)
    assert origin_of(tmp_path, (str(other),), {"fields": ["h"]}).read().fields == ("h",)


def test_a_run_from_before_there_were_records_resumes_with_its_land(surge, tmp_path):
    origin = resumed(Origin(paths=surge), tmp_path)
    assert cells(origin) == ALL_CELLS
    origin.save(tmp_path)
    assert cells(resumed(Origin(paths=surge), tmp_path)) == ALL_CELLS


@pytest.mark.parametrize(
    ("change", "message"), [({"format_version": 9}, "upgrade"), ({"x": 1}, "damaged")]
)
def test_a_record_that_cannot_be_read_is_named(tmp_path, change, message):
    Origin(example="euler1d").save(tmp_path)
    assert remembered(tmp_path) == Origin(example="euler1d")
    path = tmp_path / "data.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        remembered(tmp_path)


def test_a_table_of_runs_loses_its_remarks_and_withholds_inner_runs(tmp_path):
    np.savez(tmp_path / "wave.npz", t=TIMES, x=X, u=exact(TIMES, X)[..., 0])
    rows = "".join(f"wave.npz,{a},{b},rerun on Friday\n" for a in (1, 2, 3) for b in (4, 5, 6))
    (tmp_path / "runs.csv").write_text("Path,a,b,Remarks\n" + rows)
    with pytest.warns(lrnr.DataWarning, match="Remarks"):
        train, withheld, _ = Origin(runs=str(tmp_path / "runs.csv")).parts()
    assert (len(train.runs()), withheld.parameter_names) == (8, ("a", "b"))
    assert np.unique(withheld.parameters, axis=0).tolist() == [[2, 5]]


def test_files_of_one_step_each_come_as_a_list_or_a_pattern(tmp_path):
    for step in (1, 2, 10):
        (tmp_path / f"u_{step}.csv").write_text(f"x,u\n0,{step}\n1,0\n")
    listed = Origin(paths=tuple(map(str, sorted(tmp_path.iterdir()))))
    for origin in (listed, replace(listed, paths=(str(tmp_path / "u_*.csv"),))):
        assert origin.read().times.tolist() == [1, 2, 10]


def test_a_range_of_times_may_be_dates(tmp_path):
    rows = "".join(f"2024-02-0{day},{x},{day}\n" for day in range(1, 8) for x in (0, 1))
    (tmp_path / "days.csv").write_text("time,x,u\n" + rows)
    origin = Origin(paths=(str(tmp_path / "days.csv"),), time_range=("2024-02-03", "2024-02-05T12"))
    train = replace(origin, withhold=0).parts().train
    assert [train.frame(i).values[0, 0] for i in range(len(train))] == [3, 4, 5]
