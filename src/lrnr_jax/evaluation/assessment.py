"""`assess`: whether a model is to be trusted, and what to try next."""

from dataclasses import dataclass, replace

from lrnr_jax.common.notices import warn
from lrnr_jax.common.types import Json
from lrnr_jax.data.compatibility import matched
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.baselines import interpolators, quick_pod
from lrnr_jax.evaluation.holdout import evenly
from lrnr_jax.evaluation.scoreboard import scoreboard, verdict_lines
from lrnr_jax.evaluation.scores import Scores, constants_of, score
from lrnr_jax.evaluation.verdict import Commands, Evidence, Grade, Verdict, advise, judge
from lrnr_jax.model.model import Model, check_model

# The training error is there to be compared with the withheld one, for which a sample serves.
_MOST_TRAINING_FRAMES = 40

_IN_PYTHON = Commands(
    use="model.predict(times, points)",
    train_longer="lrnr.fit(train, lrnr.Config(seconds=600))",
    train_on_all="lrnr.fit(data)",
    withhold="lrnr.assess(lrnr.fit(data[::2]).model, data[::2], data[1::2])",
    lower_rate="lrnr.fit(train, lrnr.Config(learning_rate=1e-3))",
)


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """What `assess` returns. Printing it shows the table, the verdict and the advice."""

    _evidence: Evidence
    _verdict: Verdict
    _units: tuple[str, ...]
    _commands: Commands = _IN_PYTHON

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the fields."""
        return self._evidence.fields

    @property
    def trained(self) -> Scores:
        """The errors on the training frames; of more than 40, on 40 that are evenly spread."""
        return self._evidence.trained

    @property
    def withheld(self) -> Scores | None:
        """The errors on the withheld frames, beside those of the baselines."""
        return self._evidence.withheld

    @property
    def grade(self) -> Grade:
        """One of "good", "underfitted", "short of frames" and "untested"."""
        return self._verdict.grade

    @property
    def useless(self) -> bool:
        """Whether the model is so poor that `lrnr fit` would exit with 3."""
        return self._verdict.useless

    @property
    def verdict(self) -> str:
        """The grade and its reasons, in a sentence."""
        return self._verdict.sentence

    @property
    def advice(self) -> str:
        """The one command to try next."""
        return advise(self.grade, self._evidence.noun, self._commands)

    def as_dict(self) -> Json:
        """Everything, in the form that a run's metrics.json has."""
        withheld = self.withheld
        return {
            "fields": list(self.fields),
            "units": list(self._units),
            "frames": {
                "trained": self.trained.frames,
                "withheld": withheld.frames if withheld else 0,
            },
            "scored_on": f"withheld {self._evidence.noun}s" if withheld else "training frames",
            "errors": (withheld or self.trained).as_dict(),
            "training_errors": self.trained.as_dict(),
            "verdict": self._verdict._asdict() | {"advice": self.advice},
        }

    def __repr__(self) -> str:
        facts = self.as_dict()
        return "\n".join([scoreboard(facts), "", *verdict_lines(facts)])


def assess(model: Model, train: Snapshots, withheld: Snapshots | None = None) -> Assessment:
    """Judge a model beside two constant guesses, linear and cubic interpolation, and POD.

    Errors are measured against what varies in time, so that a deep sea or a mean temperature of
    290 K cannot flatter them.

    Args:
        model: A fitted model. Of a corrected one, the network alone is scored too.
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
    constants = constants_of(model, train)
    sample = train[evenly(len(train), _MOST_TRAINING_FRAMES)]
    trained = replace(score(model, sample, constants, {}), frames=len(train))
    if withheld is None:
        evidence = Evidence(model.fields, trained, None, (), "frame", (len(train), 0))
    else:
        withheld = matched(model, withheld, "withheld")
        _warn_if_seen(train, withheld)
        rivals = interpolators(train, withheld)
        unseen = score(model, withheld, constants, rivals | quick_pod(train, withheld))
        if _run_keys(withheld) <= _run_keys(train):
            noun, counts = "frame", (len(train), len(withheld))
        else:
            noun, counts = "run", (len(train.runs()), len(withheld.runs()))
        evidence = Evidence(model.fields, trained, unseen, tuple(rivals), noun, counts)
    return Assessment(evidence, judge(evidence), field_units(model))


def reworded(
    assessment: Assessment, commands: Commands | None, verdict: Verdict | None
) -> Assessment:
    """`assessment` as a run gives it: with the run's commands, and perhaps its own verdict."""
    return replace(
        assessment, _commands=commands or _IN_PYTHON, _verdict=verdict or assessment._verdict
    )


def field_units(model: Model) -> tuple[str, ...]:
    """The unit of each field, or "" where the data stated none."""
    return tuple(model.metadata.unit(name) or "" for name in model.fields)


def _run_keys(data: Snapshots) -> set[bytes]:
    return {row.tobytes() for row in data.parameters}


def _warn_if_seen(train: Snapshots, withheld: Snapshots) -> None:
    def frame_keys(data: Snapshots) -> set[tuple[float, bytes]]:
        return {(t, mu.tobytes()) for t, mu in zip(data.times, data.parameters, strict=True)}

    if shared := frame_keys(train) & frame_keys(withheld):
        warn(
            f"{len(shared)} of the {len(withheld)} withheld frames are in train too, which "
            "flatters every method; pass separate parts, such as data[::2] and data[1::2]"
        )
