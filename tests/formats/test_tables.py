import numpy as np
import pytest

from lrnr_jax.common.notices import DataWarning
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.formats.read import read
from lrnr_jax.formats.tables.table import read_table
from lrnr_jax.formats.tables.text import decode_text
from tests.formats.advice import noticed, offers
from tests.formats.clawfiles import assert_same, sample

T, X, Y = np.array([0, 0.5]), np.arange(5) * 0.25, np.arange(7.0)
CLEAN = Snapshots.from_grid(T, [X, Y], X[:, None] + 10 * Y + T[:, None, None], fields=["u"])
ROWS = [f"{t},{x},{y},{x + 10 * y + t}" for t in T for y in Y for x in X]
TEXT = "\n".join(["t,x,y,u", *ROWS]) + "\n"
GERMAN = TEXT.replace(",", ";").replace(".", ",")
VARIANTS = {
    "clean": TEXT,
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "windows lines": TEXT.replace("\n", "\r\n"),
    "old mac lines": TEXT.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "title": "Run 7, coarse\nExported,2024-01-01,,\n\n" + TEXT,
    "units": TEXT.replace("t,x,y,u", "Time (s),X [m],Y [m],u (m/s)"),
    "row of units": TEXT.replace("t,x,y,u", "t,x,y,u\ns,m,m,Pa"),
    "empty rows and columns": TEXT.replace("\n", ",,\n\n,,,,,\n"),
    "any row order": "\n".join(["t,x,y,u", *np.random.default_rng(0).permutation(ROWS)]),
    "quotes and spaces": "\n".join('"' + r.replace(",", '", "') + '"' for r in TEXT.split()),
    "savetxt": "# " + TEXT.replace(",", "   "),
    "row index": "\n".join([",t,x,y,u", *(f"{i},{r}" for i, r in enumerate(ROWS))]),
    "comments": TEXT.replace("\n", "\n# checked\n"),
}


@pytest.fixture
def table(tmp_path):
    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("variant", VARIANTS)
def test_tables_as_people_save_them(table, variant):
    assert_same(read(table(VARIANTS[variant])), CLEAN)


def test_code_pages():
    with pytest.warns(DataWarning, match="Windows-1252"):
        assert decode_text("Höhe €".encode("cp1252"), "f") == "Höhe €"
    assert decode_text("волна".encode("cp1251"), "f", encoding="cp1251") == "волна"


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        ("1.234,5;1.000", [1234.5, 1000]),
        ("1,234.5;1,000", [1234.5, 1000]),
        ("1 234,5;−2,5E-1", [1234.5, -0.25]),
        ("1.5D+01;1.250", [15, 1.25]),
    ],
)
def test_numbers(table, cells, numbers):
    parsed = read_table(table(f"a;b\n{cells}\n"))
    assert [parsed.numbers(name)[0] for name in "ab"] == numbers


def test_a_doubtful_comma_needs_the_option(table):
    path = table("a\tb\n1,234\t5\n")
    with pytest.raises(ValueError, match="`decimal`"):
        read_table(path)
    assert read_table(path, decimal=",").numbers("a") == 1.234
    assert read_table(path, decimal=".").numbers("a") == 1234


def test_dates(table):
    rows = ["2024-01-01T00:00:00Z", "2024-01-01 02:00:01+02:00", "1.1.2024 0:01", "2024/1/2"]
    data = read(table("date,x,u\n" + "".join(f"{row},0,1\n" for row in rows)))
    assert (data.times - 1704067200).tolist() == [0, 1, 60, 86400]


@pytest.mark.parametrize(
    "dates",
    [
        ("02/01/2024", "13/01/2024 13:00"),
        ("1/2/2024 12:00 AM", "1/13/2024 1:00:00 PM"),
        ("2 Jan 2024", "January 13, 2024 13:00"),
    ],
)
def test_dates_whose_order_the_column_shows(table, dates):
    parsed = read_table(table("t;u\n" + "".join(f"{date};1\n" for date in dates)))
    assert ((parsed.times("t") - 1704067200) / 3600).tolist() == [24, 12 * 24 + 13]


def test_gaps_volumes_and_text_columns(table):
    with pytest.warns(DataWarning, match="left out"):
        data = read(table("t,x,u,volume,remark\n0,0,1,2,ok\n0,1,NA,3,bad\n0,2,5,4,\n"))
    assert [array.ravel().tolist() for array in data.frame(0)] == [[0, 2], [1, 5], [2, 4]]


def test_a_volume_is_a_field_if_the_user_says_so(table):
    path = table("t,x,u,volume\n0,0,1,2\n0,1,3,4\n")
    [offer] = offers(noticed(path)[1])
    _, values, volumes = read(path, **offer).frame(0)
    assert (values.tolist(), volumes.tolist()) == ([[1, 2], [3, 4]], [1, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("0,1,2\n0,2,3\n", "needs a header"),
        ("t,x,u\n0,0,1\n0,1\n", "line 3: 2 cells"),
        ("t,x,u\n0,0,1\n\n0,1,oops\n", "line 4, column 'u': 'oops'"),
        ("t,x,u\n0,0,1\n0,,1\n", "line 3, column 'x'"),
        ("t;x;u\n0;0.5;1,5\n", "'1,5'.*`decimal`"),
        ("t,x,u\n01/02/2024,0,1\n", "unambiguous date"),
        ("t,x,u\n2024-02-01 00:00,0,1\n01:00,0,2\n", "line 3, column 't'"),
        ("t,x,u\n23:00,0,1\n2024-02-02,0,2\n", "line 3, column 't'"),
        ("t,x,u\n0,0,1\n0,0,2\n", "different values.*`axes`"),
        ("t,x,u\n#DIV/0!,0,1\n0,1,2\n", "line 2, column 't'"),
        ("t,x,u,u\n0,0,1,2\n", "two columns"),
        ("run,x,u\n0,0,1\n0,1,2\n", "run, x, u.*`time`"),
        ("t,time,x,u\n0,0,0,1\n", "any of t, time"),
    ],
)
def test_faults_are_located(table, text, message):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        read(table(text))


# The wave u = sin(x - t), on 5 points at 3 times.
TIMES, PLACES = np.array([0, 0.1, 0.2]), np.arange(5.0)
WAVE = np.sin(PLACES - TIMES[:, None])
LONG = [(i, t, x, WAVE[i, j]) for i, t in enumerate(TIMES) for j, x in enumerate(PLACES)]


def csv_of(header, rows, delimiter=","):
    return "\n".join([header, *(delimiter.join(map(str, row)) for row in rows)]) + "\n"


def values_of(data):
    return np.array([data.frame(i).values for i in range(len(data))])


def test_a_temperature_is_not_the_time(table):
    data = read(table(csv_of("step,x,T,p", [(i, x, 300 + u, u) for i, _, x, u in LONG])))
    assert (data.times.tolist(), data.fields) == ([0, 1, 2], ("T", "p"))
    np.testing.assert_array_equal(values_of(data)[..., 0], 300 + WAVE)


def test_one_snapshot_with_a_temperature_is_refused(table):
    with pytest.raises(ValueError, match="T is not the time"):
        read(table(csv_of("x,T,p", [(x, 300 + u, u) for _, _, x, u in LONG[:5]])))


def test_a_mass_fraction_with_a_gap_is_not_an_axis(table):
    rows = [(t, x, 2 + u, u**2) for _, t, x, u in LONG]
    assert read(table(csv_of("t,x,rho,Y", rows))).fields == ("rho", "Y")
    with pytest.warns(DataWarning, match="left out 1 cells"):
        data = read(table(csv_of("t,x,rho,Y", [*rows[:-1], (0.2, 4, 1, "NA")])))
    assert (data.axes, data.fields) == (("x",), ("rho", "Y"))


@pytest.mark.parametrize("mark", ":_")
@pytest.mark.parametrize("layers", [[0.5], [0, 0.01]])
def test_paraview(table, mark, layers):
    header = '"TimeStep","Time","p","vtkOriginalPointIds",' + ",".join(
        f'"Points{mark}{i}"' for i in range(3)
    )
    rows = [(i, t, u + 10 * z, 7, x, y, z) for i, t, x, u in LONG for z in (0, 1) for y in layers]
    with pytest.warns(DataWarning) as notices:
        data = read(table(csv_of(header, rows)))
    for name in ("TimeStep", "vtkOriginalPointIds", f"Points{mark}1"):
        assert any(f"left out {name}" in str(notice.message) for notice in notices)
    assert (data.axes, data.fields, data.times.tolist()) == (("x", "z"), ("p",), TIMES.tolist())
    points, values, _ = data.frame(2)
    np.testing.assert_allclose(values[:, 0], np.sin(points[:, 0] - 0.2) + 10 * points[:, 1])


@pytest.mark.filterwarnings("ignore::lrnr_jax.DataWarning")
def test_paraview_marks_points_outside_the_mesh(table):
    rows = [(t, u * (x < 4), int(x < 4), x, 0, 0) for _, t, x, u in LONG]
    data = read(table(csv_of("Time,p,vtkValidPointMask,Points:0,Points:1,Points:2", rows)))
    np.testing.assert_array_equal(values_of(data)[..., 0], WAVE[:, :4])


@pytest.mark.parametrize(
    ("header", "delimiter", "field"),
    [
        ("x,t=0.0s,t=0.1s,t=0.2s", ",", "q0"),
        ("x,t=0,t=0.1,t=0.2\nm,Pa,Pa,Pa", ",", "q0"),
        ("x,0,0.1,0.2", ",", "q0"),
        ("x;u(t=0);u(t=0,1);u(t=0,2)", ";", "u"),
        ("x\tu_t=0\tu_t=1e-1\tu_t=2E-1", "\t", "u"),
        ("x t=0 t=0.1 t=0.2", " ", "q0"),
        ("% Model,a.mph\n% X,u (1) @ t=0,u (1) @ t=0.1,u (1) @ t=0.2", ",", "u"),
        ("% Nodes: 5\n% X    u (1) @ t=0    u (1) @ t=0.1    u (1) @ t=0.2", "   ", "u"),
        ("% X  s @ t=0, a=2 s @ t=0.1, a=2 s @ t=0.2, a=2", " ", "s"),
        ("% x  T (K) @ Time=0 s  T (K) @ Time=0.1 s  T (K) @ Time=0.2 s", " ", "T"),
    ],
)
def test_a_column_for_each_time(table, header, delimiter, field):
    data = read(table(csv_of(header, np.column_stack([PLACES, WAVE.T]), delimiter)))
    assert_same(data, Snapshots.from_grid(TIMES, [PLACES], WAVE, fields=[field]))


def test_comsol_with_two_fields_in_r_and_z(table):
    cells = [f"{name} @ t={t}" for t in (0, 2) for name in ("spf.U (m/s)", "p (Pa)")]
    header = "% Dimension: 2\n% Length unit: mm\n% r    z    " + " ".join(cells)
    rows = [(r, z, r, z, r + 2, z + 2) for r in (0, 1) for z in (5, 6, 7)]
    data = read(table(csv_of(header, rows, "  ")))
    assert (data.fields, data.times.tolist()) == (("spf.U", "p"), [0, 2])
    np.testing.assert_array_equal(data.frame(1).values, data.frame(1).points + 2)
    assert dict(data.metadata.units) == {"r": "mm", "z": "mm", "spf.U": "m/s", "p": "Pa"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,u @ t=0,v @ t=0,u @ t=1\n0,1,2,3\n", "no column of v at t = 1"),
        ('x,"u @ t=0, a=1","u @ t=0, a=2"\n0,1,2\n', "sweep over a=1, a=2"),
        ("x,t=0,t=1\nabout 0,1,2\n1,2,3\n", "line 2, column 'x'"),
        ("x,t=1s,t=1min\n0,1,2\n", "one unit"),
        ("x,t=0,t=1\n0,1,2\n1,2,oops\n", r"line 3, column 't=1 \(column 3\)'"),
    ],
)
def test_faults_of_wide_tables(table, text, message):
    with pytest.raises(ValueError, match=message):
        read(table(text))


@pytest.mark.parametrize(
    "header",
    [
        "Time (s),x [m],p (kPa),u",
        "Time,x,p,u\ns,m,kPa,-",
        "# Time (s) x (m) p (kPa) u",
        "Time x p u\n[s] [m] [kPa] [-]",
        "Time(s),x(m),p(kPa),u(x)",
    ],
)
def test_units_reach_the_metadata(table, header):
    rows = [(t, x, u, u) for _, t, x, u in LONG]
    metadata = read(table(csv_of(header, rows, "," if "," in header else " "))).metadata
    assert (dict(metadata.units), metadata.time_units) == ({"x": "m", "p": "kPa"}, "s")


def test_a_spreadsheets_serial_dates(table):
    data, notices = noticed(table("date,x,u\n45352,0,1\n45353.2708333333,0,2\n"))
    assert data.metadata.dates(data.times)[1] == np.datetime64("2024-03-02T06:30")
    assert "serial dates" in notices
    assert read(table("date (days),x,u\n45352,0,1\n")).times == 45352


def test_dates_stay_dates(table):
    data = read(table("date,x,u\n2024-03-01,0,1\n2024-03-02 06:00,0,2\n"))
    assert data.metadata.dates(data.times)[1] == np.datetime64("2024-03-02T06:00")


def test_nodes_that_elements_share_are_averaged(table):
    elements = [(0, 0), (1, 1), (1, 1.2), (2, 2), (2, 2.4), (3, 3), (3, 3.2), (4, 4)]
    with pytest.warns(DataWarning, match="averaged.*6 times"):
        data = read(table(csv_of("t,x,u", [(t, *node) for t in (0, 1) for node in elements])))
    np.testing.assert_allclose(data.frame(1).values[:, 0], [0, 1.1, 2.2, 3.1, 4])


@pytest.mark.parametrize("hole", [0, 1])
def test_a_missed_axis_is_not_averaged_away(table, hole):
    rows = [(t, x, r, u + r / 100) for _, t, x, u in LONG for r in range(3)]
    path = table(csv_of("t,x,r,u", rows[hole:]))
    with pytest.raises(ValueError, match="`axes`='x,r'"):
        read(path)
    assert read(path, axes=["x", "r"]).fields == ("u",)


def test_longitudes_across_the_date_line(table):
    with pytest.warns(DataWarning, match="from 178 to 182"):
        data = read(table(csv_of("t,lon,u", [(0, x, x) for x in (178, 179, 180, -179, -178)])))
    points, values, volumes = data.frame(0)
    assert points.ravel().tolist() == [178, 179, 180, 181, 182]
    assert (values.ravel().tolist(), volumes.tolist()) == ([178, 179, 180, -179, -178], [1] * 5)


@pytest.mark.filterwarnings("ignore::lrnr_jax.DataWarning")
def test_real_paraview_series():
    data = read(sample("paraview_csv_series"))
    points, values, _ = data.frame(3)
    assert (data.times.tolist(), points.shape) == ([0.2, 0.21, 0.22, 0.23], (7219, 2))
    assert values[:, data.fields.index("p")].mean() == pytest.approx(1.588018, abs=1e-6)


def test_real_comsol_export():
    data = read(sample("comsol_burgers_text") / "burgers1d.dat")
    assert (len(data), data.times[-1], data.fields) == (11, 1, ("u",))
    assert data.frame(10).points.shape == (101, 1)
    assert abs(data.frame(10).values).mean() == pytest.approx(0.366914, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,x,u\n0,0,1\n\nt,x,u,v\n1,0,2,3\n", "values from line 2 on that are above the header"),
        (",t,x,u\n0.5,0,0,1\n0.7,0,1,2\n", "left out the first column"),
        (",t,x,u\ncalm,0,0,1\nstorm,0,1,2\n", "left out the first column"),
        ("t,x,u\n23:00,0,1\n00:00,0,2\n01:00,0,3\n", "t may pass midnight"),
    ],
)
def test_what_a_table_loses_is_named(table, text, words):
    assert words in noticed(table(text))[1]


def test_times_of_day_may_start_again_at_each_place(table):
    data = read(table("t,x,u\n01:00,0,1\n23:00,0,2\n01:00,1,3\n23:00,1,4\n"))
    assert data.times.tolist() == [3600, 82800]


@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_commented_header_that_returns_in_another_order_is_refused(tmp_path, delimiter):
    def joined(second_header):
        text = f"# t,x,u,v\n0,0,1,5\n0,1,2,6\n# {second_header}\n1,0,3,7\n1,1,4,8\n"
        (tmp_path / "joined.csv").write_text(text.replace(",", delimiter))
        return read(tmp_path / "joined.csv")

    assert joined("t,x,u,v").frame(1).values.tolist() == [[3, 7], [4, 8]]
    with pytest.raises(ValueError, match=r"line 4: the header is repeated .* another order"):
        joined("t,x,v,u")
