"""Where the commands that write fields put them: on a grid, a mesh, at gauges or along a track."""

import argparse
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from lrnr_jax.cli import saved
from lrnr_jax.cli.flags import add_reading
from lrnr_jax.cli.ranges import Span, parse_span
from lrnr_jax.cli.shell import Reply
from lrnr_jax.common.notices import warn
from lrnr_jax.data.frame import grid_points
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.evaluation.scoreboard import counted
from lrnr_jax.formats import write
from lrnr_jax.formats.gauges import Gauges, Track, read_places
from lrnr_jax.formats.meshes.kinds import is_mesh
from lrnr_jax.formats.recognise import files_of
from lrnr_jax.formats.source import DataError
from lrnr_jax.formats.writers.own_cells import mesh_of_data, mesh_of_files
from lrnr_jax.formats.writers.target import bytes_per_point, format_of, in_words
from lrnr_jax.run.origin import muted, origin_of

if TYPE_CHECKING:
    from lrnr_jax.model.model import Model
    from lrnr_jax.reduction.fast.evaluator import FastLRNR

Points = Float[np.ndarray, "N d"]
Rows = Float[np.ndarray, "N C"]
# The fields at one time, and at N pairs of a time and a point.
AtOneTime = Callable[[float, Points], Rows]
AlongTrack = Callable[[Float[np.ndarray, " N"], Points], Rows]

_DEFAULT_POINTS = {1: 1000, 2: 200}  # along each axis, by dimension
_DEFAULT_POINTS_BEYOND = 50
# Output larger than this is announced before it is written.
_LARGE_BYTES = 2**24
# NetCDF is written in float32 if that keeps this fraction of what varies in each field.
_RESOLUTION = 1e-5


class _Legend(TypedDict):
    """What all the writers take."""

    fields: Sequence[str]
    axes: Sequence[str]
    metadata: Metadata
    overwrite: bool


def add_output(parser: argparse.ArgumentParser, default_times: str = "") -> None:
    """Add the arguments that `write_output` reads, and `--times`."""
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        help="a .nc, .npz, .csv or .pvd (ParaView) file, or a folder for Clawpack frames",
    )
    parser.add_argument(
        "--times",
        nargs="+",
        metavar="T",
        help="times or dates, or FROM:TO:COUNT"
        + f" (default {default_times})" * bool(default_times),
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--grid",
        nargs="+",
        metavar="N",
        help="for each axis, a number of points over the fitted range, or FROM:TO:COUNT",
    )
    where.add_argument(
        "--mesh",
        nargs="*",
        metavar="DATA",
        help="write a .pvd on the cells of this data; by default of the run's own",
    )
    saved.add_gauges(where)
    parser.add_argument(
        "--format",
        choices=write.FORMATS,
        help="if the name of --out does not say; cf is NetCDF as ParaView expects it",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    add_reading(parser, only=("encoding", "decimal"))


def write_output(
    args: argparse.Namespace,
    model: "Model | FastLRNR",
    times: Float[np.ndarray, " T"],
    values: AtOneTime,
    fields: Sequence[str] | None = None,
    along: AlongTrack | None = None,
) -> Reply:
    """Write `values` where the arguments say, with NaN outside the model's domain.

    Args:
        args: Those of `add_output`, and `run`.
        model: It gives the axes, the domain and the units; a FastLRNR perhaps its own gauges.
        times: When to write. A track has its own.
        values: It is asked only for points within the domain.
        fields: The names of its columns, if they are not the model's fields.
        along: A quicker way to the values on a track than one call of `values` for each time.
    """
    legend = _Legend(
        fields=fields or model.fields,
        axes=model.axes,
        metadata=model.metadata,
        overwrite=args.overwrite,
    )
    places = _places(args, model)
    if isinstance(places, Track):
        return _along_track(args, model, places, values, along, legend)
    count = len(legend["fields"])
    # The bar appears on a terminal only, and only if the write takes a while.
    with tqdm(
        desc="writing", total=len(times), unit="time", delay=1, disable=None, leave=False
    ) as bar:
        frames = _Frames(args, model, values, count, bar)
        if places is not None:
            points = places.points
            at = partial(frames, points=points)
            write.write_gauges(
                args.out, times, points, at, labels=places.names, format=args.format, **legend
            )
        elif args.mesh is not None:
            return _on_mesh(args, times, frames, legend)
        else:
            spans = _grid_spans(args.grid, model)
            # The counts are checked before any array of that size exists.
            write.check_output(
                args.out,
                times=len(times),
                points=math.prod(span.size for span in spans),
                fields=count,
                dimension=len(spans),
                format=args.format,
                overwrite=args.overwrite,
            )
            grid = [np.linspace(*span) for span in spans]
            points = grid_points(grid)
            at = partial(frames, points=points)
            write.write_grid(args.out, times, grid, at, format=args.format, **legend)
    text = f"Wrote {counted(len(times), 'time')} by {counted(len(points), 'point')} to {args.out}"
    return Reply(text, {"path": str(args.out), "times": len(times), "points": len(points)})


class _Frames:
    """Gives a writer each time's values, with NaN outside the domain, and reports the progress."""

    def __init__(
        self,
        args: argparse.Namespace,
        model: "Model | FastLRNR",
        values: AtOneTime,
        count: int,
        bar: tqdm,
    ) -> None:
        self._args, self._model, self._values, self._count, self._bar = (
            args,
            model,
            values,
            count,
            bar,
        )
        self._dtype: type | None = None
        self._points: Points | None = None

    def __call__(self, time: float, points: Points) -> Rows:
        if points is not self._points:
            self._covered = _covered(self._model, points, notify=self._points is None)
            self._points, self._inside = points, points[self._covered]
        rows = np.full((len(points), self._count), np.nan)
        if len(self._inside):
            rows[self._covered] = self._values(time, self._inside)
        if self._dtype is None:
            self._start(rows, points.shape[1])
        self._bar.update()
        return rows.astype(self._dtype, copy=False)

    def _start(self, rows: Rows, dimension: int) -> None:
        """Choose the precision from the first time's values, and state the size if it is large."""
        format = format_of(self._args.out, self._args.format)
        size = self._bar.total * len(rows) * bytes_per_point(format, self._count, dimension)
        scale = np.array(self._model.units.values.scale)
        fields = rows[:, : len(scale)]
        with np.errstate(over="ignore"):
            rounding = abs(fields - fields.astype(np.float32))
        coarse = (rounding > _RESOLUTION * np.minimum(scale, abs(fields))).any()
        single = format in ("netcdf", "cf") and self._model.network.gains.dtype == np.float32
        self._dtype = np.float32 if single and not coarse else float
        if (size := size / (2 if self._dtype is np.float32 else 1)) > _LARGE_BYTES:
            self._bar.write(f"Writing up to {in_words(size)} to {self._args.out}", sys.stderr)


def _places(args: argparse.Namespace, model: "Model | FastLRNR") -> Gauges | Track | None:
    """The gauges or track that were given, or a FastLRNR's own gauges; None for a grid."""
    own = np.asarray(getattr(model, "gauges", ()), float)
    if len(own):
        if args.gauges or args.at or args.grid or args.mesh is not None:
            raise ValueError(f"{args.run} is a FastLRNR, which has its own gauges; give none")
        return Gauges(own, getattr(model, "labels", None) or saved.numbered(len(own)))
    if args.gauges:
        reading = {"encoding": args.encoding, "decimal": args.decimal}
        return read_places(args.gauges, axes=model.axes, metadata=model.metadata, **reading)
    return saved.gauges(args, model.axes)


def _covered(model: "Model | FastLRNR", points: Points, notify: bool) -> np.ndarray:
    """Where there are values to write. A FastLRNR's own gauges were checked when it was made."""
    if len(getattr(model, "gauges", ())) or not hasattr(model, "covers"):
        return np.ones(len(points), bool)
    covered = np.asarray(model.covers(points))
    if notify and not covered.all():
        warn(
            f"{(~covered).sum():,} of {counted(len(points), 'point')} lie outside the fitted range "
            "or domain, such as on land, and are written as NaN"
        )
    return covered


def _along_track(
    args: argparse.Namespace,
    model: "Model | FastLRNR",
    track: Track,
    values: AtOneTime,
    along: AlongTrack | None,
    legend: _Legend,
) -> Reply:
    if args.times:
        raise ValueError(f"{args.gauges} is a track, with a time for each place; leave out --times")
    covered = _covered(model, track.points, notify=True)
    rows = np.full((len(track.times), len(legend["fields"])), np.nan)
    if along and covered.any():
        rows[covered] = along(track.times[covered], track.points[covered])
    else:
        for time in np.unique(track.times[covered]):
            now = covered & (track.times == time)
            rows[now] = values(time, track.points[now])
    path = write.write_track(
        args.out, track.times, track.points, rows, labels=track.names, format=args.format, **legend
    )
    text = f"Wrote a track of {counted(len(rows), 'point')} to {path}"
    return Reply(text, {"path": str(path), "times": len(rows), "points": len(rows)})


def _on_mesh(
    args: argparse.Namespace, times: Float[np.ndarray, " T"], frames: AtOneTime, legend: _Legend
) -> Reply:
    try:
        origin = origin_of(args.run, tuple(args.mesh))
    except ValueError as error:
        raise ValueError(str(error).replace("`data`", "--mesh DATA")) from None
    with muted():
        files = []
        with suppress(DataError):  # A family's folder is no one run.
            files = files_of(origin.paths)
        if files and all(map(is_mesh, files)):
            mesh = mesh_of_files(files, legend["axes"], origin.options.get("time"))
        else:
            data = origin.read()
            mesh = mesh_of_data(data[data.runs()[0]], legend["axes"])
    path = write.write_mesh(args.out, times, mesh, frames, **legend)
    text = f"Wrote {counted(len(times), 'time')} on the mesh of {origin.title} to {path}"
    return Reply(text, {"path": str(path), "times": len(times)})


def _grid_spans(texts: list[str] | None, model: "Model | FastLRNR") -> list[Span]:
    d = len(model.axes)
    texts = texts or [str(_DEFAULT_POINTS.get(d, _DEFAULT_POINTS_BEYOND))]
    if len(texts) not in (1, d):
        raise ValueError(f"--grid has {len(texts)} entries, but the model has {list(model.axes)}")
    region = getattr(model, "region", None)
    lower, upper = model.units.points.bounds if region is None else region
    spans = []
    for text, low, high in zip(texts * (d // len(texts)), lower, upper, strict=True):
        if ":" in text:
            spans.append(parse_span(text, "--grid"))
        elif text.isdecimal() and int(text):
            spans.append(Span(float(low), float(high), int(text) if high > low else 1))
        else:
            raise ValueError(f"--grid is {text!r}; write a number of points, or FROM:TO:COUNT")
    return spans


def band_units(model: "Model | FastLRNR") -> dict[str, str]:
    """The names of the columns of a band, with their units."""
    ends = ("lower", "upper")
    return {f"{name}_{end}": model.metadata.unit(name) for end in ends for name in model.fields}


def with_units(model: "Model | FastLRNR", units: Mapping[str, str]) -> "Model | FastLRNR":
    """`model`, whose metadata also knows the units of some derived columns."""
    known = dict(model.metadata.units) | {name: unit for name, unit in units.items() if unit}
    metadata = replace(model.metadata, units=tuple(known.items()))
    return replace(model, units=replace(model.units, metadata=metadata))
