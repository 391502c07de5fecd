"""Addresses of the form host:port, for `jax.distributed` and for Ray."""

import ipaddress
import os
import re
import socket
import time

_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[\da-fA-F:]+)\]|(?P<name>[\w.-]+)):(?P<port>\d{1,5})")
_LARGEST_PORT = 65535
_ATTEMPT_SECONDS = 5.0
_PAUSE_SECONDS = 0.2


def split_address(address: object, name: str) -> tuple[str, int]:
    """The host and port of "host:port"; localhost becomes 127.0.0.1."""
    match = _ADDRESS.fullmatch(str(address))
    if match is None or not 0 < int(match["port"]) <= _LARGEST_PORT:
        raise ValueError(f"`{name}` must be host:port, such as node1:29500, but is {address!r}")
    host = match["ipv6"] or match["name"]
    return "127.0.0.1" if host == "localhost" else host, int(match["port"])


def join_address(host: str, port: int) -> str:
    """The inverse of `split_address`."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    """Whether `host` is an address that only this machine reaches. Names are not looked up."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def await_listener(host: str, port: int, timeout: float, what: str, fix: str) -> None:
    """Wait until the port answers, since the engines abort or retry at length if it does not."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            socket.create_connection((host, port), min(timeout, _ATTEMPT_SECONDS)).close()
        except OSError as error:
            if time.monotonic() > deadline:
                raise TimeoutError(
                    f"{what} at {host}:{port} did not answer in {timeout:g} s "
                    f"({error.strerror or error}); check the address, and {fix}"
                ) from None
            time.sleep(_PAUSE_SECONDS)
        else:
            return


def check_free(host: str, port: int) -> None:
    """Refuse a port on which the coordinator could not listen."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host if is_loopback(host) else "", port), family=family).close()
    except OSError as error:
        raise OSError(
            f"cannot listen on port {port} ({os.strerror(error.errno or 0)}); give "
            "`coordinator` another"
        ) from None
