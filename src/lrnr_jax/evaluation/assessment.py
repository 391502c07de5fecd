"""`assess`: whether a model is to be trusted, and what to try next."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Int

from lrnr_jax.common.arguments import evenly
from lrnr_jax.common.notices import warn
from lrnr_jax.common.types import Json
from lrnr_jax.data.snapshots import Snapshots, matched
from lrnr_jax.evaluation.baselines import rival_names
from lrnr_jax.evaluation.holdout import has_new_runs, split
from lrnr_jax.evaluation.scoreboard import NETWORK, scoreboard, verdict_lines
from lrnr_jax.evaluation.scores import CELLS, Scores, score
from lrnr_jax.evaluation.verdict import (
    Commands,
    Evidence,
    Grade,
    Verdict,
    advise,
    find_causes,
    judge,
)
from lrnr_jax.model.model import Model, check_model

# The training error is only compared with the withheld error, so it gets a smaller sample:
# this many frames, and a quarter of the cells.
_TRAINING_FRAMES = 40
_TRAINING_CELLS = CELLS // 4
# If nothing was withheld, the rivals are tested by leaving out every n-th frame or run.
_LEFT_OUT_EVERY = 5


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """What `assess` returns. Printing it shows the table, the verdict and the advice."""

    _evidence: Evidence
    _verdict: Verdict
    _units: tuple[str, ...]
    _commands: Commands = Commands()  # noqa: RUF009 (it is a tuple)
    # A row of time and parameters per scored frame: one array for training, and one for withheld.
    _places: tuple[np.ndarray, ...] = ()

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the fields."""
        return self._evidence.fields

    @property
    def trained(self) -> Scores:
        """The errors on about 40 of the training frames, which include some of every run."""
        return self._evidence.trained

    @property
    def withheld(self) -> Scores | None:
        """The errors on the withheld frames, beside those of the baselines."""
        return self._evidence.withheld

    @property
    def grade(self) -> Grade:
        """Either "good", "untested", or what limits the model; docs/verdict.md lists the grades."""
        return self._verdict.grade

    @property
    def useless(self) -> bool:
        """Whether the model is so poor that `lrnr fit` would exit with status 3."""
        return self._verdict.useless

    @property
    def verdict(self) -> str:
        """The grade and its reasons, in a sentence."""
        return self._verdict.sentence

    @property
    def advice(self) -> str:
        """The one command to try next."""
        return advise(self._evidence, self._verdict, self._commands)

    def as_dict(self) -> Json:
        """Everything, in the form that a run's metrics.json has."""
        withheld = self.withheld
        scores = withheld or self.trained
        rivals = self._evidence.best_rivals()[0] if withheld else []
        facts = {
            "fields": list(self.fields),
            "units": list(self._units),
            "frames": {
                "trained": self.trained.frames,
                "withheld": withheld.frames if withheld else 0,
            },
            "scored_on": f"withheld {self._evidence.noun}s" if withheld else "training frames",
            "errors": scores.as_dict(),
            "best_rival": rivals,
            "sample": scores.sample and scores.sample._asdict(),
            "training_errors": self.trained.as_dict(),
            "verdict": self._verdict._asdict() | {"advice": self.advice},
        }
        if self._places:
            facts["by_frame"] = _by_frame(scores, self._places[-1], rivals)
            facts["training_by_frame"] = _by_frame(self.trained, self._places[0], [])
        return facts

    def __repr__(self) -> str:
        facts = self.as_dict()
        return "\n".join([scoreboard(facts), "", *verdict_lines(facts)])


def assess(model: Model, train: Snapshots, withheld: Snapshots | None = None) -> Assessment:
    """Judge a model against interpolation: local polynomials, splines or a Gaussian process.

    Errors are relative to the variation in time, so that a deep sea or a mean temperature of
    290 K cannot make them look small. Large data is scored on a sample of its cells, and the table
    then says so; `errors` is always exact.

    Args:
        model: A fitted model. If it is corrected, the network alone is scored too.
        train: The frames that it was fitted to. The baselines are built from these.
        withheld: Frames or runs that it never saw. Without any, it cannot be called good.

    >>> import numpy as np
    >>> from lrnr_jax import Config, fit
    >>> t, x = np.linspace(0, 1, 21), np.linspace(0, 1, 32)
    >>> data = Snapshots.from_grid(t, [x], 290 + np.tanh(8 * (x - t[:, None])))
    >>> hasty = fit(data[::2], Config(width=16, rank=4, depth=3, steps=1)).model
    >>> assess(hasty, data[::2], data[1::2]).grade
    'underfitted'
    """
    check_model(model)
    train = matched(model, train, "train")
    correction = model.terms.correction if model.terms else None
    if withheld is not None and correction and correction.frames > len(train):
        warn(
            f"the correction holds {correction.frames} frames and train has {len(train)}, so it "
            "may hold the withheld ones, as those of `lrnr fit` do; only the network is judged. "
            "`lrnr report RUN` shows the scores from before they were added"
        )
        model, correction = model.uncorrected, None
    shown = train[_training_frames(train)]
    trained = replace(score(model, train, shown, cells=_TRAINING_CELLS), frames=len(train))
    if withheld is None:
        known, tested = split(train, _LEFT_OUT_EVERY)
    else:
        known, tested = train, matched(model, withheld, "withheld")
        _warn_if_seen(train, tested)
        withheld = tested

    by_run = has_new_runs(known, tested) if tested else bool(train.parameter_names)
    counts = [len(part.runs() if by_run else part) if part else 0 for part in (train, withheld)]
    rivals = tuple(rival_names(known, tested)) if tested else ()
    cells = CELLS if withheld else _TRAINING_CELLS
    scores = score(model, known, tested, rivals, cells) if tested else None
    evidence = Evidence(
        model.fields,
        trained,
        scores if withheld else None,
        rivals,
        "run" if by_run else "frame",
        (counts[0], counts[1]),
        left_out=None if withheld else scores,
        optimism=correction.optimism if correction and withheld else (),
    )
    verdict = judge(evidence)
    if verdict.useless or verdict.grade not in ("good", "untested"):
        evidence = evidence._replace(causes=find_causes(model, withheld or train, shown, trained))
        verdict = judge(evidence)
    places = [np.column_stack([part.times, part.parameters]) for part in (shown, withheld) if part]
    return Assessment(evidence, verdict, field_units(model), _places=tuple(places))


def reworded(
    assessment: Assessment, commands: Commands | None, verdict: Verdict | None
) -> Assessment:
    """`assessment` with a run's own commands, and with its own verdict if one is given."""
    return replace(
        assessment, _commands=commands or Commands(), _verdict=verdict or assessment._verdict
    )


def field_units(model: Model) -> tuple[str, ...]:
    """The unit of each field, or "" where the data stated none."""
    return tuple(model.metadata.unit(name) or "" for name in model.fields)


def _training_frames(train: Snapshots) -> Int[np.ndarray, " _"]:
    """Frames at the midpoints of equal parts of each run. A single run includes its ends."""
    runs = train.runs()
    if len(runs) == 1:
        return np.array(evenly(len(train), _TRAINING_FRAMES))
    count = max(_TRAINING_FRAMES // len(runs), 3)
    middles = (np.arange(count) + 0.5) / count
    return np.unique([frames[(middles * len(frames)).astype(int)] for frames in runs])


def _by_frame(scores: Scores, places: np.ndarray, rivals: list[str]) -> Json:
    """The errors of the model and of each field's best rival, as fractions of what varies."""
    columns = [scores.by_frame(name)[:, c] for c, name in enumerate(rivals)]
    return {
        "times": places[:, 0].tolist(),
        "parameters": places[:, 1:].tolist(),
        "model": scores.by_frame().tolist(),
        "network": scores.by_frame(NETWORK).tolist(),
        "rival": np.transpose(columns).tolist() if rivals else None,
    }


def _warn_if_seen(train: Snapshots, withheld: Snapshots) -> None:
    def frame_keys(data: Snapshots) -> set[tuple[float, bytes]]:
        return {(t, mu.tobytes()) for t, mu in zip(data.times, data.parameters, strict=True)}

    if shared := frame_keys(train) & frame_keys(withheld):
        warn(
            f"{len(shared)} of the {len(withheld)} withheld frames are in train too, which "
            "flatters every method; pass separate parts, such as data[::2] and data[1::2]"
        )
