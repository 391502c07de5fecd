import ipaddress
import json
import re
import socket
import time
from pathlib import Path

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.runtime.archive import archive_exists, read_archive
from lrnr_jax.runtime.cluster import Place, find_place
from tests.training.waves import BRIEF, LONG, VALUES, T, X, finish, free_address, fronts, python

SRUN = {
    "SLURM_JOB_ID": "70123",
    "SLURM_STEP_NODELIST": "gpu[007-009,012],big1",
    "SLURM_STEP_NUM_NODES": "5",
    "SLURM_NTASKS": "5",
    "SLURM_PROCID": "3",
    "SLURM_LOCALID": "1",
}
# The last of four tasks on a node, and the same with two GPUs in view.
SHARED = {"SLURM_NTASKS": "20", "SLURM_LOCALID": "3"}
PAIRS = SHARED | {"CUDA_VISIBLE_DEVICES": "6,7"}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, Place("gpu007", 20123, 5, 3)),
        ({"SLURM_STEP_NODELIST": "a1,b[2-5]"}, Place("a1", 20123, 5, 3)),
        ({"SLURM_STEP_NODELIST": "r[1-2]n[03,07]-ib"}, Place("r1n03-ib", 20123, 5, 3)),
        ({"SLURM_NTASKS": "10"}, Place("gpu007", 20123, 10, 3, [1])),
        ({"SLURM_NTASKS": "10", "CUDA_VISIBLE_DEVICES": "0"}, Place("gpu007", 20123, 10, 3)),
        (SHARED | {"CUDA_VISIBLE_DEVICES": "4,5,6,7"}, Place("gpu007", 20123, 20, 3, [3])),
        (SHARED | {"CUDA_VISIBLE_DEVICES": "0,1"}, Place("gpu007", 20123, 20, 3, [1])),
        (PAIRS | {"SLURM_GPUS_PER_TASK": "2"}, Place("gpu007", 20123, 20, 3)),
        (PAIRS | {"SLURM_TRES_PER_TASK": "cpu=4,gres/gpu=2"}, Place("gpu007", 20123, 20, 3)),
        (PAIRS | {"SLURM_TRES_BIND": "gres/gpu:per_task:2"}, Place("gpu007", 20123, 20, 3)),
        (
            PAIRS | {"SLURM_GPUS_PER_TASK": "1", "SLURM_GPU_BIND": "none"},
            Place("gpu007", 20123, 20, 3, [1]),
        ),
        ({"SLURM_STEP_NUM_NODES": "1"}, Place("127.0.0.1", 20123, 5, 3, [1])),
        ({"SLURM_STEP_NUM_TASKS": "1", "SLURM_PROCID": "0"}, None),
    ],
)
def test_srun_is_enough(changes, expected):
    assert find_place(None, None, None, SRUN | changes) == expected


def test_steps_of_a_job_and_of_its_neighbours_have_ports_of_their_own():
    def port(job, step):
        numbers = {"SLURM_JOB_ID": str(job), "SLURM_STEP_ID": str(step)}
        return find_place(None, None, None, SRUN | numbers).port

    assert len({port(70123, step) for step in range(1000)}) == 1000
    assert len({port(job, step) for job in range(70100, 70150) for step in range(20)}) == 1000


@pytest.mark.parametrize(("piped", "expected"), [(False, None), (True, 5)], ids=["shell", "srun"])
def test_an_interactive_shell_is_alone_but_an_srun_inside_it_is_not(piped, expected, monkeypatch):
    monkeypatch.setattr(Path, "is_fifo", lambda path: piped)
    place = find_place(None, None, None, SRUN | {"SLURM_PROCID": "0", "SLURM_PTY_PORT": "4242"})
    assert (place and place.processes) == expected


def test_arguments_override_srun_and_a_batch_script_is_alone():
    assert find_place("localhost:9", 2, 1, SRUN) == Place("127.0.0.1", 9, 2, 1)
    assert find_place(None, 1, None, SRUN) is None
    assert find_place(None, None, None, {"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}) is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("127.0.0.1:9", 2, None), "`process_id` is missing"),
        ((None, 2, 0), "`coordinator` is missing"),
        (("127.0.0.1:9", 2, 2), "from 0 to 1"),
        (("127.0.0.1:9", 0, 0), "`processes` must"),
        (("127.0.0.1", 2, 0), "host:port"),
        (("127.0.0.1:70000", 2, 0), "host:port"),
    ],
)
def test_faulty_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        find_place(*arguments, {})


def test_a_silent_coordinator_and_a_taken_port():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(TimeoutError, match=f"{address} did not answer"):
            lrnr.join_cluster(address, 2, 1, timeout=0.3)
        held.listen()
        with pytest.raises(OSError, match="cannot listen"):
            lrnr.join_cluster(address, 2, 0)


@pytest.mark.slow
def test_the_command_says_when_nobody_joins(tmp_path):
    log = tmp_path / "log"
    flags = f"--coordinator {free_address()} --processes 2 --process-id 0 --join-seconds 1"
    command = f"-m lrnr_jax fit --example euler1d {flags} --out".split()
    assert finish(python(*command, tmp_path / "run", log=log)) == 1
    assert "lrnr: error: not all of the 2 processes joined" in log.read_text()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Two hosts. The second is killed once the long fit has a checkpoint."""
    pytest.importorskip("psutil")
    folder, address = tmp_path_factory.mktemp("cluster"), free_address()
    np.savez(folder / "fronts.npz", t=T, x=X, u=VALUES)
    command = "-m", "tests.runtime.cluster_host", folder, address
    hosts = [python(*command, i, log=folder / f"log{i}") for i in range(2)]
    try:
        deadline = time.monotonic() + 600
        while not archive_exists(folder / "checkpoint"):
            going = all(host.poll() is None for host in hosts) and time.monotonic() < deadline
            assert going, [(folder / f"log{i}").read_text() for i in range(2)]
            time.sleep(0.05)
        hosts[1].kill()
        code = finish(hosts[0], timeout=120)
    finally:
        for host in hosts:
            host.kill()
            host.wait()
    return folder, code, [json.loads((folder / f"facts{i}.json").read_text()) for i in range(2)]


@pytest.mark.slow
def test_each_host_reads_its_own_frames_on_loopback(run):
    for i, facts in enumerate(run[2]):
        # All hosts also read the last frame, to compare their data.
        assert facts["frames"] == sorted({*range(i, len(T), 2), len(T) - 1})
        assert facts["devices"] == 2
        for address in map(ipaddress.ip_address, facts["addresses"]):
            assert (getattr(address, "ipv4_mapped", None) or address).is_loopback


@pytest.mark.slow
def test_independent_fits_are_not_merged(run):
    for facts in run[2]:
        data, folder = facts["refusals"]
        assert re.search("differ in their data.*--processes 1", data)
        assert "differ in the folder that they write to" in folder


@pytest.mark.slow
def test_hosts_agree_on_a_model_as_good_as_that_of_one(run):
    folder, _, facts = run
    first = lrnr.load(folder / "model")
    assert facts[0]["losses"] == facts[1]["losses"]
    for host in facts:
        np.testing.assert_allclose(first.predict([0.3], [0.2, 0.7]), host["values"], rtol=1e-6)
    np.testing.assert_allclose(first.units.values.centre, VALUES.mean(axis=(0, 1)), atol=1e-12)
    np.testing.assert_allclose(first.units.values.scale, VALUES.std(axis=(0, 1)), rtol=1e-12)
    alone = lrnr.fit(fronts(), BRIEF).model
    assert (lrnr.errors(first, fronts()).l1 < 2 * lrnr.errors(alone, fronts()).l1).all()


@pytest.mark.slow
def test_the_survivor_stops_and_the_fit_resumes_on_one_device(run):
    folder, code, _ = run
    assert code != 0
    # JAX's heartbeat ends a process whose exchange hangs instead of failing.
    assert re.search(
        "lost contact with another host|another task died", (folder / "log0").read_text()
    )
    before = read_archive(folder / "checkpoint")[2]["history"]
    assert 0 < before[-1, 0] < LONG.steps
    data = lrnr.read(folder / "fronts.npz")
    result = lrnr.fit(data, LONG, validation=data, checkpoint=folder / "checkpoint", resume=True)
    assert (result.steps, result.config.devices) == (LONG.steps, 1)
    np.testing.assert_array_equal(result.history["seconds"][: len(before)], before[:, 1])
    assert result.errors.l1.max() < 0.1
