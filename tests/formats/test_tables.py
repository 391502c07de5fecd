import numpy as np
import pytest

from lrnr_jax.common.notices import DataWarning
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.formats.read import read
from lrnr_jax.formats.tables.table import read_table
from lrnr_jax.formats.tables.text import decode_text
from tests.formats.clawfiles import assert_same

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
        ("t,x,u\n0,0,1\n0,0,2\n", "different values.*`axes`"),
        ("t,x,u\n#DIV/0!,0,1\n0,1,2\n", "line 2, column 't'"),
        ("t,x,u,u\n0,0,1,2\n", "two columns"),
        ("step,x,u\n0,0,1\n", "step, x, u.*`time`"),
        ("t,time,x,u\n0,0,0,1\n", "any of t, time"),
    ],
)
def test_faults_are_located(table, text, message):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        read(table(text))
