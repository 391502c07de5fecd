"""The benchmarks' cache notices a change in the code or the data, and nothing else."""

import numpy as np
import pytest

import lrnr_jax as lrnr
from benchmarks import cache


@pytest.fixture
def result_of(tmp_path, monkeypatch):
    """For some source code, the source that made the result which the cache gives."""
    monkeypatch.setenv("LRNR_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("LRNR_REUSE_STALE", raising=False)
    room = tmp_path / "room"
    (room / "inner").mkdir(parents=True)

    def result_of(source, settings=("a",)):
        (room / "inner" / "code.py").write_text(source)
        cache.code_digest.cache_clear()
        folder = cache.kept("x", settings, lambda to: (to / "made").write_text(source), (room,))
        return (folder / "made").read_text()

    return result_of


def test_new_code_makes_a_new_result(result_of):
    assert result_of("rate = 1") == "rate = 1"
    assert result_of("rate = 2") == "rate = 2"


def test_comments_and_docstrings_do_not_count(result_of):
    first = "def f():\n    return 1"
    assert result_of(first) == first
    assert result_of('"""About."""\n\n\ndef f():\n    """One."""\n    return 1  # Why.') == first


def test_a_stale_result_is_reused_only_when_asked_for_and_says_so(result_of, monkeypatch, capsys):
    result_of("rate = 1")
    monkeypatch.setenv("LRNR_REUSE_STALE", "1")
    assert result_of("rate = 2") == "rate = 1"
    assert "older code" in capsys.readouterr().err
    assert result_of("rate = 2", ["other settings"]) == "rate = 2"


def test_the_watched_code_includes_the_whole_of_training():
    assert all(path.exists() for path in cache.FIT_CODE)
    assert {"training", "core", "model", "prepare", "data"} <= {
        path.name for path in cache.FIT_CODE
    }


def test_other_data_has_another_digest():
    values = np.zeros((2, 3))
    digests = [
        cache.data_digest(lrnr.Snapshots.from_grid(times, [[0, 1, 2]], values + offset))
        for times, offset in [([0, 1], 0), ([0, 1], 0), ([0, 2], 0), ([0, 1], 1)]
    ]
    assert digests[0] == digests[1]
    assert len(set(digests)) == 3
