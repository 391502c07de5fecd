import os
import shutil
import signal
from pathlib import Path

import jax
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.runtime import archive
from lrnr_jax.training.config import read_settings
from lrnr_jax.training.loop import Progress
from tests.waves import TIMES, X, exact, small, wave

CONFIG = small(steps=210)


def signal_at(monkeypatch, number, at):
    def show(self, done, step, loss):
        if step == at:
            os.kill(os.getpid(), number)

    monkeypatch.setattr(Progress, "show", show)


def same(a, b):
    return jax.tree.all(jax.tree.map(np.array_equal, a.model, b.model))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_the_resumed_fit_is_bit_for_bit_the_same(tmp_path, monkeypatch, number):
    handler, where = signal.getsignal(number), {"checkpoint": tmp_path / "c", "resume": True}
    signal_at(monkeypatch, number, 60)
    with pytest.raises(KeyboardInterrupt, match=r"at step (60|80)"):
        lrnr.fit(wave()[::2], CONFIG, **where)
    assert signal.getsignal(number) == handler
    resumed = lrnr.fit(wave()[::2], CONFIG, **where)
    monkeypatch.undo()
    whole = lrnr.fit(wave()[::2], CONFIG)
    assert same(resumed, whole)
    np.testing.assert_array_equal(resumed.history["loss"], whole.history["loss"])


def test_resuming_something_else_is_refused(tmp_path):
    where = {"checkpoint": tmp_path / "c", "resume": True}
    lrnr.fit(wave()[::2], CONFIG, **where)
    for data, config, message in [
        (wave()[::2], small(steps=210, seed=3), "seed was 0 and is now 3"),
        (wave(), CONFIG, "number of frames was 11 and is now 21"),
        (wave(values=exact(TIMES, X) + 1e-9)[::2], CONFIG, "values differ"),
    ]:
        with pytest.raises(ValueError, match=message):
            lrnr.fit(data, config, **where)
    with pytest.raises(FileExistsError, match="resume=True"):
        lrnr.fit(wave()[::2], CONFIG, checkpoint=tmp_path / "c")


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    write_text, writes = Path.write_text, []

    def until_full(path, *args, **options):
        if path.name == archive.DESCRIPTION:
            writes.append(path)
            if len(writes) == 3:
                raise OSError(28, "No space left on device")
        return write_text(path, *args, **options)

    monkeypatch.setattr(Path, "write_text", until_full)
    with pytest.raises(OSError, match="No space"):
        lrnr.fit(wave()[::2], CONFIG, checkpoint=tmp_path / "c", checkpoint_seconds=0)
    assert [p.name for p in tmp_path.iterdir()] == ["c"]
    assert archive.read_archive(tmp_path / "c")[2]["state-step"] == 40


def test_a_kill_between_the_two_renames_loses_nothing(tmp_path):
    archive.write_archive(tmp_path / "c", "checkpoint", {}, {"a": np.arange(3)})
    (tmp_path / "c").rename(tmp_path / ".c.old")
    assert archive.read_archive(tmp_path / "c")[2]["a"].tolist() == [0, 1, 2]
    archive.write_archive(tmp_path / "c", "checkpoint", {}, {"a": np.arange(2)}, overwrite=True)
    assert [p.name for p in tmp_path.iterdir()] == ["c"]


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    """The fixture is this fit, stopped at step 60. Every later release must finish it."""
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "run", tmp_path / "run")
    config = lrnr.Config(**read_settings(tmp_path / "run" / "config.toml"))
    stored = archive.read_archive(tmp_path / "run" / "checkpoint")[2]["history"]
    data = lrnr.Snapshots.from_grid(range(4), [range(8)], np.arange(32).reshape(4, 8) % 9)
    result = lrnr.fit(data, config, checkpoint=tmp_path / "run" / "checkpoint", resume=True)
    np.testing.assert_array_equal(result.history["loss"][:3], stored[:, 3])
    assert (stored[-1, 0], result.steps) == (60, 200)
    assert result.history["loss"][-1] < stored[-1, 3]


def test_open_settings_take_the_checkpoints_values_whatever_the_defaults_are(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "run", tmp_path / "run")
    data = lrnr.Snapshots.from_grid(range(4), [range(8)], np.arange(32).reshape(4, 8) % 9)
    config = lrnr.Config(hyper_depth=1, switch_threshold=5e-4)
    result = lrnr.fit(data, config, checkpoint=tmp_path / "run" / "checkpoint", resume=True)
    assert (result.steps, result.config.width, result.config.learning_rate) == (200, 4, 0.007)
    assert result.config.seconds is None


def test_a_checkpoint_of_format_2_resumes(tmp_path):
    """The fixture is a fit with `tol` and damping, stopped at step 80 of its first round."""
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "checkpoint2", tmp_path / "c")
    data = lrnr.Snapshots.from_grid(range(4), [range(8)], np.arange(32).reshape(4, 8) % 9)
    with pytest.warns(RuntimeWarning, match="did not reach tol=1e-06"):
        result = lrnr.fit(data, lrnr.Config(hyper_depth=1), checkpoint=tmp_path / "c", resume=True)
    assert (result.steps, result.config.damping) == (200, 0.5)
    assert result.history["loss"][-1] < result.history["loss"][3]
