"""Matplotlib figures without pyplot, saved by as many processes as there are cores."""

import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from queue import Empty, Queue
from typing import Literal

import numpy as np
from matplotlib.figure import Figure

from lrnr_jax.common.atomic import drafted

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# The colour of places outside the domain, where there is no data and so no model.
GREY = "0.75"

Sharing = bool | Literal["row", "col"]
# A function that writes a picture to a path, and that path.
_Task = tuple[Callable[[Path], object], Path]
_submit: ContextVar[Callable[[_Task], None] | None] = ContextVar("submit", default=None)


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    panel: tuple[float, float] = (3.6, 2.6),
    sharex: Sharing = False,
    sharey: Sharing = False,
) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) array of axes, each about `panel` inches in size."""
    title_height = 0.3
    figure = Figure((panel[0] * columns, panel[1] * rows + title_height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey)
    for ax in axes.flat:
        ax.set_prop_cycle(color=COLOURS)
        ax.tick_params(labelsize=8)
        # With Matplotlib's nine ticks, long numbers run into each other in so small a panel.
        ax.locator_params(axis="x", nbins=4)
    return figure, axes


def save_figure(figure: Figure, path: Path, *, dpi: int = 140) -> None:
    """Write a picture atomically, in the format that the suffix names."""
    draw(partial(write_figure, figure, dpi=dpi), path)


def write_figure(figure: Figure, path: Path, *, dpi: int) -> None:
    """As `save_figure`, but immediately and in this process."""
    with any_glyphs(), drafted(path) as draft:
        # A tight box grows to hold a long name, which the figure's own box would cut off.
        box = "tight" if figure.get_layout_engine() else None
        figure.savefig(draft, dpi=dpi, format=path.suffix[1:], bbox_inches=box)


def draw(write: Callable[[Path], object], path: Path) -> None:
    """Call `write(path)`: at once, or by the end of an enclosing `drawing_in_parallel`."""
    if submit := _submit.get():
        submit((write, path))
    else:
        write(path)


@contextmanager
def drawing_in_parallel(helpers: int) -> Iterator[None]:
    """Let other processes write the new files that `draw` is given, while this process continues.

    Matplotlib holds Python's global lock, so threads would gain nothing. `multiprocessing` would
    either fork JAX's threads or run the user's script again.
    """
    tasks: list[_Task] = []
    waiting: Queue[_Task | None] = Queue()

    def submit(task: _Task) -> None:
        tasks.append(task)
        waiting.put(task)

    def take_waiting() -> Iterator[_Task]:
        with suppress(Empty):
            yield from iter(waiting.get_nowait, None)

    token = _submit.set(submit)
    with ThreadPoolExecutor(helpers or 1) as threads:
        try:
            for _ in range(helpers):
                threads.submit(_feed_helper, waiting)
            yield
            for write, path in take_waiting():
                write(path)
        finally:
            _submit.reset(token)
            list(take_waiting())  # After an error, the helpers must not start more tasks.
            for _ in range(helpers):
                waiting.put(None)
    # If a helper failed, its task runs again here, where any error can be reported.
    for write, path in tasks:
        if not path.exists():
            write(path)


@contextmanager
def any_glyphs() -> Iterator[None]:
    """Draw names that the font lacks as boxes, without a warning for each letter."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def literal(text: str) -> str:
    """A user's text, escaped so that Matplotlib never reads it as mathematics."""
    return text.replace("$", r"\$")


def _feed_helper(waiting: "Queue[_Task | None]") -> None:
    """Start a helper process, and send it a task each time that it asks for one."""
    command = [sys.executable, "-P", "-m", __name__]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=nowhere, env=environment) as own:
        assert own.stdin and own.stdout
        while own.stdout.readline() and (task := waiting.get()):
            own.stdin.write(pickle.dumps(task))
            own.stdin.flush()


if __name__ == "__main__":
    # The helper process. It takes tasks only from its parent, and ends when the pipe closes.
    with suppress(EOFError):
        while True:
            print("ready", flush=True)
            write, path = pickle.load(sys.stdin.buffer)
            write(path)
