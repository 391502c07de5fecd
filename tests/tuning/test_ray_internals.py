"""Each of these fails when Ray drops something that it never promised. None starts Ray."""

import inspect

import pytest

from lrnr_jax.tuning import on_loopback, ray_session, without_api_server

pytestmark = pytest.mark.filterwarnings("ignore")
ray = pytest.importorskip("ray")


def test_the_api_server_starts_through_the_method_that_is_replaced():
    node = ray._private.node.Node
    original = node.start_api_server
    assert "self.start_api_server(" in inspect.getsource(node.start_head_processes)
    with without_api_server():
        assert node.start_api_server is not original
    assert node.start_api_server is original


def test_the_switch_for_loopback_is_still_read():
    constants = ray._private.ray_constants
    assert "ENABLE_RAY_CLUSTER" in inspect.getsource(ray._private.services.get_node_ip_address)
    before = constants.ENABLE_RAY_CLUSTER
    with on_loopback():
        assert constants.ENABLE_RAY_CLUSTER is False
    assert constants.ENABLE_RAY_CLUSTER is before


def test_init_still_takes_an_address():
    assert '"_node_ip_address"' in inspect.getsource(ray.init)


@pytest.mark.parametrize(
    "gone",
    ["ray._private.node.Node.start_api_server", "ray._private.ray_constants.ENABLE_RAY_CLUSTER"],
)
def test_nothing_starts_once_one_has_gone(gone, monkeypatch):
    monkeypatch.setattr(ray, "init", lambda *_, **__: pytest.fail("Ray was started"))
    monkeypatch.delattr(gone)
    with pytest.raises(ImportError, match="keep it off the network"), ray_session():
        pass
