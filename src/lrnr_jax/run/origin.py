"""Where a run's frames came from, so that they can be read again in the same way."""

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from lrnr_jax.common.arguments import positions
from lrnr_jax.common.atomic import replace_text, stored_json
from lrnr_jax.common.notices import gathered, notice
from lrnr_jax.common.types import Json
from lrnr_jax.data.domain import is_shallow_water, without_dry_land
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.holdout import split, split_last
from lrnr_jax.formats.describe import notes
from lrnr_jax.formats.examples import example
from lrnr_jax.formats.read import find_run_table, read, read_runs

RECORD = "data.json"
FORMAT_VERSION = 1

# These options say what is fitted. The others say how one kind of file is laid out.
_MEANING = ("fields", "names", "dry_tolerance")
# These choose among the contents of one file or folder, and mean nothing for another.
_OF_ONE_SOURCE = ("frames", "sample")


class Parts(NamedTuple):
    """The frames to train on, the withheld frames between them, and the withheld last frames."""

    train: Snapshots
    withheld: Snapshots | None
    last: Snapshots | None = None


@dataclass(frozen=True, kw_only=True)
class Origin:
    """How to read a run's frames. One of `paths`, `example` and `runs` gives the source.

    Attributes:
        paths: A file, folder or pattern, or several files that make one run.
        example: The name of data that ships with the library.
        runs: A table of a family's runs.
        options: The options of `read`.
        keep_land: Whether the cells of shallow-water data that are never wet are kept.
        time_range: The first and last time or date to use.
        withhold: With n, every n-th frame is withheld, or every n-th run of a family; 0 for none.
        withhold_last: This many frames at the end of each run are withheld, to score a forecast.
    """

    paths: tuple[str, ...] = ()
    example: str | None = None
    runs: str | None = None
    options: Json = field(default_factory=dict)
    keep_land: bool = False
    time_range: tuple[float | str, ...] | None = None
    withhold: int = 5
    withhold_last: int = 0

    def __post_init__(self) -> None:
        if self.withhold < 0 or self.withhold == 1:
            raise ValueError(f"`withhold` must be 0, or 2 or more, but is {self.withhold}")
        if self.withhold_last < 0:
            raise ValueError(f"`withhold_last` must be 0 or more, but is {self.withhold_last}")

    @property
    def title(self) -> str:
        """A name for the run: that of its data, or of the folder that holds its files or runs."""
        if self.example:
            return self.example
        path = Path(self.runs or self.paths[0]).absolute()
        listed = self.runs or (path.is_file() and find_run_table(path, None, None))
        return (path.parent if listed or len(self.paths) > 1 else path).name

    def parts(self) -> Parts:
        """Read the frames and split them."""
        data = self._within_range(self.read())
        for note in notes(data):
            notice(note)
        if not self.withhold_last:
            return Parts(*split(data, self.withhold))
        earlier, last = split_last(data, self.withhold_last)
        return Parts(*split(earlier, self.withhold), last)

    def read(self) -> Snapshots:
        """All the frames, with the fields and cells that the run fits."""
        data = self._read_source(self.options)
        if self.keep_land or "dry_tolerance" in self.options:
            return data
        chosen = self.options.keys() & {"fields", "names"}
        if not chosen:
            return without_dry_land(data)
        return self._at_sea_with_chosen_fields(data)

    def moved_to(self, paths: tuple[str, ...], options: Json) -> "Origin":
        """The same way of reading, for other data. `options` override the remembered ones."""
        same = _absolute(paths) == _absolute(self.paths)
        alike = same or {_kind(path) for path in paths} == {_kind(path) for path in self.paths}
        kept = {
            name: value
            for name, value in self.options.items()
            if name in _MEANING or same or (alike and name not in _OF_ONE_SOURCE)
        }
        return replace(self, paths=paths, example=None, runs=None, options=kept | options)

    def save(self, folder: Path) -> None:
        """Write the run's data.json, with absolute paths."""
        runs = self.runs and _absolute((self.runs,))[0]
        facts = asdict(replace(self, paths=_absolute(self.paths), runs=runs))
        text = json.dumps({"format_version": FORMAT_VERSION, **facts}, indent=1)
        replace_text(folder / RECORD, text + "\n")

    def _read_source(self, options: Json) -> Snapshots:
        if self.runs:
            return read_runs(Path(self.runs), **options)[0]
        if not self.example:
            return read(list(self.paths) if len(self.paths) > 1 else self.paths[0], **options)
        if other := sorted(options.keys() - {"fields"}):
            raise ValueError(f"`{other[0]}` is for files; leave it out with `example`")
        data = example(self.example)
        return data.select(options["fields"]) if options else data

    def _at_sea_with_chosen_fields(self, chosen: Snapshots) -> Snapshots:
        """Drop dry land. It is found from all fields, so choosing or renaming cannot change it."""
        if not chosen.patches(0) and "eta" not in self.options.get("fields", ()):
            return without_dry_land(chosen)
        options = {key: self.options[key] for key in self.options.keys() - {"fields", "names"}}
        with gathered():
            try:
                whole = self._read_source(options | {"lazy": True})
            except ValueError:  # The fields had to be named for the file to be read at all.
                whole = None
        if whole is None or not is_shallow_water(whole) or len(whole) != len(chosen):
            return without_dry_land(chosen)
        with gathered():
            whole = self._read_source(options)
        columns = positions(self.options.get("fields", whole.fields), whole.fields, "fields")
        at_sea = without_dry_land(whole).select(columns)
        return replace(at_sea, fields=chosen.fields, metadata=chosen.metadata)

    def _within_range(self, data: Snapshots) -> Snapshots:
        if not self.time_range:
            return data
        try:
            first, last = (data.metadata.numbers(end) for end in self.time_range)
        except ValueError as error:
            raise ValueError(f"`time_range`: {error}") from None
        within = (first <= data.times) & (data.times <= last)
        if within.sum() < 2:
            ends = " ".join(
                f"{end:g}" if isinstance(end, float) else end for end in self.time_range
            )
            raise ValueError(
                f"`time_range` {ends} holds {within.sum()} of the frames, and a fit needs two; "
                f"they run from {data.times.min():.12g} to {data.times.max():.12g} "
                f"{data.metadata.time_units}".rstrip()
            )
        return data[within]


def remembered(folder: Path) -> Origin | None:
    """The origin of the run in `folder`, or None if it recorded none."""
    path = folder / RECORD
    if not path.is_file():
        return None
    fix = "delete it, and give the reading flags yourself"
    with stored_json(path, FORMAT_VERSION, fix) as facts:
        del facts["format_version"]
        facts["paths"] = tuple(facts["paths"])
        return Origin(**facts)


def resumed(origin: Origin, folder: Path) -> Origin:
    """`origin`, with its unset reading options taken from the run in `folder`."""
    earlier = remembered(folder)
    if earlier is None:  # Runs too old to record their origin always kept the land.
        return replace(origin, keep_land=True)
    return replace(
        origin,
        options=earlier.options | origin.options,
        keep_land=earlier.keep_land or origin.keep_land,
        time_range=origin.time_range or earlier.time_range,
        withhold_last=origin.withhold_last or earlier.withhold_last,
    )


def origin_of(folder: Path, paths: tuple[str, ...] = (), options: Json | None = None) -> Origin:
    """How to read the data of the run in `folder`, or `paths` in the same way."""
    # `folder` may be the run's "model" folder instead of the run's own.
    origin = remembered(folder.parent if folder.name == "model" else folder)
    if paths:
        return (origin or Origin()).moved_to(paths, options or {})
    if origin is None:
        raise ValueError(f"{folder} does not record where its data came from; give `data`")
    return replace(origin, options=origin.options | (options or {}))


def _absolute(paths: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(str(Path(path).absolute()) for path in paths)


def _kind(path: str) -> str:
    return "" if Path(path).is_dir() else Path(path).suffix.lower()
