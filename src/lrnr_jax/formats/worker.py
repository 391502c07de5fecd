"""A second process for the parsers that can crash or loop on a damaged file.

VTK, HDF5 and SciPy's MATLAB reader trust the sizes that a file states. When one of them fails in
the worker, the user gets a `DataError`, and the next call starts a new worker. Only JSON and the
bytes of arrays cross the pipe, and the worker refuses to load a pickle.
"""

import atexit
import faulthandler
import json
import os
import pkgutil
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from lrnr_jax.common.notices import gathered, notice
from lrnr_jax.formats.source import DataError, parsing

# A parser is taken to be looping after this much processor time, plus 1 s per megabyte of input.
SECONDS_ALLOWED = 8

T = TypeVar("T")

# The key and value under each name of `cached`.
cache: dict[str, tuple[object, Any]] = {}

_ERRORS = (DataError, ImportError, PermissionError)
_lock = threading.Lock()
# The worker by the id of its parent, since a forked process must not share the parent's pipes.
_workers: dict[int, subprocess.Popen[bytes]] = {}


class CrashError(DataError):
    """The parser crashed or looped. Another try costs a new worker, and perhaps the same wait."""


def call(
    function: Callable[..., object] | str, path: Path, *args: object, kind: str, where: object = ""
) -> Any:
    """Return `function(path, *args)`, computed in the worker. Any thread may call this.

    Arguments and results may hold None, numbers, text, paths, arrays without objects, lists, and
    dictionaries with text for keys. Tuples arrive as lists, and paths as absolute paths. Notices
    are passed on, and whatever the function prints is discarded.

    Args:
        function: A function at the top level of a module, or its name as "module:function".
        path: The file that it parses, whose size sets the time limit.
        *args: Its other arguments.
        kind: The format, in words, for error messages.
        where: What those call the file, if not `path`.
    """
    if not isinstance(function, str):
        function = f"{function.__module__}:{function.__name__}"
    where = str(where or path)
    with _lock:
        answer = _exchange([function, [path, *args], where, kind])
    if answer is None:
        raise CrashError(
            f"{where}: cannot be read as {kind} (its parser crashed or hung); it is damaged or "
            "incomplete, so copy or write it again"
        )
    result, notices, error = answer
    for message in notices:
        notice(message)
    if error is not None:
        raise _ERRORS[error](result)
    return result


def cached(name: str, key: object, make: Callable[[], T]) -> T:
    """In the worker, keep one value per name between calls. A new `key` makes a new value."""
    if name not in cache or cache[name][0] != key:
        cache.pop(name, None)  # The old value is freed first.
        cache[name] = key, make()
    return cache[name][1]


def release() -> None:
    """Empty the worker's `cache`. A finaliser may call this, even in the middle of a `call`."""
    if os.getpid() in _workers and _lock.acquire(blocking=False):
        try:
            _exchange(None)
        finally:
            _lock.release()


def limit_time(size: int | None) -> None:
    """In the worker, restart the time limit for `size` bytes of input. None lifts the limit."""
    seconds = 0 if size is None else SECONDS_ALLOWED + size / 1e6
    if sys.platform != "win32":
        # This counts processor time, so a slow disk or a busy machine does not set it off.
        signal.setitimer(signal.ITIMER_PROF, seconds)
    elif seconds:
        faulthandler.dump_traceback_later(seconds, exit=True)
    else:
        faulthandler.cancel_dump_traceback_later()


def _exchange(request: object) -> Any:
    """The worker's answer, or None if it ended."""
    worker = _workers.get(os.getpid())
    if worker is None or worker.poll() is not None:
        _stop()
        # The worker imports what this process would, and nothing from the working folder.
        folders = [*filter(os.path.isabs, sys.path), str(Path(__file__).parents[2])]
        worker = _workers[os.getpid()] = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as worker; worker._serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(folders)},
            start_new_session=True,  # Ctrl-C is for this process to handle.
        )
    assert worker.stdin and worker.stdout
    try:
        _send(worker.stdin, request)
        return _receive(worker.stdout)
    except (EOFError, BrokenPipeError):
        _stop()
        return None
    except BaseException:
        _stop()  # After Ctrl-C, the next call must not find half an answer in the pipe.
        raise


@atexit.register
def _stop() -> None:
    if worker := _workers.pop(os.getpid(), None):
        with suppress(OSError), worker:
            worker.kill()


def _send(stream: IO[bytes], message: object) -> None:
    """Write a line of JSON, and then the bytes of each array that it mentions."""
    arrays = []

    def encode(value: object) -> object:
        if isinstance(value, Path):
            return {"\0path": str(value.absolute())}
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.kind in "OVT":
            raise TypeError(f"a {type(value).__name__} cannot be sent between processes")
        arrays.append(value)
        return {"\0array": (value.shape, value.dtype.str)}

    stream.write(json.dumps(message, default=encode).encode() + b"\n")
    for array in arrays:
        stream.write(array.ravel().view(np.uint8).data)
    stream.flush()


def _receive(stream: IO[bytes]) -> Any:
    """Read what `_send` wrote. It raises EOFError if the other process has ended."""

    def decode(value: dict[str, Any]) -> object:
        if "\0array" not in value:
            return Path(value["\0path"]) if "\0path" in value else value
        array = np.empty(*value["\0array"])
        if stream.readinto(array.reshape(-1).view(np.uint8)) < array.nbytes:  # type: ignore[attr-defined]
            raise EOFError
        return array

    line = stream.readline()
    if not line.endswith(b"\n"):
        raise EOFError
    return json.loads(line, object_hook=decode)


def _serve() -> None:
    """Answer calls until the other process closes the pipe."""
    # Some parsers print to standard output, which must carry nothing but answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    warnings.simplefilter("ignore")
    sys.addaudithook(_refuse_pickles)
    if sys.platform == "linux":
        import resource

        # A crash leaves no core file, and a damaged count cannot claim more than the machine has.
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        if soft == resource.RLIM_INFINITY:
            memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
            resource.setrlimit(resource.RLIMIT_DATA, (memory, hard))
    while True:
        request = _receive(sys.stdin.buffer)
        if request is None:
            cache.clear()
        _send(answers, request and _answer(*request))


def _answer(name: str, args: list[Any], where: str, kind: str) -> tuple[object, list[str], object]:
    """The result or the error's message, the notices, and the error's place in `_ERRORS`."""
    with gathered() as notices:
        try:
            with parsing(where, kind):
                function = pkgutil.resolve_name(name)
                limit_time(args[0].stat().st_size)
                return function(*args), notices, None
        except _ERRORS as error:
            return str(error), notices, [isinstance(error, base) for base in _ERRORS].index(True)
        finally:
            limit_time(None)


def _refuse_pickles(event: str, _: object) -> None:
    if event == "pickle.find_class":
        raise ValueError("it leads to a Python pickle, which could run code when loaded")
