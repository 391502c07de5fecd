"""File systems, control groups and shells other than those of a Linux laptop."""

import errno
import os
import stat
import sys

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.common.atomic import replace_text
from lrnr_jax.common.machine import cgroup_limits
from lrnr_jax.common.notices import command_line
from lrnr_jax.run.folder import claimed


def failing(number):
    def fail(*_):
        raise OSError(number, "refused")

    return fail


@pytest.mark.parametrize("number", [524, errno.ENOLCK])
def test_a_run_goes_on_where_there_are_no_locks(number, tmp_path, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", failing(number))
    with (
        pytest.warns(UserWarning, match="has no locks"),
        claimed(tmp_path / "run", overwrite=False, resume=False),
    ):
        assert (tmp_path / "run").is_dir()


def test_a_folder_that_cannot_be_synced_is_written_but_a_bad_disk_fails(tmp_path, monkeypatch):
    def files_only(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            failing(errno.EINVAL)()

    monkeypatch.setattr(os, "fsync", files_only)
    with pytest.warns(UserWarning, match="does not support fsync"):
        replace_text(tmp_path / "a", "first")
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(OSError, match="could not be written"):
        replace_text(tmp_path / "a", "second")
    assert (tmp_path / "a").read_text() == "first"


@pytest.mark.parametrize(
    ("listed", "files"),
    [
        (
            "0::/slurm/job_7/step_0/task_0",
            {"slurm/job_7/memory.max": "4096", "slurm/job_7/step_0/task_0/memory.max": "max"},
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/",
            {"memory/slurm/job_7/memory.limit_in_bytes": "4096"},
        ),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "4096"}),
    ],
    ids=["slurm v2", "slurm v1", "container"],
)
def test_the_memory_limit_of_a_parent_group_counts(listed, files, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": listed}).items():
        replace_text(tmp_path / name, text + "\n")
    assert cgroup_limits(tmp_path) == [4096]


def test_commands_are_quoted_for_the_platforms_shell(monkeypatch):
    words = ["lrnr", "runs\\a", "my runs\\", "a&b"]
    monkeypatch.setattr(sys, "platform", "win32")
    assert command_line(words) == r'lrnr runs\a "my runs\\" "a&b"'
    monkeypatch.setattr(sys, "platform", "linux")
    assert command_line(words) == r"lrnr 'runs\a' 'my runs\' 'a&b'"


def test_an_existing_output_is_both_kinds_of_error(tmp_path):
    path = replace_text(tmp_path / "u.npz", "mine")
    with pytest.raises(FileExistsError) as caught:
        lrnr.write_grid(path, [0], [np.arange(2)], np.ones((1, 2, 1)), fields=["u"], axes=["x"])
    assert isinstance(caught.value, ValueError)
