"""Where the commands that write fields put them: on a grid, a mesh, at gauges or along a track."""

import csv
import io
import math
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from tqdm import tqdm

import lrnr_jax as lrnr
from lrnr_jax.cli import saved
from lrnr_jax.cli.flags import AT, GAUGES, OVERWRITE, TEXT
from lrnr_jax.cli.saved import Saved
from lrnr_jax.cli.shell import Flag, Reply, flag, one_of
from lrnr_jax.common.atomic import replace_text
from lrnr_jax.common.notices import gathered, warn
from lrnr_jax.common.types import Json
from lrnr_jax.data.frame import grid_points
from lrnr_jax.evaluation.scoreboard import counted
from lrnr_jax.formats import write
from lrnr_jax.formats.gauges import Gauges, Track, read_places
from lrnr_jax.formats.meshes.kinds import is_mesh
from lrnr_jax.formats.meshes.writer import OwnMesh, mesh_of_data, mesh_of_files
from lrnr_jax.formats.recognise import files_of
from lrnr_jax.formats.source import DataError
from lrnr_jax.formats.tables.table import text_cell
from lrnr_jax.run.origin import origin_of

Points = Float[np.ndarray, "N d"]
Rows = Float[np.ndarray, "N C"]
# The fields at one time, and at N pairs of a time and a point.
AtOneTime = Callable[[float, Points], Rows]
AlongTrack = Callable[[Float[np.ndarray, " N"], Points], ArrayLike]

# Points per axis in 1d, in 2d and beyond.
_GRID_POINTS = (1000, 200, 50)
# Output larger than this is announced before it is written.
_LARGE_BYTES = 2**24
# NetCDF is written in float32 if that keeps this fraction of what varies in each field.
_RESOLUTION = 1e-5


def output_flags(default_times: str) -> tuple[Flag, ...]:
    """The flags that `write_output` reads, and `--times`."""
    formats = "a .nc, .npz, .csv or .pvd (ParaView) file, or a folder for Clawpack frames"
    grid = "for each axis, a number of points over the fitted range, or FROM:TO:COUNT"
    mesh = "write a .pvd on the cells of this data; by default of the run's own"
    return (
        flag("--out OUT", formats, type=Path, required=True),
        flag("--times T", f"times or dates, or FROM:TO:COUNT (default {default_times})", nargs="+"),
        one_of(flag("--grid N", grid, nargs="+"), flag("--mesh DATA", mesh, nargs="*"), GAUGES, AT),
        flag(
            f"--format {'|'.join(write.FORMATS)}",
            "if the name of --out does not say; cf is NetCDF as ParaView expects it",
            choices=write.FORMATS,
        ),
        OVERWRITE,
        *TEXT,
    )


def check_new(path: Path | None, args: Namespace) -> None:
    """Refuse to replace `path` without --overwrite."""
    if path and path.exists() and not args.overwrite:
        raise FileExistsError(f"{path} exists; add --overwrite to replace it")


def write_table(path: Path | None, names: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """Return a small CSV table as text, and write it to `path` if there is one."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(text_cell, names), *rows])
    if path:
        replace_text(path, text.getvalue())
    return text.getvalue().rstrip()


def columns_of(model: Saved, *, band: bool = False) -> dict[str, str]:
    """The model's fields, and perhaps the two ends of their band, with the unit of each."""
    ends = ("", "_lower", "_upper") if band else ("",)
    return {name + end: model.metadata.unit(name) for end in ends for name in model.fields}


def write_output(
    args: Namespace,
    model: Saved,
    times: Float[np.ndarray, " T"],
    values: AtOneTime,
    columns: Mapping[str, str] | None = None,
    along: AlongTrack | None = None,
    grid: tuple[int, int, int] = _GRID_POINTS,
) -> Reply:
    """Write `values` where the arguments say, with NaN outside the model's domain.

    Args:
        args: Those of `output_flags`, and `run`.
        model: It gives the axes, the domain and the units; a FastLRNR perhaps its own gauges.
        times: When to write. A track has its own.
        values: It is asked only for points within the domain.
        columns: The names and units of its columns, if they are not the model's fields.
        along: A quicker way to the values on a track than one call of `values` for each time.
        grid: The default number of points per axis in 1d, in 2d and beyond.
    """
    columns = columns or columns_of(model)
    units = dict(model.metadata.units) | {name: unit for name, unit in columns.items() if unit}
    metadata = replace(model.metadata, units=tuple(units.items()))
    options: Json = {"fields": list(columns), "axes": model.axes, "metadata": metadata}
    options["overwrite"] = args.overwrite
    places = _places(args, model)
    frames = _Frames(args, model, list(columns), values, len(times))
    with frames.bar:
        if args.mesh is not None:
            mesh, title = _own_mesh(args, model.axes)
            write.write_mesh(args.out, times, mesh, frames.at, **options)
            text = f"Wrote {counted(len(times), 'time')} on the mesh of {title} to {args.out}"
            return Reply(text, {"path": str(args.out), "times": len(times)})
        options["format"] = args.format
        if isinstance(places, Track):
            times, points, rows = places.times, places.points, frames.along(places, along)
            write.write_track(args.out, times, points, rows, labels=places.names, **options)
        elif places is not None:
            at = partial(frames.at, points=(points := places.points))
            write.write_gauges(args.out, times, points, at, labels=places.names, **options)
        else:
            lines = _grid(args, model, grid, len(times), len(columns))
            at = partial(frames.at, points=(points := grid_points(lines)))
            write.write_grid(args.out, times, lines, at, **options)
    what = "a track of" if isinstance(places, Track) else f"{counted(len(times), 'time')} by"
    text = f"Wrote {what} {counted(len(points), 'point')} to {args.out}"
    return Reply(text, {"path": str(args.out), "times": len(times), "points": len(points)})


@dataclass
class _Frames:
    """Gives a writer the values, with NaN outside the domain, and reports the progress."""

    args: Namespace
    model: Saved
    fields: Sequence[str]
    values: AtOneTime
    count: int

    def __post_init__(self) -> None:
        # The bar appears on a terminal only, and only if the write takes a while.
        self.bar = tqdm(desc="writing", total=self.count, delay=1, disable=None, leave=False)
        self._dtype: type | None = None
        self._points: Points | None = None

    def at(self, time: float, points: Points) -> Rows:
        """The values of one time."""
        if points is not self._points:
            self._cover(points)
        rows = np.full((len(points), len(self.fields)), np.nan)
        if len(self._inside):
            rows[self._covered] = self._within_walls(time, self._inside)
        self._dtype = self._dtype or self._start(rows)
        self.bar.update()
        return rows.astype(self._dtype, copy=False)

    def along(self, track: Track, along: AlongTrack | None) -> Rows:
        """The values on a track."""
        if self.args.times:
            raise ValueError(f"{self.args.gauges} is a track, which has times; leave out --times")
        self._cover(track.points)
        rows = np.full((len(track.times), len(self.fields)), np.nan)
        if along and len(self._inside):
            rows[self._covered] = along(track.times[self._covered], self._inside)
            return rows
        for time in np.unique(track.times[self._covered]):
            now = self._covered & (track.times == time)
            rows[now] = self._within_walls(time, track.points[now])
        return rows

    def _cover(self, points: Points) -> None:
        # A FastLRNR's own gauges were checked when it was made.
        checked = saved.own_gauges(self.args, self.model)
        covered = np.ones(len(points), bool) if checked else np.asarray(self.model.covers(points))
        if self._points is None and not covered.all():
            warn(
                f"{(~covered).sum():,} of {counted(len(points), 'point')} lie outside the fitted "
                "range or domain, such as on land, and are written as NaN"
            )
        self._points, self._covered, self._inside = points, covered, points[covered]

    def _within_walls(self, time: float, points: Points) -> Rows:
        """The values, with NaN where a moving wall has passed."""
        model, rows = self.model, self.values(time, points)
        mesh = model.terms.mesh if model.terms else None
        if not isinstance(model, lrnr.Model) or not (mesh and mesh.motion):
            return rows
        covered = np.asarray(model.covers(points, [time]))[0]
        if not covered.all():
            warn("the mesh moves, and points are written as NaN at times when they lie outside it")
        return np.where(covered[:, None], rows, np.nan)

    def _start(self, rows: Rows) -> type:
        """Choose the precision from the first time's values, and state the size if it is large."""
        args, model = self.args, self.model
        scales = dict(zip(model.fields, model.units.values.scale, strict=True))
        varying = np.minimum([scales.get(name, np.inf) for name in self.fields], abs(rows))
        with np.errstate(over="ignore"):
            too_coarse = (abs(rows - rows.astype(np.float32)) > _RESOLUTION * varying).any()
        format = write.format_of(args.out, args.format)
        is_netcdf = format in ("netcdf", "cf")
        single = is_netcdf and model.network.gains.dtype == np.float32 and not too_coarse
        size = (
            self.count
            * len(rows)
            * write.bytes_per_point(format, len(self.fields), len(model.axes))
        )
        if (size := size // 2 if single else size) > _LARGE_BYTES:
            self.bar.write(f"Writing up to {write.in_words(size)} to {args.out}", sys.stderr)
        return np.float32 if single else float


def _places(args: Namespace, model: Saved) -> Gauges | Track | None:
    """The gauges or track that were given, or a FastLRNR's own gauges; None for a grid."""
    if own := saved.own_gauges(args, model):
        return own
    if args.gauges:
        reading = saved.text_options(args)
        return read_places(args.gauges, axes=model.axes, metadata=model.metadata, **reading)
    return saved.gauges(args, model)


def _own_mesh(args: Namespace, axes: Sequence[str]) -> tuple[OwnMesh, str]:
    """The cells of the data that `--mesh` gives, or of the run's own, and that data's name."""
    try:
        origin = origin_of(args.run, tuple(args.mesh))
    except ValueError as error:
        raise ValueError(str(error).replace("`data`", "--mesh DATA")) from None
    files = []
    with gathered():  # The user had these notices during the fit.
        with suppress(DataError):  # A family's folder is no one run.
            files = files_of(origin.paths)
        if files and all(map(is_mesh, files)):
            return mesh_of_files(files, axes, origin.options.get("time")), origin.title
        data = origin.read()
        return mesh_of_data(data[data.runs()[0]], axes), origin.title


def _grid(
    args: Namespace, model: Saved, defaults: tuple[int, int, int], times: int, fields: int
) -> list[np.ndarray]:
    """The coordinates that `--grid` asks for, once the output is known not to be too large."""
    d = len(model.axes)
    texts = args.grid or [str(defaults[min(d, 3) - 1])]
    if len(texts) not in (1, d):
        raise ValueError(f"--grid has {len(texts)} entries, but the model has {list(model.axes)}")
    region = getattr(model, "region", None)
    lower, upper = model.units.points.bounds if region is None else region
    spans = []
    for text, low, high in zip(texts * (d // len(texts)), lower, upper, strict=True):
        if ":" in text:
            spans.append(saved.span(text, "--grid"))
        elif text.isdecimal() and int(text):
            spans.append((float(low), float(high), int(text) if high > low else 1))
        else:
            raise ValueError(f"--grid is {text!r}; write a number of points, or FROM:TO:COUNT")
    points = math.prod(count for _, _, count in spans)
    write.check_output(args.out, times, points, fields, d, args.format, args.overwrite)
    return [np.linspace(*span) for span in spans]
