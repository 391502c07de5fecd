"""The process in which VTK runs. It answers the requests of `channel`, one at a time."""

import faulthandler
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyvista

from lrnr_jax.common.types import Json
from lrnr_jax.formats.meshes import assembly, measures
from lrnr_jax.formats.meshes.channel import Message, receive, send
from lrnr_jax.formats.meshes.opening import Steps, open_steps
from lrnr_jax.formats.source import DataError
from lrnr_jax.formats.writers.vtk_output import as_xml

# A reader that takes longer than this, and a second more for each megabyte nearby, is spinning.
_PATIENCE_SECONDS = 8
_SLOWEST_BYTES_A_SECOND = 10**6
_MOST_FILES_WEIGHED = 10_000


class Server:
    """Keeps the file and the step last read. Each public method is a request.

    `path` and `step` choose a frame, and `visit` tells one `read` of a path from a later one.
    """

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> Message:
        """Close the file."""
        _bytes_in.cache_clear()
        self._steps: tuple[tuple[str, str], Steps] | None = None
        self._blocks: tuple[int, list[pyvista.DataSet], Json] | None = None
        self._places: tuple[str, measures.Places] | None = None
        return Message({}, {})

    def times(self, path: str, visit: str) -> Message:
        """The times that the file lists, if it lists any."""
        return Message({"times": self._open(path, visit).times}, {})

    def field_data(self, path: str, visit: str, step: int) -> Message:
        """The single numbers and strings that a frame carries, by name."""
        return Message(self._read(path, visit, step)[1], {})

    def contents(self, path: str, visit: str, step: int) -> Message:
        """A frame's arrays and field data, and the directions in which it is flat."""
        blocks, field_data = self._read(path, visit, step)
        mesh = assembly.joined(blocks)
        facts = {"arrays": assembly.inventory(blocks), "field_data": field_data}
        return Message({**facts, **measures.flatness(mesh)._asdict()}, {})

    def frame(
        self,
        path: str,
        visit: str,
        step: int,
        names: list[str],
        on_cells: bool,
        flat: list[int],
        partial: bool,
        known: str | None,
    ) -> Message:
        """The arrays `names`, and unless their digest is `known`, the points and volumes.

        With `partial`, the blocks that lack one of the arrays are left out.
        """
        blocks = self._read(path, visit, step)[0]
        mesh = assembly.joined(assembly.holding(blocks, names, partial=partial))
        digest = f"{assembly.digest(mesh)} {on_cells} {flat}"
        if self._places is None or self._places[0] != digest:
            self._places = digest, measures.places(mesh, on_cells=on_cells, flat=flat)
        places = self._places[1]
        columns = [measures.columns(mesh, name, on_cells=on_cells) for name in names]
        arrays = {"values": places.gather(np.hstack(columns))}
        if digest != known:
            arrays |= {"points": places.points, "volumes": places.volumes}
        return Message({"digest": digest, "merged": places.merged, "empty": places.empty}, arrays)

    def geometry(self, path: str, visit: str, step: int, known: str | None) -> Message:
        """A frame's cells without their data, as VTK's XML, unless their digest is `known`."""
        mesh = assembly.joined(self._read(path, visit, step)[0]).copy(deep=False)
        digest = assembly.digest(mesh)
        if digest == known:
            return Message({"digest": digest}, {})
        mesh.clear_data()
        suffix, text = as_xml(mesh)
        xml = np.frombuffer(text.encode(), np.uint8)
        return Message({"digest": digest, "suffix": suffix}, {"xml": xml})

    def _open(self, path: str, visit: str) -> Steps:
        if self._steps is None or self._steps[0] != (path, visit):
            self._steps = self._blocks = None
            with _patience([Path(path)]):
                self._steps = (path, visit), open_steps(Path(path))
        return self._steps[1]

    def _read(self, path: str, visit: str, step: int) -> tuple[list[pyvista.DataSet], Json]:
        steps = self._open(path, visit)
        if self._blocks is None or self._blocks[0] != step:
            self._blocks = None
            with _patience([Path(path), *steps.members(step)]):
                data = steps.read(step)
            self._blocks = step, assembly.blocks_of(data), assembly.field_data(data)
        return self._blocks[1:]


@contextmanager
def _patience(paths: Sequence[Path]) -> Iterator[None]:
    """End this process if a reader spins over these files."""
    folders = {path if path.is_dir() else path.parent for path in paths}
    _end_after(_PATIENCE_SECONDS + sum(map(_bytes_in, folders)) / _SLOWEST_BYTES_A_SECOND)
    try:
        yield
    finally:
        _end_after(0)


def _end_after(seconds: float) -> None:
    """End this process after so long, or with 0 never. It works while VTK holds the interpreter."""
    if sys.platform != "win32":
        # This counts time on the processor, so a slow disk or a busy machine does not set it off.
        signal.setitimer(signal.ITIMER_PROF, seconds)
    elif seconds:
        faulthandler.dump_traceback_later(seconds, exit=True)
    else:
        faulthandler.cancel_dump_traceback_later()


@lru_cache(maxsize=16)
def _bytes_in(folder: Path) -> int:
    entries = (Path(root, name) for root, *lists in os.walk(folder) for name in chain(*lists))
    size = 0
    for entry in islice(entries, _MOST_FILES_WEIGHED):
        with suppress(OSError):  # A running solver may remove a file, and a link may lead nowhere.
            size += entry.stat().st_size
    return size


def _refuse_pickles(event: str, _: object) -> None:
    if event == "pickle.find_class":
        raise DataError("leads to a Python pickle, which could run code when loaded")


def _limit_resources() -> None:
    """A crash leaves no core file, and a damaged count cannot claim more than the machine has."""
    if sys.platform != "linux":
        return
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (memory, hard))


def serve() -> None:
    """Answer requests until the other end closes the pipe."""
    # Some readers print to standard output, which must carry nothing but answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    warnings.simplefilter("ignore")
    _limit_resources()
    sys.addaudithook(_refuse_pickles)
    server = Server()
    while True:
        try:
            request = receive(sys.stdin.buffer).facts
        except EOFError:
            return
        try:
            answer = getattr(server, request.pop("do"))(**request)
        except DataError as error:
            answer = Message({"refusal": str(error)}, {})
        except Exception as error:
            answer = Message({"fault": " ".join(str(error).split()) or type(error).__name__}, {})
        send(answers, answer)


if __name__ == "__main__":
    serve()
