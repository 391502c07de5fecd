"""Each of these fails when JAX drops something that it never promised."""

import inspect
from pathlib import Path

import jax
import pytest
from jax._src import distributed, xla_bridge
from jaxlib import _jax

from lrnr_jax.runtime import jax_internals

SOURCE = Path(jax_internals.__file__).parents[1]
TASKS = Path("/proc/self/task")


def test_a_client_of_our_own_can_be_made():
    device = jax_internals.one_thread_device()
    assert device.platform == "cpu"
    assert device.client is not jax.devices("cpu")[0].client


@pytest.mark.skipif(not TASKS.is_dir(), reason="counts threads in /proc")
def test_that_client_has_one_thread_for_its_products():
    def pool():
        return {task.name for task in TASKS.iterdir() if "XLAEigen" in (task / "comm").read_text()}

    jax.devices()
    before = pool()
    device = jax_internals.one_thread_device.__wrapped__()
    jax.device_put(1.0, device).block_until_ready()
    assert len(pool() - before) == 1


def test_without_that_call_only_speed_is_lost(monkeypatch):
    monkeypatch.delattr("jaxlib.xla_client.make_cpu_client")
    assert jax_internals.one_thread_device.__wrapped__() is None


def test_the_preemption_service_can_be_turned_off():
    before = jax.config.jax_enable_preemption_service
    jax_internals.leave_sigterm_alone()
    assert jax.config.jax_enable_preemption_service is False
    jax.config.update("jax_enable_preemption_service", before)


def test_gloo_can_be_given_a_host():
    """`test_cluster.py` makes the real calls, and looks at the sockets."""
    assert "hostname" in _jax.make_gloo_tcp_collectives.__doc__
    assert hasattr(distributed.global_state, "client")
    assert "collectives" in inspect.signature(xla_bridge.make_cpu_client).parameters
    assert "fail_quietly" in inspect.signature(xla_bridge.register_backend_factory).parameters


def test_without_that_a_cluster_is_refused_rather_than_opened_to_the_network(monkeypatch):
    monkeypatch.delattr(_jax, "make_gloo_tcp_collectives")
    with pytest.raises(ImportError, match="keep a cluster on loopback"):
        jax_internals.bind_cpu_collectives("127.0.0.1")


@pytest.mark.parametrize(
    ("text", "allowed"),
    [
        ("jax._src", {"jax_internals.py"}),
        ("from jaxlib", {"jax_internals.py"}),
        ("ray._private", {"tuning.py"}),
        ("unittest", set()),
    ],
)
def test_such_calls_are_nowhere_else(text, allowed):
    assert {p.name for p in SOURCE.rglob("*.py") if text in p.read_text("utf-8")} == allowed
