import ctypes
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.common.affine import Affine
from lrnr_jax.exporting import entry
from lrnr_jax.geometry.cloud import Cloud
from lrnr_jax.model.flow import Flow
from lrnr_jax.model.model import predict_frame
from lrnr_jax.model.terms import Correction, MeshTerms
from tests.exporting.compiled import STRICT_C, by_c, by_jax, by_onnx, library, pointer, run
from tests.reduction.samples import periodic_model, random_model, units, with_terms

FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMATS = pytest.mark.parametrize("exported", [by_c, by_onnx])
RNG = np.random.default_rng(0)
TIMES, POINTS = RNG.uniform(0, 2, 9), RNG.uniform(0, 1, (30, 2))
PARAMETERS = RNG.uniform(1, 3, (9, 2))
AWKWARD = ["a */ b /* ??/", 'q"\\\n#error é\0', "x" * 200 + "\\"]


def every_activation():
    network = lrnr.init(
        0,
        widths=[2, 9, 12, 10, 2],
        ranks=[(3, 4), (5, 0), (4, 3), (3, 2)],
        activations=["sine", "gelu", "relu"],
        inputs=3,
        hyper_widths=[],
        head="relu",
        space_scale=1.0,
    )
    return lrnr.Model(network, units(dimension=2, parameters=("a", "b")))


def family_on(kind):
    model = random_model(dimension=2, parameters=("a",))
    return with_terms(model, kind, pins=True, depth=1.0)


# Each case is a model, the points to give at each call, and gauges to fix it at.
CASES = {
    "released FastLRNR": lambda: (lrnr.load(FIXTURES / "fastlrnr"), None, None),
    "trained FastLRNR": lambda: (lrnr.load(FIXTURES / "fastlrnr_trained"), None, None),
    "released model": lambda: (lrnr.load(FIXTURES / "model"), POINTS[:, :1].copy(), None),
    "activations": lambda: (every_activation(), POINTS, None),
    "periodic with a floor": lambda: (periodic_model(), POINTS * [3, 1] - [1, 0], None),
    "corrected at gauges": lambda: (family_on("grid"), None, POINTS[:3]),
    "corrected on AMR": lambda: (family_on("amr"), POINTS, None),
    "corrected on a cloud": lambda: (family_on("scattered"), POINTS, None),
}


@cache
def case(name):
    model, points, gauges = CASES[name]()
    parameters = PARAMETERS[:, : len(model.parameter_names)].copy()
    truth = by_jax(model, TIMES, parameters, points if gauges is None else gauges)
    return model, parameters, points, {} if gauges is None else {"gauges": gauges}, truth


@pytest.mark.filterwarnings("ignore:.*outside the data's domain")
@FORMATS
@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives_match_jax(name, exported, tmp_path):
    model, parameters, points, options, truth = case(name)
    results = exported(model, tmp_path, TIMES, parameters, points, **options)
    for ours, theirs in zip(results, truth, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * abs(theirs).max(initial=0))


@FORMATS
@pytest.mark.parametrize("kind", ["amr", "scattered", "periodic"])
def test_a_small_wave_on_deep_water_in_epoch_seconds(kind, exported, tmp_path):
    model = random_model(dimension=2, scale=(0.05, 0.5), start=1.7e9)
    model = with_terms(model, "grid" if kind == "periodic" else kind)
    mesh = model.terms.mesh
    if kind == "periodic":
        mesh = replace(mesh, periods=(float(np.ptp(mesh.box()[:, 0])), 0.0))
        model = replace(model, terms=replace(model.terms, mesh=mesh))
    # Nodes, points between them, and points beyond the domain.
    points = np.vstack([model.units.points.from_scaled(mesh.cells()[0][::7]), 1.2 * POINTS - 0.1])
    times = 1.7e9 + np.array([0.0, 0.77, 2.0])
    values, _, _ = exported(model, tmp_path, times, np.zeros((3, 0)), points)
    truth = np.stack([predict_frame(model, t, points) for t in times])
    np.testing.assert_allclose(values[:, :-30], truth[:, :-30], atol=2e-5, rtol=0)
    # Between nodes the model's own weights are rounded, and the bed changes by 100 m.
    np.testing.assert_allclose(values[:, -30:], truth[:, -30:], atol=2e-3, rtol=0)


@pytest.mark.parametrize("kind", ["amr", "scattered", "cloud"])
def test_onnx_and_c_carry_a_flow_alike_on_every_kind_of_mesh(kind, tmp_path):
    model = with_terms(random_model(dimension=2), "scattered" if kind == "cloud" else kind)
    mesh = model.terms.mesh
    if kind == "cloud":
        mesh = replace(mesh, cloud=Cloud(mesh.cloud.points, np.ones(2)), cubic=False)
    x, times = mesh.cells()[0], np.linspace(-1, 1, 5, dtype=np.float32)
    frames = np.sin(2 * x[:, :1] + x[:, 1:] - times).T[..., None]
    guide = np.broadcast_to(np.float32([0.1, 0.05, 0.8]), (4, 2, 2, 3))
    flow = Flow(times, frames, guide, np.float32([[-1, -1], [1, 1]]), (1,))
    correction = Correction(np.float32([1, 0.5]), (flow,))
    model = replace(model, terms=MeshTerms(mesh, 2, None, correction))
    given = model, tmp_path, TIMES[:3], np.zeros((3, 0)), 0.3 + 0.4 * POINTS[:5]
    (values, slopes, _), (c_values, c_slopes, _) = by_onnx(*given), by_c(*given)
    np.testing.assert_allclose(values, c_values, atol=1e-5)
    np.testing.assert_allclose(slopes, c_slopes, atol=1e-3)


@pytest.mark.parametrize("stem", ["gauges", "values", "2 tides-é"])
def test_fortran_calls_the_c_and_names_stay_text(stem, tmp_path):
    fast = lrnr.load(FIXTURES / "fastlrnr")
    values = Affine(tuple(AWKWARD[:2]), fast.units.values.centre, fast.units.values.scale)
    scope = replace(fast.scope, labels=tuple(AWKWARD[1:]))
    fast = replace(fast, units=replace(fast.units, values=values), scope=scope)
    module, source, header = lrnr.export(fast, tmp_path / f"{stem}.f90")
    name = {"2 tides-é": "lrnr_2_tides__"}.get(stem, stem)
    (tmp_path / "main.f90").write_text(f"""\
program main
  use {name}
  real(kind(1d0)), dimension({name}_field_count, {name}_gauge_count) :: u, v, rate, slope
  call {name}_predict(0.7d0, [2.5d0], u)
  call {name}_derivatives(0.7d0, [2.5d0], v, rate, slope)
  print *, u, rate, slope
end program
""")
    run("gcc", *STRICT_C, "-c", source, "-include", header, "-o", "c.o", folder=tmp_path)
    run("gfortran", "-std=f2003", "-Wall", "-Werror", module, "main.f90", "c.o", folder=tmp_path)
    printed = np.array(run(str(tmp_path / "a.out"), folder=tmp_path).split(), float)
    truth = by_jax(fast, np.array([0.7]), np.array([[2.5]]))
    np.testing.assert_allclose(printed, np.concatenate([a.ravel() for a in truth]), atol=1e-4)
    fields = (ctypes.c_char_p * 3).in_dll(library(source), f"{name}_field_names")
    assert list(fields) == [AWKWARD[0].encode(), AWKWARD[1][:-1].encode(), None]


def test_onnx_keeps_the_names_of_gauges(tmp_path):
    onnx = pytest.importorskip("onnx")
    gauges = lrnr.Gauges(np.array([[0.3], [0.7]]), tuple(AWKWARD[:2]))
    (path,) = lrnr.export(random_model(), tmp_path / "m.onnx", gauges=gauges)
    names = {entry.key: json.loads(entry.value) for entry in onnx.load(path).metadata_props}
    assert names["gauges"] == AWKWARD[:2] and names["fields"] == ["p", "u"]


def test_c_holds_no_state_and_threads_agree(tmp_path):
    source, _ = lrnr.export(family_on("amr"), tmp_path / "wave.c")
    run("gcc", *STRICT_C, "-O2", "-c", "-fno-pie", "-fno-stack-protector", source, folder=tmp_path)
    symbols = [line.split()[-2:] for line in run("nm", "wave.o", folder=tmp_path).splitlines()]
    assert not [name for kind, name in symbols if kind in "bBdDcC"]
    used = {name for kind, name in symbols if kind == "U"}
    assert used <= {"memcpy", "memset", "memmove", "fmin", "fmax", "rint"}
    code = library(source)

    def predict(time):
        values = np.empty((len(POINTS), 2))
        given = pointer(PARAMETERS), len(POINTS), pointer(POINTS)
        code.wave_predict(ctypes.c_double(time), *given, pointer(values))
        return values

    times = np.linspace(0, 2, 40)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(predict, times)), list(map(predict, times)))


def test_nothing_is_replaced_unless_asked(tmp_path):
    fast = lrnr.load(FIXTURES / "fastlrnr")
    lrnr.export(fast, tmp_path / "a.c")
    assert [path.name for path in lrnr.export(fast, tmp_path / "a.f90")] == ["a.f90", "a.c", "a.h"]
    (tmp_path / "b.h").write_text("mine")
    with pytest.raises(FileExistsError, match=r"b\.h exists"):
        lrnr.export(fast, tmp_path / "b.c")
    assert not (tmp_path / "b.c").exists() and (tmp_path / "b.h").read_text() == "mine"
    lrnr.export(fast, tmp_path / "b.c", overwrite=True)
    assert "b_predict" in (tmp_path / "b.h").read_text()


def test_faulty_arguments_are_named(tmp_path, monkeypatch):
    fast = lrnr.load(FIXTURES / "fastlrnr")
    for model, name, options, word in [
        ("run", "a.c", {}, "export takes"),
        (fast, "a.py", {}, "must end in"),
        (fast, "a.c", {"gauges": [0.5]}, "has its own"),
        (random_model(), "a.c", {"gauges": []}, "is empty"),
    ]:
        with pytest.raises(ValueError, match=word):
            lrnr.export(model, tmp_path / name, **options)
    monkeypatch.setitem(entry._MOST_NUMBERS, ".c", 100)
    with pytest.raises(ValueError, match="limit is 100; fix the points"):
        lrnr.export(random_model(), tmp_path / "a.c")
    assert not list(tmp_path.iterdir())
