"""Exported files, called as a user would call them. Each gives the values and both derivatives."""

import ctypes
import shutil
import subprocess

import jax
import numpy as np
import pytest

import lrnr_jax as lrnr

STRICT_C = ["-std=c99", "-Wall", "-Wextra", "-Wmissing-prototypes", "-pedantic", "-Werror"]


def run(*command, folder):
    if not shutil.which(command[0]):
        pytest.skip(f"needs {command[0]}")
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def library(source, level="-O0"):
    output = source.with_suffix(".so")
    flags = [*STRICT_C, level, "-shared", "-fPIC"]
    run("gcc", *flags, source, "-o", output, "-lm", folder=source.parent)
    return ctypes.CDLL(str(output))


def pointer(array):
    return array.ctypes.data_as(ctypes.c_void_p)


def by_c(model, folder, times, parameters, points=None, **options):
    code = library(lrnr.export(model, folder / "wave.c", **options)[0])
    gauges = options.get("gauges", getattr(model, "gauges", None))
    shape = (len(times), len(gauges if points is None else points), len(model.fields))
    values, alone, by_time = (np.full(shape, np.nan) for _ in range(3))
    by_parameters = np.full((*shape, parameters.shape[1]), np.nan)
    where = [] if points is None else [len(points), pointer(points)]
    for i, time in enumerate(times):
        given = [ctypes.c_double(time), pointer(parameters[i]), *where]
        code.wave_predict(*given, pointer(alone[i]))
        code.wave_derivatives(*given, *(pointer(a[i]) for a in (values, by_time, by_parameters)))
    np.testing.assert_array_equal(alone, values)
    return values, by_time, by_parameters


def by_onnx(model, folder, times, parameters, points=None, **options):
    runtime = pytest.importorskip("onnxruntime")
    path = str(lrnr.export(model, folder / "wave.onnx", **options)[0])
    pytest.importorskip("onnx").checker.check_model(path, full_check=True)
    settings = runtime.SessionOptions()
    settings.intra_op_num_threads = 1
    session = runtime.InferenceSession(path, settings, providers=["CPUExecutionProvider"])
    given = {"time": times, "parameters": parameters, "points": points}
    values, by_time, *rest = session.run(
        None, {i.name: given[i.name] for i in session.get_inputs()}
    )
    return values, by_time, rest[0] if rest else np.zeros((*values.shape, 0))


def by_jax(model, times, parameters, points=None):
    def shifted(shift):
        mu = parameters + shift[None, 1:] if parameters.size else None
        values = model.predict(times + shift[0], points, parameters=mu)
        return values, values

    times, parameters = np.float32(times), np.float32(parameters)
    zero = np.zeros(1 + parameters.shape[1], np.float32)
    slopes, values = jax.jit(jax.jacfwd(shifted, has_aux=True))(zero)
    return np.asarray(values), np.asarray(slopes[..., 0]), np.asarray(slopes[..., 1:])
