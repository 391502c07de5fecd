import itertools
import os
import pickle
from pathlib import Path

import numpy as np
import pytest

from lrnr_jax.common.notices import DataWarning, notice
from lrnr_jax.formats import worker
from lrnr_jax.formats.source import DataError


def call(name, path, *args):
    return worker.call(f"tests.formats.test_worker:{name}", path, *args, kind="a test file")


def echo(path, value):
    print("noise")
    notice("left something out")
    return {"path": path, "value": value}


def crash(path):
    os.abort()


def loop(path):
    worker.SECONDS_ALLOWED = 0.01
    worker.limit_time(0)
    while True:
        pass


def be_impatient(path):
    worker.SECONDS_ALLOWED = 1


def unpickle(path):
    return pickle.loads(path.read_bytes())


def count(path):
    return next(worker.cached("count", None, lambda: itertools.count(1)))


def test_arrays_paths_and_notices_cross_the_pipe(tmp_path, capfd):
    arrays = [np.arange(6.0).reshape(2, 3).T, np.array(1j), np.empty((0, 2), ">i2")]
    arrays += [np.array(["é", "ab"]), np.arange(9)[::2], np.ones(10**6, bool)]
    with pytest.warns(DataWarning, match="left something out"):
        answer = call("echo", tmp_path, [*arrays, np.float32(0.5), float("nan")])
    assert answer["path"] == tmp_path
    for sent, received in zip(arrays, answer["value"], strict=False):
        np.testing.assert_array_equal(received, sent, strict=True)
    np.testing.assert_array_equal(answer["value"][-2:], [0.5, np.nan])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("fault", ["crash", "loop"])
def test_a_crash_or_a_loop_is_an_error_and_the_next_call_works(tmp_path, fault):
    with pytest.raises(worker.CrashError, match=f"{tmp_path}: cannot be read as a test file"):
        call(fault, tmp_path)
    assert [call("count", tmp_path), call("count", tmp_path)] == [1, 2]
    worker.release()
    assert call("count", tmp_path) == 1


def test_the_worker_loads_no_pickle(tmp_path):
    (path := tmp_path / "data").write_bytes(pickle.dumps(Path()))
    with pytest.raises(DataError, match="Python pickle"):
        call("unpickle", path)
