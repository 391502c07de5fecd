import numpy as np
import pytest

from lrnr_jax.common.notices import DataWarning
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.formats.gauges import Gauges, read_gauges, read_places, read_readings
from tests.formats.clawfiles import sample

NAN = np.nan


@pytest.fixture
def file(tmp_path):
    def write(text, name="gauges.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n0.5,2\n0.25,1\n",
        "Harbour gauges\n\nname;Y (m);X (m)\nA;2;0,5\nB;1;0,25\n",
        "lat,lon\n2,0.5\n1,0.25",
        "0.5,2\n0.25,1\n",
        "0.5, 2\n0.25, 1\n",
        "# two gauges in the bay\n0.5 2\n0.25 1\n",
    ],
)
def test_locations(file, text):
    gauges = read_gauges(file(text, encoding="utf-16"), axes=["x", "y"])
    assert gauges.points.tolist() == [[0.5, 2], [0.25, 1]]


@pytest.mark.parametrize("text", ["x\n0.5\n2\n", "Gauges\nx (m)\n0,5\n2\n", "0.5\n2\n"])
def test_locations_in_1d(file, text):
    assert read_gauges(file(text)).points.tolist() == [[0.5], [2]]
    with pytest.raises(ValueError, match="1 coordinates"):
        read_gauges(file(text), axes=["x", "y"])


def test_readings_by_position(file):
    path = file("t,x,p,u\n1,0.7,3,\n0,0.2,1,2\n1,0.2,NA,4\n")
    times, points, readings, fields, _ = read_readings(path)
    assert (times.tolist(), points.tolist(), fields) == ([0, 1], [[0.2], [0.7]], ("p", "u"))
    np.testing.assert_array_equal(readings, [[[1, 2], [NAN, NAN]], [[NAN, 4], [3, NAN]]])
    with pytest.warns(DataWarning, match="left out u"):
        known = read_readings(path, gauges=np.float32([[0.7], [0.5], [0.2]]), fields=["rho", "p"])
    np.testing.assert_array_equal(known.readings[..., 1], [[NAN, NAN, 1], [3, NAN, NAN]])
    assert np.isnan(known.readings[..., 0]).all()
    with pytest.raises(ValueError, match="no gauge"):
        read_readings(path, gauges=np.array([[0.7]]))


def test_readings_by_label(file):
    gauges = read_gauges(file("gauge,x\nPier,0.7\n02,0.2\n"))
    path = file("time,gauge,p\n0,2,1\n0,pier,5\n", "readings.csv")
    assert read_readings(path, gauges=gauges).readings.tolist() == [[[5], [1]]]
    with pytest.raises(ValueError, match="do not say where"):
        read_readings(path)
    with pytest.raises(ValueError, match="line 2: there is no gauge '9'"):
        read_readings(file("t,gauge,p\n0,9,1\n"), gauges=gauges)
    with pytest.raises(ValueError, match="different readings"):
        read_readings(file("t,gauge,p\n0,2,1\n0,2,3\n"), gauges=gauges)


def test_clawpack_gauge_files(file, tmp_path):
    head = "# gauge_id= {} location=( 0.5E+00 {} ) num_var=  2\n# level, time, q[  1  3], aux[]\n"
    text = file(head.format(1, 1) + " 01 0.0 1 2\n 02 0.1D+01 3 4\n 02 1.0 5 6\n", "gauge00001.txt")
    file(head.format(12, 2) + "# file format binary64, time series in .bin\n", "gauge00012.txt")
    np.array([1, 1.0, 7, 8]).tofile(tmp_path / "gauge00012.bin")
    times, points, readings, fields, labels = read_readings(tmp_path)
    assert (times.tolist(), fields, labels) == ([0, 1], ("q0", "q2"), ("1", "12"))
    assert points.tolist() == read_gauges(tmp_path).points.tolist() == [[0.5, 1], [0.5, 2]]
    np.testing.assert_array_equal(readings, [[[1, 2], [NAN, NAN]], [[5, 6], [7, 8]]])
    text.write_text(text.read_text()[:-3])
    with pytest.raises(ValueError, match=r"gauge00001\.txt has an incomplete line"):
        read_readings(text)


def test_real_geoclaw_gauge():
    path = sample("geoclaw_isaac_binary64") / "gauge00001.txt"
    times, points, readings, fields, _ = read_readings(path)
    assert (points.tolist(), fields) == ([[-90, 25]], ("h", "hu", "hv", "eta"))
    np.testing.assert_array_equal([times[-1], *readings[-1, 0]], np.loadtxt(path)[-1, 1:])


def test_multilayer_gauge(file, tmp_path):
    head = "# gauge_id= 1 location=( 0.25 0.5 ) num_var= 8\n"
    head += " # level, time, q[ 1 2 6], eta[ 1 2], aux[]\n"
    found = read_readings(file(head + " 01 0.0 1 2 3 4 5\n 01 0.1 6 7 8 9 10\n", "gauge00001.txt"))
    assert found.fields == ("h_1", "hu_1", "hv_2", "eta_1", "eta_2")
    assert found.points.tolist() == [[0.25, 0.5]]
    assert found.readings[:, 0].tolist() == [[1, 2, 3, 4, 5], [6, 7, 8, 9, 10]]
    # The frames of such a run have the fields q0 to q7.
    like_frames = read_readings(tmp_path, fields=[f"q{i}" for i in range(8)]).readings[0, 0]
    np.testing.assert_array_equal(like_frames, [1, 2, NAN, NAN, NAN, 3, 4, 5])


def test_pyclaw_gauges_have_their_place_in_their_name(file, tmp_path):
    (tmp_path / "_gauges").mkdir()
    file("0.0 1.0 2.0\n0.5 3.0 4.0\n", "_gauges/gauge0.25_-1e-05.txt")
    file("0.0 5.0 6.0\n0.5 7.0 8.0\n", "_gauges/gauge-2_3.txt")
    found = read_readings(tmp_path)
    assert (found.points.tolist(), found.fields) == ([[-2, 3], [0.25, -1e-5]], ("q0", "q1"))
    assert found.readings[1].tolist() == [[7, 8], [3, 4]]
    assert read_gauges(file("0.5 2\n", "gauge1.txt")).points.tolist() == [[0.5, 2]]


def test_a_table_with_times_is_a_track(file):
    path = file("t,lon,lat\n3600,-89,26\n0,-90,25\n")
    track = read_places(path, axes=["x", "y"])
    assert (track.times.tolist(), track.points.tolist()) == ([3600, 0], [[-89, 26], [-90, 25]])
    assert track.names is None
    with pytest.warns(DataWarning, match="left out the times in t"):
        read_gauges(path)
    assert read_places(file("hour,x\n1,5\n"), time="hour").times.tolist() == [1]
    assert read_places(file("name,x\nPier,5\n")).names == ("Pier",)


def test_a_temperature_is_not_the_time_of_gauges(file):
    with pytest.warns(DataWarning, match="T is not taken for a time"):
        assert isinstance(read_places(file("x,T\n0,280\n1,290\n")), Gauges)
    found = read_readings(file("step,x,T\n0,1,280\n1,1,275\n2,1,290\n"))
    assert (found.times.tolist(), found.fields) == ([0, 1, 2], ("T",))
    rising = file("step,x,T\n0,1,280\n1,1,285\n")
    assert read_readings(rising, fields=["T"]).times.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("calendar", "date", "days"),
    [("", "1 Mar 2000 12:00", 60.5), ("noleap", "2000-03-01", 59), ("360_day", "30.2.2000", 59)],
)
def test_dates_become_the_models_own_times(file, calendar, date, days):
    metadata = Metadata(time_units="days since 2000-01-01", calendar=calendar)
    path = file(f"date,x,u\n{date},0.5,1\n")
    assert read_readings(path, metadata=metadata).times.tolist() == [days]
    assert read_places(path, metadata=metadata).times.tolist() == [days]


def test_times_in_other_units_than_the_models(file):
    days = Metadata(time_units="days since 2000-01-01", calendar="noleap")
    path = file("t (hours since 2000-01-02),x,u\n12,0,1\n")
    assert read_readings(path, metadata=days).times.tolist() == [1.5]
    with pytest.raises(ValueError, match=r"line 2.*noleap calendar"):
        read_readings(file("t,x,u\n2000-02-29,0,1\n"), metadata=days)
    with pytest.warns(DataWarning, match="in minutes, but the model's times are in days"):
        read_readings(file("t (min),x,u\n12,0,1\n"), metadata=days)
    with pytest.warns(DataWarning, match="seconds since 1970"):
        assert read_readings(file("t,x,u\n1970-01-02,0,1\n"), metadata=Metadata()).times == 86400


def test_a_spreadsheets_serial_dates(file):
    unix = Metadata(time_units="seconds since 1970-01-01")
    hours = Metadata(time_units="hours since 2024-01-01")
    for name, metadata, time in (
        ("t", unix, 1704110400),
        ("date", hours, 12),
        ("t", hours, 45292.5),
    ):
        with pytest.warns(DataWarning, match="45292.5 is 2024-01-01T12:00"):
            found = read_readings(file(f"{name},x,u\n45292.5,0,1\n"), metadata=metadata)
        assert found.times.tolist() == [time]
    assert read_readings(file("t (s),x,u\n45292.5,0,1\n"), metadata=unix).times == 45292.5


@pytest.mark.parametrize("reader", [read_places, read_readings])
def test_units_that_are_not_the_models_get_a_notice(file, reader):
    path = file("t,X (km),h (m)\n0,0,1\n1,0,2\n")
    with pytest.warns(DataWarning, match="X is in km, but in m in the model") as notices:
        reader(path, metadata=Metadata((("x", "m"), ("h", "m"))))
    assert len(notices) == 1


@pytest.mark.parametrize("header", ["p,P", "P,p"])
def test_a_column_does_not_overwrite_one_that_differs_in_case(file, header):
    with pytest.warns(DataWarning, match="left out P"):
        seen = read_readings(file(f"t,x,{header}\n0,0,1,2\n"), fields=["p"])
    assert seen.readings.item() == 1 + header.split(",").index("p")
