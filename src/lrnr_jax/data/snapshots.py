"""`Snapshots`: fields at a series of times, on any points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from lrnr_jax.common.arguments import positions
from lrnr_jax.common.notices import notice
from lrnr_jax.data import validation
from lrnr_jax.data.frame import Cells, Deferred, Frame, Latest, Layout, Loaded, Patch
from lrnr_jax.data.metadata import Metadata
from lrnr_jax.data.validation import FrameCheck, PerFrame, check_rising, names_for, real_view


@dataclass(frozen=True, eq=False, repr=False)
class Snapshots:
    """Frames of one simulation, or of a family of them.

    Build it with `from_grid`, `from_points`, `from_runs` or `lrnr.read`. Lazy frames are
    read and checked each time that they are used, and stay lazy in whatever is made from them.

    Attributes:
        times: The time of each frame, in float64, increasing within a run.
        fields: A name for each field.
        axes: A name for each space coordinate.
        parameters: The physical parameters of each frame's run; k is 0 for a lone run.
        parameter_names: A name for each of them.
        metadata: Units and the calendar, as far as they are known.

    >>> t, x = np.linspace(0, 1, 5), np.linspace(0, 1, 8)
    >>> data = Snapshots.from_grid(t, [x], np.sin(x - t[:, None]))
    >>> len(data[::2]), data.frame(0).values.shape
    (3, (8, 1))
    """

    times: Float[np.ndarray, " T"]
    fields: tuple[str, ...]
    axes: tuple[str, ...]
    parameters: Float[np.ndarray, "T k"]
    parameter_names: tuple[str, ...]
    _frames: tuple[Loaded | Deferred, ...]
    metadata: Metadata = Metadata()  # noqa: RUF009 (it is frozen)
    _latest: Latest = field(default_factory=Latest, init=False)

    @classmethod
    def from_grid(
        cls,
        times: ArrayLike | None,
        coordinates: Sequence[ArrayLike],
        values: ArrayLike,
        *,
        fields: Sequence[str] | None = None,
        axes: Sequence[str] | None = None,
        metadata: Metadata | None = None,
    ) -> "Snapshots":
        """Frames on one tensor grid.

        Args:
            times: (T,) numbers or dates, increasing. None for a steady solution, whose `values`
                have no axis T.
            coordinates: `[x]`, `[x, y]`, ...: the cell centres along each axis, which may be
                uneven or descending.
            values: (T, nx, ny, ..., C); C may be left out for a single field. A `numpy.memmap`
                is not copied, and gives lazy frames. Masked cells are left out.
            fields: Names of the C fields; by default q0, q1, ...
            axes: Names of the coordinates; by default x, y, z.
            metadata: Units and the calendar.
        """
        values = real_view(values, "values")
        if times is None:
            times, values = [0], values[None]
        times, metadata = validation.times_of(times, metadata)
        frame = validation.grid_frames(len(times), coordinates, values)
        if not isinstance(values, np.memmap):
            frames = list(map(frame, range(len(times))))
            return assemble(times, frames, fields=fields, axes=axes, metadata=metadata)
        first = assemble(times[:1], [frame(0)], fields=fields, axes=axes)
        check = FrameCheck(first.fields, first.dimension)

        def load(i: int) -> Loaded:
            return check(frame(i), _label(times, i)), ()

        deferred = [Deferred(partial(load, i)) for i in range(len(times))]
        return one_run(times, deferred, first.fields, first.axes, metadata)

    @classmethod
    def from_points(
        cls,
        times: ArrayLike | None,
        points: PerFrame,
        values: PerFrame,
        *,
        volumes: PerFrame | None = None,
        fields: Sequence[str] | None = None,
        axes: Sequence[str] | None = None,
        metadata: Metadata | None = None,
    ) -> "Snapshots":
        """Frames on scattered points, which may differ from frame to frame.

        Args:
            times: (T,) numbers or dates, increasing. None for a steady solution, whose `values`
                have no axis T.
            points: (N, d) or (N,) for all frames, or a list with one array per frame.
            values: (T, N, C) or (T, N), or a list with one array per frame. Masked cells are left
                out.
            volumes: (N,), or a list with one array per frame. They weight the errors. By default
                the points of a frame share a volume of 1 equally.
            fields: Names of the C fields; by default q0, q1, ...
            axes: Names of the coordinates; by default x, y, z.
            metadata: Units and the calendar.
        """
        if times is None:
            times, values = [0], real_view(values, "values")[None]
        times, metadata = validation.times_of(times, metadata)
        frames = validation.point_frames(len(times), points, values, volumes)
        return assemble(times, frames, fields=fields, axes=axes, metadata=metadata)

    @classmethod
    def from_runs(
        cls,
        runs: Sequence["Snapshots"],
        parameters: ArrayLike | Mapping[str, ArrayLike],
        *,
        names: Sequence[str] | None = None,
    ) -> "Snapshots":
        """A family of runs, which may differ in times and meshes.

        Args:
            runs: R runs with the same fields and axes.
            parameters: (R, k), a different row for each run; (R,) for one parameter; or R
                values under each name. Under a name they may be text: each category but the
                first then becomes a parameter that is 1 or 0, such as `wall_rough`.
            names: Names of the k parameters; by default mu0, mu1, ...
        """
        if isinstance(runs, Snapshots) or not runs or not all(isinstance(r, cls) for r in runs):
            raise ValueError("runs must be a list of Snapshots, one for each run")
        table, names = validation.parameter_table(parameters, names, len(runs))
        for i, run in enumerate(runs):
            if run.parameter_names:
                raise ValueError(f"runs[{i}] is already a family; pass each run by itself")
            if (run.fields, run.axes) != (runs[0].fields, runs[0].axes):
                raise ValueError(
                    f"runs[{i}] has fields {run.fields} on axes {run.axes}, but runs[0] has "
                    f"{runs[0].fields} on {runs[0].axes}; select the same ones from each"
                )
            # Runs may start at different dates. They are compared by the time since their starts.
            unit, first = run.metadata.time_step, runs[0].metadata.time_step
            if unit and first and unit != first:
                raise ValueError(
                    f"runs[{i}] counts time in {unit}, but runs[0] in {first}; convert one of them"
                )
            for name in (*run.axes, *run.fields):
                unit, first = run.metadata.unit(name), runs[0].metadata.unit(name)
                if unit and first and unit != first:
                    notice(
                        f"runs[{i}]: {name} is in {unit}, but in {first} in runs[0]; it is not "
                        "converted"
                    )
        return cls(
            _frozen(np.concatenate([run.times for run in runs])),
            runs[0].fields,
            runs[0].axes,
            _frozen(np.repeat(table, list(map(len, runs)), axis=0)),
            names,
            tuple(frame for run in runs for frame in run._frames),
            runs[0].metadata,
        )

    def runs(self) -> list[Int[np.ndarray, " _"]]:
        """The frame numbers of each run: `data[data.runs()[0]]` is the first run."""
        found: dict[bytes, list[int]] = {}
        for i, row in enumerate(self.parameters):
            found.setdefault(row.tobytes(), []).append(i)
        return [np.array(frames) for frames in found.values()]

    @property
    def dimension(self) -> int:
        """The number of space coordinates."""
        return len(self.axes)

    @property
    def steady(self) -> bool:
        """Whether it is a family whose runs are one frame each, with no change in time."""
        return bool(self.parameter_names) and bool(np.ptp(self.times) == 0)

    @property
    def lazy(self) -> bool:
        """Whether any frame is read only when it is used."""
        return any(isinstance(frame, Deferred) for frame in self._frames)

    def frame(self, index: int) -> Frame:
        """Read-only points (N, d), values (N, C) and volumes (N,) of one frame's leaf cells."""
        return self._latest.get(self._frames[index])[0]

    def patches(self, index: int) -> tuple[Patch, ...]:
        """The mesh patches of one frame; empty unless the data came from Clawpack."""
        layout = layout_of(self, index)
        return () if isinstance(layout, Cells) else layout

    def select(self, fields: Sequence[str | int]) -> "Snapshots":
        """Keep some fields, given by name or position."""
        fields = [fields] if isinstance(fields, str | int) else fields
        columns = positions(fields, self.fields, "fields")
        names = [self.fields[c] for c in columns]
        return changed(self, lambda frame: frame._replace(values=frame.values[:, columns]), names)

    def where(
        self, keep: Callable[[np.ndarray, np.ndarray], Bool[np.ndarray, " N"]]
    ) -> "Snapshots":
        """Keep the cells for which `keep(points, values)` is true, frame by frame."""

        def kept(frame: Frame) -> Frame:
            mask = np.asarray(keep(frame.points, frame.values))
            if mask.dtype != bool or mask.shape != frame.volumes.shape:
                raise ValueError(
                    f"keep must return one boolean per cell, shape {frame.volumes.shape}, but "
                    f"returned {mask.dtype} of shape {mask.shape}"
                )
            return Frame(*(array[mask] for array in frame))

        return changed(self, kept, self.fields)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int | slice | Sequence[int] | np.ndarray) -> "Snapshots":
        """Some of the frames, chosen by a slice, a number, a list of numbers or a mask."""
        chosen = np.atleast_1d(np.arange(len(self))[index])
        if chosen.size == 0:
            raise ValueError(f"the index {index} selects none of the {len(self)} frames")
        part = replace(
            self,
            times=_frozen(self.times[chosen]),
            parameters=_frozen(self.parameters[chosen]),
            _frames=tuple(self._frames[i] for i in chosen),
        )
        for frames in part.runs():
            check_rising(part.times[frames])
        return part

    def __repr__(self) -> str:
        if self.steady:
            return f"Snapshots({len(self)} steady runs, axes {self.axes}, fields {self.fields})"
        family = f" of {len(self.runs())} runs" if self.parameter_names else ""
        return (
            f"Snapshots({len(self)} frames{family}, t from {self.times.min():.12g} to "
            f"{self.times.max():.12g}, axes {self.axes}, fields {self.fields})"
        )


class Named(Protocol):
    """`Snapshots`, a `Model` or a `FastLRNR`."""

    @property
    def axes(self) -> tuple[str, ...]: ...

    @property
    def fields(self) -> tuple[str, ...]: ...

    @property
    def parameter_names(self) -> tuple[str, ...]: ...


def check_snapshots(data: object, name: str = "data") -> None:
    """Refuse anything but `Snapshots`."""
    if not isinstance(data, Snapshots):
        raise ValueError(f"{name} must be Snapshots, not {type(data).__name__}; see lrnr.read")


def matched(reference: Named, data: Snapshots, name: str = "data") -> Snapshots:
    """`data` with the fields of `reference`, or an error if the two cannot be compared.

    Further fields are left out. Names may differ, since many formats store none, but the same
    names in another order are taken for a mistake.
    """
    check_snapshots(data, name)
    if set(reference.fields) < set(data.fields):
        data = data.select(reference.fields)
    owner = "the training data" if isinstance(reference, Snapshots) else "the model"
    for kind, ours, theirs in (
        ("axes", reference.axes, data.axes),
        ("fields", reference.fields, data.fields),
        ("parameters", reference.parameter_names, data.parameter_names),
    ):
        reordered = ours != theirs and set(ours) == set(theirs)
        if len(ours) != len(theirs) or reordered:
            raise ValueError(
                f"{name} has the {kind} {list(theirs)}, but {owner} has {list(ours)}; pass the "
                "same ones in the same order"
            )
    return data


def merged(first: Snapshots, second: Snapshots) -> Snapshots:
    """Two parts of the same data together again, in order of run and time."""
    times = np.concatenate([first.times, second.times])
    parameters = np.concatenate([first.parameters, second.parameters])
    frames = first._frames + second._frames
    both = replace(first, times=times, parameters=parameters, _frames=frames)
    return both[np.concatenate([run[np.argsort(times[run])] for run in both.runs()])]


def layout_of(data: Snapshots, index: int) -> Layout:
    """What the file said of the mesh of one frame: its AMR patches or its own cells."""
    return data._latest.get(data._frames[index])[1]


def assemble(
    times: Float[np.ndarray, " T"],
    frames: Sequence[Frame],
    *,
    fields: Sequence[str] | None = None,
    axes: Sequence[str] | None = None,
    patches: Sequence[Layout] | None = None,
    metadata: Metadata | None = None,
) -> Snapshots:
    """Check float64 frames and make them a `Snapshots`, which then owns the arrays."""
    dimension, count = frames[0].points.shape[-1], frames[0].values.shape[-1]
    if dimension == 0 or count == 0:
        raise ValueError("frame 0 needs at least one coordinate and one field")
    axes = axis_names(axes, dimension)
    fields = names_for(fields, [f"q{i}" for i in range(count)], "fields")
    check = FrameCheck(fields, dimension)
    checked = [check(frame, _label(times, i)) for i, frame in enumerate(frames)]
    meshes = [()] * len(frames) if patches is None else patches
    return one_run(times, list(zip(checked, meshes, strict=True)), fields, axes, metadata)


def one_run(
    times: Float[np.ndarray, " T"],
    frames: Sequence[Loaded | Deferred],
    fields: tuple[str, ...],
    axes: tuple[str, ...],
    metadata: Metadata | None = None,
) -> Snapshots:
    """A lone run, of frames that are checked already or will be as they are read."""
    check_rising(times)
    parameters = np.zeros((len(times), 0))
    return Snapshots(
        _frozen(times), fields, axes, parameters, (), tuple(frames), metadata or Metadata()
    )


def axis_names(given: Sequence[str] | None, dimension: int) -> tuple[str, ...]:
    """The given names of the coordinates, or else the usual ones."""
    usual = "xyz"[:dimension] if dimension <= 3 else [f"x{i}" for i in range(dimension)]
    return names_for(given, usual, "axes")


def changed(data: Snapshots, change: Callable[[Frame], Frame], fields: Sequence[str]) -> Snapshots:
    """`data` with `change` applied to each frame: now, or when a lazy one is read."""
    check = FrameCheck(fields, data.dimension)
    times = data.times

    def apply(i: int, stored: Loaded | Deferred) -> Loaded:
        frame, layout = stored.load() if isinstance(stored, Deferred) else stored
        return check(change(frame), _label(times, i), finite=True), layout

    frames = tuple(
        Deferred(partial(apply, i, stored), stored.release)
        if isinstance(stored, Deferred)
        else apply(i, stored)
        for i, stored in enumerate(data._frames)
    )
    return replace(data, fields=names_for(fields, fields, "fields"), _frames=frames)


def _label(times: Float[np.ndarray, " T"], i: int) -> str:
    return f"frame {i} (t = {times[i]:.12g})"


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
