"""What the readers of all mesh formats give, and how a VTK reader is made to give it."""

import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import pyvista
from vtkmodules.vtkCommonExecutionModel import vtkAlgorithm, vtkStreamingDemandDrivenPipeline

from lrnr_jax.common.notices import notice
from lrnr_jax.formats import worker
from lrnr_jax.formats.source import DataError

_COMPLAINT = re.compile(
    r"ERR\||\berror\b|could ?n.t|cannot|can't|unable|unexpected|premature|mismatch", re.IGNORECASE
)
# Colour, VTK's time stamp and source line, and the address of the object that complains.
_CLUTTER = re.compile(r"^.*?(ERR|WARN)\| |\x1b\[[\d;]*m|\bvtk\w+ \((0x)?[\da-fA-F]+\): ")


class Steps(NamedTuple):
    """An open file.

    Attributes:
        times: The times that it lists. If there are none, it has the one step 0.
        read: Gives the blocks of a step.
        variables: Gives the names that the file lists for a step, where VTK passes over some.
    """

    times: list[float]
    read: Callable[[int], list[pyvista.DataSet]]
    variables: Callable[[int], list[str]] = lambda step: []


def steps_of(reader: vtkAlgorithm) -> Steps:
    """The steps of any VTK reader. Each block also gets the field data of the whole."""
    reader.UpdateInformation()
    listed = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    times = list(listed or ())
    output = reader.GetOutputDataObject(0)
    if output and (kind := re.search(r"\w*(AMR|HyperTree|Table)\w*", output.GetClassName())):
        raise DataError(
            f"holds a {kind[0]}, and that kind of data is not read here; convert it to an "
            "unstructured grid in ParaView, and save that as a .pvd series"
        )

    def read(step: int) -> list[pyvista.DataSet]:
        if times:
            reader.UpdateTimeStep(times[step])
        else:
            reader.Update()
        data = reader.GetOutputDataObject(0)
        if data is None:
            raise ValueError("VTK's reader gave nothing")
        leaves = [data]
        if data.IsA("vtkDataObjectTree"):
            leaves, cursor = [], data.NewIterator()
            cursor.InitTraversal()
            while not cursor.IsDoneWithTraversal():
                leaves.append(cursor.GetCurrentDataObject())
                leaves[-1].GetFieldData().PassData(data.GetFieldData())
                cursor.GoToNextItem()
        return [pyvista.wrap(leaf) for leaf in leaves]

    return Steps(times, read)


@contextmanager
def watching(path: Path) -> Iterator[None]:
    """Limit the time that VTK may spend on a file, and turn the errors that it prints into one.

    VTK's readers seldom fail outright. They print a complaint, and go on with what they have.
    """
    worker.limit_time(_bytes_in(path if path.is_dir() else path.parent))
    with tempfile.TemporaryFile() as log:
        earlier = os.dup(2)
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(earlier, 1)
            os.dup2(earlier, 2)
            os.close(earlier)
            log.seek(0)
            lines = log.read(2**16).decode(errors="replace").splitlines()
            if complaint := next(filter(_COMPLAINT.search, lines), None):
                worker.cache.clear()  # The reader may be left in any state.
                raise ValueError(_CLUTTER.sub("", complaint))
    if warnings := [_CLUTTER.sub("", line).strip() for line in lines if "WARN|" in line]:
        notice(f"makes VTK warn: {warnings[0]}")


def _bytes_in(folder: Path) -> int:
    """The size of a folder, or of its first 10,000 entries. A file may name any of them."""
    if (key := f"bytes in {folder}") not in worker.cache:
        entries = (Path(root, name) for root, *lists in os.walk(folder) for name in chain(*lists))
        worker.cache[key] = 0
        for entry in islice(entries, 10_000):
            with suppress(OSError):  # A running solver may remove a file.
                worker.cache[key] += entry.stat().st_size
    return worker.cache[key]
