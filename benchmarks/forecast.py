"""Four frames past the data: `lrnr.forecast` against PyDMD and the last frame.

Each run of the suite is fitted on its first four fifths, and corrected. The error is the relative
L1 error of the frame four steps later, as the mean over the fields. PyDMD is given the best of 32
settings, chosen with hindsight by that very error.

`periodic` is a wake that repeats exactly, where DMD should win.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lrnr_jax as lrnr
from benchmarks.cache import data_digest, kept
from benchmarks.contenders import linear
from benchmarks.harness import TINY, in_processes, markdown_table, new_parser, rounded, write_json
from benchmarks.runs import HELD_OUT, RUNS, TUNING, available, whole
from lrnr_jax.common.notices import gathered
from lrnr_jax.data.domain import without_dry_land
from lrnr_jax.forecasting.continuation import usual_frames
from lrnr_jax.forecasting.forecast import REFIT, forecast_frame
from lrnr_jax.geometry.remap import Remap
from lrnr_jax.model.errors import errors_of
from lrnr_jax.training.setup import shaped_like

LEAD = 4
FITTED_FRACTION = 0.8
PERIODIC = "periodic"
# Errors below this count as equal.
EXACT = 1e-4


class Row(NamedTuple):
    """One run's errors `LEAD` frames ahead, as fractions."""

    run: str
    frames: int
    last_frame: float
    dmd: float
    dmd_setting: str
    lrnr: float
    stated: float
    method: str
    worst_understatement: float  # The true error over the stated one, in the worst field.

    @property
    def gain(self) -> float:
        """How many times better the forecast is than the better rival."""
        return max(min(self.last_frame, self.dmd), EXACT) / max(self.lrnr, EXACT)


def wake() -> lrnr.Snapshots:
    """Five periods of a street of vortices: three harmonics that travel downstream."""
    t, x, y = np.linspace(0, 5, 81), np.linspace(0, 3, 72), np.linspace(-1, 1, 32)
    time, along, across = np.meshgrid(t, x, y, indexing="ij")
    vorticity = sum(
        np.cos(2 * np.pi * n * (along / 1.5 - time) + n) * across ** (1 - n % 2) / n**2
        for n in (1, 2, 3)
    )
    values = np.tanh(2 * along) * np.exp(-4 * across**2) * vorticity
    return lrnr.Snapshots.from_grid(t, [x, y], values, fields=["vorticity"])


def split(name: str) -> tuple[lrnr.Snapshots, lrnr.Snapshots]:
    """The frames to fit, and the one to forecast."""
    with gathered():
        data = wake() if name == PERIODIC else without_dry_land(whole(name))
    count = min(int(FITTED_FRACTION * len(data)), len(data) - LEAD)
    return data[:count], data[count - 1 + LEAD]


def rivals(name: str, train: lrnr.Snapshots, target: lrnr.Snapshots) -> dict[str, float | str]:
    """The errors of the last frame and of the best DMD, from the cache if it has them."""

    def error(values: np.ndarray) -> float:
        return float(errors_of(lambda _: values, target).l1.mean())

    def fill(folder: Path) -> None:
        mesh = target.frame(0), target.patches(0)
        frames = np.stack(
            [Remap(train.frame(i), train.patches(i)).onto(*mesh) for i in range(len(train))]
        )
        errors = {setting: error(values) for setting, values in linear.dmd_forecasts(frames, LEAD)}
        best = min(errors, key=lambda setting: np.nan_to_num(errors[setting], nan=np.inf))
        found = {"last_frame": error(frames[-1]), "dmd": errors[best], "dmd_setting": best}
        (folder / "errors.json").write_text(json.dumps(found))

    key = [data_digest(train), data_digest(target)]
    folder = kept(f"forecast-rivals-{name}", key, fill, (Path(linear.__file__),))
    return json.loads((folder / "errors.json").read_text())


def models(name: str, train: lrnr.Snapshots, config: lrnr.Config) -> tuple[lrnr.Model, lrnr.Model]:
    """The cached model, and the backtest's model that `forecast` would fit by default."""

    def fill(folder: Path) -> None:
        model = lrnr.fit(train, config).model
        refit = shaped_like(lrnr.Config(steps=config.steps) if config.steps else REFIT, model)
        lrnr.save(model, folder / "model")
        lrnr.save(lrnr.fit(train[: -usual_frames(len(train))], refit).model, folder / "blind")

    key = [repr((config.seconds, config.steps, config.width, REFIT.steps)), data_digest(train)]
    folder = kept(f"forecast-{name}", key, fill)
    return lrnr.load(folder / "model"), lrnr.load(folder / "blind")


def measure(name: str, config: lrnr.Config) -> Row:
    """Fit one run, and score the three forecasts."""
    train, target = split(name)
    model, blind = models(name, train, config)
    ahead = lrnr.forecast(lrnr.correct(model, train), train, refit=blind)
    time, points = target.times[0], target.frame(0).points
    errors = errors_of(lambda _: forecast_frame(ahead, time, points), target).l1
    stated = ahead.error(time)[0]
    return Row(
        run=name,
        frames=len(train),
        lrnr=float(errors.mean()),
        stated=float(stated.mean()),
        method=ahead.method,
        worst_understatement=float((errors / np.maximum(stated, np.finfo(float).eps)).max()),
        **rivals(name, train, target),
    )


def table(rows: list[Row]) -> str:
    """The results as Markdown, with errors in percent."""
    header = ["Run", "Frames", "Last frame", "PyDMD", "LRNR", "Stated", "Gain", "Method"]
    lines = [
        [
            row.run,
            row.frames,
            *(rounded(100 * error) for error in (row.last_frame, row.dmd, row.lrnr, row.stated)),
            rounded(row.gain),
            row.method,
        ]
        for row in rows
    ]
    return markdown_table(header, lines)


def summary(title: str, rows: list[Row]) -> str:
    """The three figures that a set of runs is judged by."""
    gain = np.median([row.gain for row in rows])
    least = min(rows, key=lambda row: row.gain)
    over_last = max(row.lrnr / row.last_frame for row in rows)
    over_stated = max(row.worst_understatement for row in rows)
    return (
        f"{title} ({len(rows)}): a gain of {rounded(gain)} in the median, and at least "
        f"{rounded(least.gain)} (`{least.run}`); at most "
        f"{rounded(over_last, 3)} times the last frame's error, and {rounded(over_stated)} times "
        "the stated error of any field."
    )


def main(argv: Sequence[str] | None = None) -> None:
    """Print the table and its medians, and write them as JSON."""
    parser = new_parser("forecast", __doc__)
    parser.add_argument("--only", nargs="+", choices=[*RUNS, PERIODIC], help="only these runs")
    parser.add_argument("--seconds", type=float, default=20.0, help="of each fit (default 20)")
    parser.add_argument("--steps", type=int, help="of each fit and refit, in place of --seconds")
    options = parser.parse_args(argv)
    names = options.only or (["euler1d"] if options.quick else [*available(), PERIODIC])
    config = lrnr.Config(steps=options.steps, seconds=None if options.steps else options.seconds)
    if options.quick:
        config = lrnr.Config(**TINY, steps=200)
    rows = list(in_processes(measure, [(name, config) for name in names], options.jobs))

    print(table(rows), end="\n\n")
    for title, runs in (("Held-out runs", HELD_OUT), ("Tuning runs", TUNING), ("All", RUNS)):
        if chosen := [row for row in rows if row.run in runs]:
            print(summary(title, chosen))
    write_json([row._asdict() | {"gain": row.gain} for row in rows], options.out / "forecast.json")


if __name__ == "__main__":
    main()
