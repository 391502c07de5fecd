"""Readers that users add."""

import json

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.formats.recognise import added_readers
from tests.formats.wavefiles import LINE, T, X, assert_wave, xr


@pytest.fixture(autouse=True)
def forget_added_readers():
    added_readers.cache_clear()
    yield
    added_readers.cache_clear()


@pytest.fixture
def path(tmp_path):
    file = tmp_path / "run.wave"
    file.write_text(json.dumps({"t": T.tolist(), "x": X.tolist(), "u": LINE.tolist()}))
    return file


def bare(path):
    return json.loads(path.read_text())


def labelled(path):
    arrays = bare(path)
    return {"t": ("t", arrays["t"]), "x": ("x", arrays["x"]), "u": (("t", "x"), arrays["u"], {})}


@pytest.mark.parametrize("reader", [bare, labelled, lambda path: xr.Dataset(labelled(path))])
def test_a_reader_only_yields_arrays(path, reader):
    lrnr.register_reader("wave", reader)
    assert_wave(lrnr.read(path))
    assert_wave(lrnr.read(path.parent, fields="u"))


def test_its_files_may_be_steps(tmp_path):
    lrnr.register_reader(".wave", bare)
    for t, u in zip(T, LINE, strict=True):
        (tmp_path / f"t{t}.wave").write_text(json.dumps({"x": X.tolist(), "u": u.tolist()}))
    assert_wave(lrnr.read(tmp_path))


def test_an_installed_package_adds_its_reader(path, tmp_path_factory, monkeypatch):
    site = tmp_path_factory.mktemp("site")
    (site / "wave_files.py").write_text("import json\nload = lambda p: json.loads(p.read_text())")
    (info := site / "wave_files-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: wave-files\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[lrnr_jax.readers]\nwave = wave_files:load\n")
    monkeypatch.syspath_prepend(site)
    assert_wave(lrnr.read(path))


@pytest.mark.parametrize(
    ("reader", "message"),
    [
        (lambda path: 1 / 0, "division by zero"),
        (lambda path: LINE, "dictionary of arrays"),
        (lambda path: {"t": ("t", T), "u": np.ones((3, 5))}, "name every dimension"),
    ],
)
def test_a_faulty_reader_is_named(path, reader, message):
    lrnr.register_reader(".wave", reader)
    with pytest.raises(ValueError, match=rf"run\.wave.*\.wave file.*{message}"):
        lrnr.read(path)
