"""Where the commands that write fields put them: on a grid, a mesh, at gauges or along a track."""

import math
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from tqdm import tqdm

import lrnr_jax as lrnr
from lrnr_jax.cli import saved
from lrnr_jax.cli.flags import AT, GAUGES, OVERWRITE, TEXT
from lrnr_jax.cli.saved import Saved
from lrnr_jax.cli.shell import Flag, Reply, flag, one_of
from lrnr_jax.common.atomic import replace_text
from lrnr_jax.common.notices import gathered, warn
from lrnr_jax.evaluation.scoreboard import counted
from lrnr_jax.formats import write
from lrnr_jax.formats.gauges import Gauges, Track, read_places
from lrnr_jax.formats.meshes.kinds import is_mesh
from lrnr_jax.formats.meshes.writer import DataMesh, mesh_of_data, mesh_of_files
from lrnr_jax.formats.recognise import files_of
from lrnr_jax.formats.source import DataError
from lrnr_jax.formats.tables.table import text_cell
from lrnr_jax.formats.writers import Series, quoted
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
    """The flags that `Output` reads."""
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
    lines = [",".join(quoted(str(cell)) for cell in row) for row in (map(text_cell, names), *rows)]
    if path:
        replace_text(path, "\n".join(lines) + "\n")
    return "\n".join(lines)


def columns_of(model: Saved, *, band: bool = False) -> dict[str, str]:
    """The model's fields, and perhaps the two ends of their band, with the unit of each."""
    ends = ("", "_lower", "_upper") if band else ("",)
    return {name + end: model.metadata.unit(name) for end in ends for name in model.fields}


class Output:
    """The places and times that `output_flags` ask for, and the writing of values there.

    Attributes:
        times: Those of --times, or the distinct times of a track; None if neither is given.
        track: The track, if --gauges gives one.
    """

    def __init__(self, args: Namespace, model: Saved) -> None:
        self._args, self._model = args, model
        self._own_gauges = saved.own_gauges(args, model)
        self._places: Gauges | Track | None = self._own_gauges
        if args.gauges:
            text = saved.text_options(args)
            self._places = read_places(
                args.gauges, axes=model.axes, metadata=model.metadata, **text
            )
        elif args.at:
            self._places = saved.gauges(args, model)
        self.track = self._places if isinstance(self._places, Track) else None
        self.times = saved.times(args.times, model) if args.times else None
        if self.track and args.times:
            raise ValueError(f"{args.gauges} is a track, which has times; leave out --times")
        if self.track:
            self.times = np.unique(self.track.times)
        self._last: tuple[Points, Bool[np.ndarray, " N"]] | None = None

    def times_or_even(self, span: Sequence[float], count: int) -> Float[np.ndarray, " T"]:
        """The times that are asked for, or else `count` over a range."""
        return np.unique(np.linspace(span[0], span[1], count)) if self.times is None else self.times

    def write(
        self,
        times: Float[np.ndarray, " T"],
        values: AtOneTime,
        columns: Mapping[str, str],
        along: AlongTrack | None = None,
        grid: tuple[int, int, int] = _GRID_POINTS,
    ) -> Reply:
        """Write `values`, with NaN outside the model's domain.

        Args:
            times: When to write. A track has its own.
            values: It is asked only for points within the domain.
            columns: The names and units of its columns.
            along: A quicker way to the values on a track than one call of `values` for each time.
            grid: The default number of points per axis in 1d, in 2d and beyond.
        """
        args, model, track = self._args, self._model, self.track
        format = write.format_of(args.out, args.format if args.mesh is None else "vtk")
        mesh, title, labels = None, "", None
        places: Points | list[np.ndarray]
        if args.mesh is not None:
            (mesh, title), places = _own_mesh(args, model.axes), np.empty((0, len(model.axes)))
        elif self._places:
            places, labels = self._places.points, self._places.names
        else:
            places = _grid(args, model, grid, len(times), len(columns))
        dtype = None

        def frame(time: float, points: Points) -> Rows:
            nonlocal dtype
            if track:
                return self._on_track(track, values, along, len(columns))
            rows = np.full((len(points), len(columns)), np.nan)
            if (inside := self._covered(points)).any():
                rows[inside] = self._within_walls(values, time, points[inside])
            dtype = dtype or self._precision(rows, list(columns), format, len(times))
            bar.update()
            return rows.astype(dtype, copy=False)

        units = dict(model.metadata.units) | {name: unit for name, unit in columns.items() if unit}
        metadata = replace(model.metadata, units=tuple(units.items()))
        times = track.times if track else times
        series = Series(times, places, frame, [*columns], model.axes, metadata, labels, bool(track))
        # The bar appears on a terminal only, and only if the write takes a while.
        with tqdm(desc="writing", total=len(times), delay=1, disable=None, leave=False) as bar:
            write.write_series(args.out, series, format, args.overwrite, mesh)
        facts, written = {"path": str(args.out), "times": len(times)}, counted(len(times), "time")
        if mesh:
            return Reply(f"Wrote {written} on the mesh of {title} to {args.out}", facts)
        what, count = "a track of" if track else f"{written} by", len(series.points)
        text = f"Wrote {what} {counted(count, 'point')} to {args.out}"
        return Reply(text, facts | {"points": count})

    def _on_track(
        self, track: Track, values: AtOneTime, along: AlongTrack | None, columns: int
    ) -> Rows:
        rows = np.full((len(track.times), columns), np.nan)
        inside = self._covered(track.points)
        if along and inside.any():
            rows[inside] = along(track.times[inside], track.points[inside])
            return rows
        for time in np.unique(track.times[inside]):
            now = inside & (track.times == time)
            rows[now] = self._within_walls(values, time, track.points[now])
        return rows

    def _covered(self, points: Points) -> Bool[np.ndarray, " N"]:
        """Which points lie in the domain. The answer is kept, since the points seldom change."""
        if self._own_gauges:  # They were checked when the FastLRNR was made.
            return np.ones(len(points), bool)
        if self._last is None or points is not self._last[0]:
            covered = np.asarray(self._model.covers(points))
            if self._last is None and not covered.all():
                warn(
                    f"{(~covered).sum():,} of {counted(len(points), 'point')} lie outside the "
                    "fitted range or domain, such as on land, and are written as NaN"
                )
            self._last = points, covered
        return self._last[1]

    def _within_walls(self, values: AtOneTime, time: float, points: Points) -> Rows:
        """The values, with NaN where a moving wall has passed."""
        model, rows = self._model, values(time, points)
        mesh = model.terms.mesh if model.terms else None
        if not isinstance(model, lrnr.Model) or not (mesh and mesh.motion):
            return rows
        covered = np.asarray(model.covers(points, [time]))[0]
        if not covered.all():
            warn("the mesh moves, and points are written as NaN at times when they lie outside it")
        return np.where(covered[:, None], rows, np.nan)

    def _precision(self, rows: Rows, names: list[str], format: str, times: int) -> type:
        """Choose the precision from the first time's values, and state the size if it is large."""
        model = self._model
        scales = dict(zip(model.fields, model.units.values.scale, strict=True))
        varying = np.minimum([scales.get(name, np.inf) for name in names], abs(rows))
        with np.errstate(over="ignore"):
            too_coarse = (abs(rows - rows.astype(np.float32)) > _RESOLUTION * varying).any()
        is_netcdf = format in ("netcdf", "cf")
        single = is_netcdf and model.network.gains.dtype == np.float32 and not too_coarse
        size = times * len(rows) * write.bytes_per_point(format, len(names), len(model.axes))
        if (size := size // 2 if single else size) > _LARGE_BYTES:
            tqdm.write(f"Writing up to {write.in_words(size)} to {self._args.out}", sys.stderr)
        return np.float32 if single else float


def _own_mesh(args: Namespace, axes: Sequence[str]) -> tuple[DataMesh, str]:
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
