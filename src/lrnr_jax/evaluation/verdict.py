"""From scores to a grade, the causes of a poor one, and the one step to try next."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree
from scipy.special import ndtri

from lrnr_jax.common.arguments import evenly
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.scoreboard import CONSTANT, NETWORK, STILL, brief, counted, percent
from lrnr_jax.evaluation.scores import Scores
from lrnr_jax.model.errors import has_background
from lrnr_jax.model.model import Model, predict_frame

Grade = Literal[
    "good",
    "underfitted",
    "short of frames",
    "limited by noise",
    "nearly steady",
    "fitted to flags",
    "untested",
    "diverged",
]

# Errors are fractions of what varies, which is the distance from the data u to a guess g that
# ignores time. A model m with |m − u| < |u − g| / 2 is, by the triangle inequality, nearer to the
# data than to that guess. From an error of 1/2 on it need not be, and the field counts as missed.
USELESS = 0.5
# These three are conventions, which docs/verdict.md states.
GOOD = 0.05  # Below this error, pictures of the model and of the data look alike.
FINE = 0.01  # Below this error, losing to a rival earns only a remark.
_TIE_FACTOR = 1.25  # Errors within this factor of each other count as a tie.
# The model works in float32, so errors below this count as equal.
_EXACT = 1e-5


def _select_in_python(fields: Sequence[str]) -> str:
    return f"lrnr.fit(train.select({list(fields)!r}))"


def _settled_in_python(start: float, end: float) -> str:
    return f"lrnr.fit(train[train.times >= {start!r}], lrnr.Config(background=True))"


class Commands(NamedTuple):
    """What to type for each next step. The defaults are for Python.

    `only_fields` gives the command that fits some fields. `settled` gives the command that fits a
    range of times, with a background.
    """

    use: str = "model.predict(times, points)"
    train_longer: str = "lrnr.fit(train, lrnr.Config(seconds=600))"
    train_on_all: str = "lrnr.fit(data)"
    withhold: str = "lrnr.assess(lrnr.fit(data[::2]).model, data[::2], data[1::2])"
    lower_rate: str = "lrnr.fit(train, lrnr.Config(learning_rate=1e-3))"
    only_fields: Callable[[Sequence[str]], str] = _select_in_python
    settled: Callable[[float, float], str] = _settled_in_python


class Causes(NamedTuple):
    """What was measured on the data to explain a poor score, by field.

    Attributes:
        noise: The mean size of the part of the error that changes at random from cell to cell.
        whole: Whether the field holds only whole numbers.
        settles: The time from which the flow is nearly steady, or NaN if fitting from then on,
            with a background, would change nothing.
        end: The last time.
    """

    noise: Float[np.ndarray, " C"]
    whole: Bool[np.ndarray, " C"]
    settles: Float[np.ndarray, " C"]
    end: float


class Evidence(NamedTuple):
    """What a verdict rests on.

    Attributes:
        fields: The names of the fields.
        trained: Scores on training frames.
        withheld: Scores on withheld frames, if there are any.
        interpolators: The rivals, which are methods of `withheld` or `left_out`.
        noun: What was withheld: "frame" or "run".
        counts: The numbers of frames or runs that were trained on, and that were withheld.
        left_out: If nothing was withheld, scores on training frames left out of the rivals' data.
        optimism: If withheld frames were used to choose the correction, the factor by which its
            error is larger on other frames, by field.
        causes: The causes of a poor score. They are measured only if the model is not good.
    """

    fields: tuple[str, ...]
    trained: Scores
    withheld: Scores | None
    interpolators: tuple[str, ...]
    noun: str
    counts: tuple[int, int]
    left_out: Scores | None = None
    optimism: tuple[float, ...] = ()
    causes: Causes | None = None

    def best_rivals(self) -> tuple[list[str], Float[np.ndarray, " C"]]:
        """For each field, the name and error of the best rival; without any, no names and 0."""
        scores = self.withheld or self.left_out
        if scores is None:
            return [], np.zeros(len(self.fields))
        errors = np.array([scores.relative(name) for name in self.interpolators])
        return [self.interpolators[k] for k in errors.argmin(axis=0)], errors.min(axis=0)


class Verdict(NamedTuple):
    """A grade, whether the model is of no use, and a sentence or two that say why."""

    grade: Grade
    useless: bool
    sentence: str


DIVERGED = Verdict("diverged", True, "The fit diverged, and the model is its last sound state.")


def judge(evidence: Evidence) -> Verdict:
    """Grade a model by its worst field. No step compares one field's values with another's."""
    found = _Findings(evidence)
    grade, c = found.grade()
    state = {
        "short of frames": f"short of {evidence.noun}s",
        "nearly steady": "of a nearly steady flow",
    }.get(grade, grade)
    useless = found.useless()
    if useless:
        state += ", and not to be trusted" if grade == "untested" else ", and useless as it stands"
    sentences = [f"The model is {state}: {found.reason(grade, c)}.", *found.remarks()]
    return Verdict(grade, useless, " ".join(sentences))


def advise(evidence: Evidence, verdict: Verdict, commands: Commands) -> str:
    """A few words, and then the one command to try next."""
    found = _Findings(evidence)
    _, c = found.grade()
    noun, fields = evidence.noun, evidence.fields

    def without(left_out: Bool[np.ndarray, " C"]) -> str:
        return commands.only_fields([f for f, out in zip(fields, left_out, strict=True) if not out])

    if verdict.grade == "fitted to flags":
        return f"Fit the other fields alone: {without(found.flags)}"
    if verdict.grade == "nearly steady" and evidence.causes:
        command = commands.settled(float(evidence.causes.settles[c]), evidence.causes.end)
        return f"To resolve what still varies, fit it apart from the steady flow: {command}"
    if noun == "run" and found.tested and found.unpredictable[c] and verdict.grade != "diverged":
        then = "add runs; more training will not help."
        if verdict.grade == "underfitted":
            then = f"train for longer: {commands.train_longer}"
        return (
            "Check that every setting in which the runs differ is a parameter, text columns "
            f"included. If so, {then}"
        )
    if verdict.grade == "short of frames":
        more = "Save frames more often" if noun == "frame" else "Add runs"
        if not found.unpredictable[c]:
            return f"{more} if you can; if not, train on all that you have: {commands.train_on_all}"
        if found.unpredictable.all():
            return f"{more}; more training will not help."
        return (
            f"{more}; more training will not help. If {fields[c]}, which varies by "
            f"{brief(found.scores.variation[c])}, is only a solver's rounding, leave it out: "
            f"{without(np.arange(len(fields)) == c)}"
        )
    return {
        "good": f"Use it: {commands.use}",
        "limited by noise": f"More training will not help. Use it as it is: {commands.use}",
        "underfitted": f"Train for longer: {commands.train_longer}",
        "untested": f"Test it on {noun}s that it has not seen: {commands.withhold}",
        "diverged": f"Lower the learning rate: {commands.lower_rate}",
    }[verdict.grade]


def _beyond_noise(
    error: Float[np.ndarray, "*T C"], noise: Float[np.ndarray, " C"]
) -> Float[np.ndarray, "*T C"]:
    """The error relative to the variation, with the noise removed from both in quadrature."""
    return np.sqrt(np.maximum(error**2 - noise**2, 0) / np.maximum(1 - noise**2, _EXACT))


class _Findings:
    """The facts about each field that a verdict uses. Errors are fractions of what varies."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.tested = evidence.withheld is not None
        self.scores = scores = evidence.withheld or evidence.trained
        self.rivals, self.rival = evidence.best_rivals()
        self.error = scores.relative() * (evidence.optimism or 1)
        self.network = scores.relative(NETWORK)
        self.training = evidence.trained.relative(NETWORK)
        count = len(evidence.fields)
        causes = evidence.causes or Causes(
            np.zeros(count), np.zeros(count, bool), np.full(count, np.nan), math.nan
        )

        # What a rival predicts is not noise, however rough it is.
        self.noise = np.minimum(causes.noise / scores.variation, self.rival)
        self.missed = _beyond_noise(self.error, self.noise) >= USELESS
        self.network_missed = _beyond_noise(self.network, self.noise) >= USELESS
        self.rival_missed = _beyond_noise(self.rival, self.noise) >= USELESS
        self.unpredictable = self.missed & self.rival_missed
        self.no_better = _TIE_FACTOR * np.maximum(self.error, _EXACT) > self.rival
        # A frame's error is relative to its own variation, or to the mean variation if larger.
        self.by_frame = _beyond_noise(scores.by_frame(), self.noise) / np.maximum(
            scores.by_frame(STILL), 1
        )
        self.missed_frames = (self.by_frame >= USELESS).sum(axis=0)

        # The noise is the limit if it is the larger of the two parts of the error.
        at_noise = self.error <= math.sqrt(2) * self.noise
        all_noise = at_noise & (1 - self.noise**2 < USELESS**2)
        self.missed |= all_noise
        followed = ~(self.missed | self.network_missed) & (self.missed_frames == 0)
        self.noisy = all_noise | (at_noise & followed)
        self.only_noise = _unless_all(all_noise)
        self.flags = _unless_all(causes.whole & (self.rival >= USELESS) & (self.error > GOOD))
        self.flags &= not causes.whole.all()
        self.steady = np.isfinite(causes.settles) & (scores.relative(CONSTANT) * GOOD > 1)
        self.judged = ~(self.only_noise | self.flags)

    def grade(self) -> tuple[Grade, int]:
        """The grade, and the field that decides it."""
        faulty = (self.error > GOOD) | self.network_missed | (self.missed_frames > 0)
        if self.tested:
            faulty |= self.error > np.maximum(FINE, _TIE_FACTOR * self.rival)
        faulty &= self.judged
        if self.flags.any():
            return "fitted to flags", _worst(self.error, self.flags)
        if not (faulty & ~self.noisy).any():
            if not self.tested:
                return "untested", _worst(self.rival, self.judged)
            if faulty.any():
                return "limited by noise", _worst(self.error, faulty)
            return "good", _worst(self.error, self.judged)
        c = _worst(self.error, faulty & ~self.noisy)
        if self.steady[c]:
            return "nearly steady", c
        # Most of the error arises between the frames, overall or in the frame that is missed.
        trained = self.evidence.trained.by_frame(NETWORK)[:, c]
        between = self.network[c] > 2 * self.training[c] or (
            self.missed_frames[c] and self.by_frame[:, c].max() > 2 * trained.max()
        )
        short = self.tested and (self.unpredictable[c] or (self.training[c] < USELESS and between))
        # More frames cannot help a network that misses its own training frames.
        if short and (self.training[c] < USELESS or not self.unpredictable[self.judged].all()):
            return "short of frames", c
        return "underfitted", c

    def useless(self) -> bool:
        """Whether half of the fields are useless, or the model misses one that a rival predicts."""
        if self.tested:
            # Where the network has learnt nothing, the correction is a costly way to interpolate.
            lost = self.missed | (self.network_missed & self.no_better & ~self.steady)
        else:
            # A correction reproduces the training frames, so it proves nothing. If interpolation
            # fails between those frames, nothing shows that the network succeeds there.
            lost = self.missed | (self.network_missed & ~self.steady) | self.rival_missed
        beaten = self.missed & ~self.rival_missed
        return bool(lost[self.judged].mean() >= 0.5 or beaten[self.judged].any())

    def reason(self, grade: Grade, c: int) -> str:
        """The numbers behind a grade."""
        fields, noun = self.evidence.fields, self.evidence.noun
        trained_on, unseen = self.evidence.counts
        training = f"the {counted(trained_on, noun)} that it was trained on"
        rival = f"the best rival, {self.rivals[c]}," if self.rivals else ""
        rival += f" misses {percent(self.rival[c])}%"
        if grade == "fitted to flags":
            others = self.reason("underfitted", _worst(self.error, self.judged))
            return (
                f"{fields[c]} holds only whole numbers that no interpolation follows, like a "
                f"column of flags or labels. Apart from that, {others}"
            )
        if not self.tested:
            text = f"the network misses {percent(self.network[c])}% of what varies in {fields[c]}"
            text += f" on {training}, and none were withheld"
            if self.rival_missed[c]:
                text += f". Nothing vouches for it between them, where {rival}"
        else:
            text = f"on {counted(unseen, f'withheld {noun}')} it misses {percent(self.error[c])}%"
            text += f" of what varies in {fields[c]}"
            text += ", its worst field" * (grade == "good" and len(fields) > 1)
            if self.missed_frames[c] and not self.missed[c]:
                text += f", and {percent(self.by_frame[:, c].max())}% in the worst frame"
            text += f", where {rival}"
        if grade == "nearly steady":
            spatial = self.scores.relative(CONSTANT)[c]
            return (
                f"{text}. But what varies in time is only {percent(1 / spatial)}% of what varies "
                f"in space, of which the model misses {percent(self.error[c] / spatial)}%"
            )
        if self.tested and grade in ("underfitted", "short of frames"):
            alone = f"{percent(self.network[c])}%, and " * bool(self.network[c] != self.error[c])
            text += f". The network alone misses {alone}{percent(self.training[c])}% on {training}"
        if 2 * self.noise[c] > min(self.error[c], self.network[c], self.training[c]):
            size = brief(self.noise[c] * self.scores.variation[c] * math.sqrt(math.pi / 2))
            text += (
                f". Noise in the data, with a standard deviation of about {size}, sets a limit of "
                f"{percent(self.noise[c])}% that no training can pass"
            )
        return text

    def remarks(self) -> list[str]:
        """What a user should know whatever the grade."""
        remarks = []
        if self.tested and (self.no_better & ~self.rival_missed)[self.judged].all():
            names = " or ".join(dict.fromkeys(np.array(self.rivals)[self.judged]))
            remarks.append(
                f"The network adds nothing here: interpolation ({names}) is about as accurate or "
                "better, and needs no training."
            )
        if (allowance := max(self.evidence.optimism, default=1) - 1) >= 0.005:
            remarks.append(
                f"Withheld {self.evidence.noun}s also chose the correction, so its errors here are "
                f"up to {allowance:.0%} above the table's, as cross-validation found."
            )
        if self.only_noise.any():
            names = ", ".join(np.array(self.evidence.fields)[self.only_noise])
            remarks.append(f"Not held against it, being only noise or rounding: {names}.")
        return remarks


def _unless_all(fields: Bool[np.ndarray, " C"]) -> Bool[np.ndarray, " C"]:
    """The mask `fields`, but all False if it is all True: some field must remain to be judged."""
    return fields & ~fields.all()


def _worst(error: Float[np.ndarray, " C"], among: Bool[np.ndarray, " C"]) -> int:
    return int(np.argmax(np.where(among, error, -1)))


# The frames, and cells per frame, that are sampled. They give the noise to about 2%.
_FRAMES = 4
_CELLS = 1024


def find_causes(model: Model, data: Snapshots, shown: Snapshots, trained: Scores) -> Causes:
    """Measure the causes on `data`. `trained` holds the scores on the training frames `shown`."""
    whole = np.ones(len(data.fields), bool)
    differences = []
    for i in evenly(len(data), _FRAMES):
        values = data.frame(i).values
        whole &= (values == np.rint(values)).all(axis=0)
        differences.append(_residual_differences(model.uncorrected, data, i))
    # The median ignores the few large differences at a shock. For Gaussian noise it gives the
    # standard deviation, and from that the mean absolute value.
    deviation = np.median(abs(np.concatenate(differences)), axis=0) / ndtri(0.75)
    noise = deviation * math.sqrt(2 / math.pi)
    return Causes(noise, whole, _settling_times(model, shown, trained), float(shown.times.max()))


def _residual_differences(model: Model, data: Snapshots, index: int) -> Float[np.ndarray, "n C"]:
    """The residual at some cells minus its neighbours' mean, scaled to keep white noise's size."""
    points, values, volumes = data.frame(index)
    count = min(2 * data.dimension + 1, len(points))
    if count == 1:
        return np.zeros(values.shape)
    cells = np.random.default_rng(index).permutation(len(points))[:_CELLS]
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    near = tree.query(points[cells], count)[1].ravel()
    time, mu = data.times[index], data.parameters[index]
    residual = values[near] - predict_frame(model, time, points[near], mu, volumes[near])
    residual = residual.reshape(len(cells), count, -1)
    return (residual[:, 0] - residual[:, 1:].mean(axis=1)) * math.sqrt(1 - 1 / count)


def _settling_times(model: Model, shown: Snapshots, trained: Scores) -> Float[np.ndarray, " C"]:
    """For each field, the time after which a steady field is itself a good model, or NaN."""
    times = np.full(len(shown.fields), np.nan)
    if shown.parameter_names:
        return times
    unsteady = trained.by_frame(STILL) > GOOD * trained.relative(CONSTANT)
    for c, known in enumerate(has_background(model)):
        first = np.flatnonzero(unsteady[:, c]).max(initial=-1) + 1
        # The flow must be steady for most of the record, and a new fit must differ from this one.
        if first < len(shown) / 2 and (first > 0 or not known):
            times[c] = shown.times[first]
    return times
