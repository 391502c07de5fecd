"""Requests to the process in which VTK runs.

On a damaged file VTK's readers may crash, exit, spin, or print pages of errors. In a process of
their own, each of these becomes one `DataError`. Only JSON and raw arrays cross the pipe.
"""

import atexit
import importlib.util
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from lrnr_jax.common.extras import need
from lrnr_jax.common.types import Json
from lrnr_jax.formats.source import DataError

_SERVER = "lrnr_jax.formats.meshes.server"
# VTK's readers seldom fail outright: they print a complaint and go on with what they have.
_COMPLAINT = re.compile(
    r"ERR\||\berror\b|could ?n.t|cannot|can't|unable|unexpected|premature|mismatch",
    re.IGNORECASE,
)
# Colour, VTK's time stamp and source line, and the address of the object that complains.
_CLUTTER = re.compile(r"^.*?(ERR|WARN)\| |\x1b\[[\d;]*m|\bvtk\w+ \((0x)?[\da-fA-F]+\): ")
_LOG_BYTES = 2**16
_CAUSE_LENGTH = 200


class CrashError(DataError):
    """The server ended over a file. Another try costs a new one, and perhaps the same wait."""


class Message(NamedTuple):
    """What JSON can hold, and the arrays that go with it."""

    facts: Json
    arrays: dict[str, np.ndarray]


def send(stream: IO[bytes], message: Message) -> None:
    """Write a line of JSON, and then the bytes of each array."""
    arrays = {name: np.ascontiguousarray(array) for name, array in message.arrays.items()}
    layout = {name: (array.dtype.str, array.shape) for name, array in arrays.items()}
    stream.write(json.dumps([message.facts, layout]).encode() + b"\n")
    for array in arrays.values():
        stream.write(array.reshape(-1).view(np.uint8).data)
    stream.flush()


def receive(stream: IO[bytes]) -> Message:
    """What `send` wrote. It raises EOFError if the other process has ended."""
    line = stream.readline()
    if not line.endswith(b"\n"):
        raise EOFError
    facts, layout = json.loads(line)
    arrays = {}
    for name, (dtype, shape) in layout.items():
        size = np.dtype(dtype).itemsize * int(np.prod(shape))
        content = stream.read(size)
        if len(content) < size:
            raise EOFError
        arrays[name] = np.frombuffer(content, dtype).reshape(shape)
    return Message(facts, arrays)


def ask(request: Json, where: object, kind: str) -> Message:
    """The server's answer, with VTK's mere "warnings" among its facts. Any thread may call it.

    Args:
        request: The name of a method of `server.Server` under "do", and its arguments.
        where: The file or frame that errors name.
        kind: Its format, in words.
    """
    with _CHANNEL.lock:
        answer, printed = _CHANNEL.exchange(request, where)
    complaints = [line for line in printed if _COMPLAINT.search(line)]
    if answer is not None and "refusal" in answer.facts and not complaints:
        raise DataError(f"{where} {answer.facts['refusal']}")
    if answer is not None and "fault" not in answer.facts and not complaints:
        answer.facts["warnings"] = [_plain(line) for line in printed if "WARN|" in line]
        return answer
    with _CHANNEL.lock:
        _CHANNEL.forget()
    if complaints:
        cause = _plain(complaints[0])
    else:
        cause = "VTK's reader crashed or hung" if answer is None else answer.facts["fault"]
    raise (DataError if answer is not None else CrashError)(
        f"{where}: cannot be read as {kind} ({cause[:_CAUSE_LENGTH]}); if ParaView opens it, save "
        "it from there as a .pvd series, and otherwise copy or write it again"
    )


def _plain(line: str) -> str:
    return " ".join(_CLUTTER.sub("", line).split())


def release() -> None:
    """Have the server, if there is one, close its file and free the mesh."""
    # A finaliser may call this in the middle of a request.
    if _CHANNEL.lock.acquire(blocking=False):
        try:
            _CHANNEL.forget()
        finally:
            _CHANNEL.lock.release()


class _Channel:
    """One server for the whole program, started when it is first needed, since that is slow."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._log: IO[bytes] | None = None
        self._owner = os.getpid()

    def exchange(self, request: Json, where: object) -> tuple[Message | None, list[str]]:
        """The answer, or None if the server ended; and the lines that it printed meanwhile."""
        if not self._is_running():
            self._start(where)
        answer = None
        try:
            answer = self._round_trip(request)
            printed = self._printed()
        finally:
            # After a crash or Ctrl-C, the next request must not find half an answer in the pipe.
            if answer is None:
                self.stop()
        return answer, printed

    def forget(self) -> None:
        if self._is_running():
            self.exchange({"do": "forget"}, "")

    def stop(self) -> None:
        process, log = self._process, self._log
        self._process = self._log = None
        if process is None or self._owner != os.getpid():
            return
        process.kill()
        process.wait()
        for stream in filter(None, (process.stdin, process.stdout, log)):
            with suppress(OSError):
                stream.close()

    def _is_running(self) -> bool:
        # A forked process inherits the pipes, but must not share them.
        ours = self._owner == os.getpid()
        return ours and self._process is not None and self._process.poll() is None

    def _start(self, where: object) -> None:
        if importlib.util.find_spec("pyvista") is None:
            need("pyvista", f"Reading {where}", "meshes")
        self.stop()
        self._owner = os.getpid()
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115
        # The server finds what this process finds, and nothing that lies in the working folder.
        package_root = str(Path(__file__).parents[3])
        search_path = os.pathsep.join([*filter(os.path.isabs, sys.path), package_root])
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", _SERVER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env={**os.environ, "PYTHONPATH": search_path},
            start_new_session=True,  # Ctrl-C is for this process to handle.
        )
        ready = None
        try:
            ready = self._round_trip({"do": "forget"})
            printed = self._printed()
        finally:
            if ready is None:
                self.stop()
        if ready is None:
            raise ImportError(
                f"Reading {where} needs PyVista, which did not start ({''.join(printed[-1:])}); "
                "install it with: pip install --upgrade 'lrnr-jax[meshes]'"
            )

    def _round_trip(self, request: Json) -> Message | None:
        assert self._process and self._process.stdin and self._process.stdout
        try:
            send(self._process.stdin, Message(request, {}))
            return receive(self._process.stdout)
        except (EOFError, BrokenPipeError):
            return None

    def _printed(self) -> list[str]:
        assert self._log
        self._log.seek(0)
        text = self._log.read(_LOG_BYTES).decode(errors="replace")
        self._log.truncate(0)
        return text.splitlines()


_CHANNEL = _Channel()
atexit.register(_CHANNEL.stop)
