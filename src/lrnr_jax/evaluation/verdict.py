"""From scores to one sentence, and the one command to try next."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lrnr_jax.evaluation.scoreboard import NETWORK, counted, percent
from lrnr_jax.evaluation.scores import Scores

Grade = Literal["good", "underfitted", "short of frames", "untested", "diverged"]

# These are shares of what varies. They are conventions, which docs/verdict.md states.
GOOD = 0.05  # The model's pictures and the data's look alike.
FINE = 0.01  # Below this, losing to interpolation is worth a remark and no more.
_POOR = 0.5  # A guess that ignores time is within a factor of two.
USELESS = 0.75  # Little is gained over that guess.
# Errors within this factor of each other are level.
_LEVEL = 1.25
# Beyond this ratio of withheld to training error, most of the error arises between frames.
_GAP = 2.0
# A field this much smaller than another, which no interpolation follows, is a solver's rounding.
_NOISE = 1e-10


class Commands(NamedTuple):
    """What to type for each next step, in Python or at a shell."""

    use: str
    train_longer: str
    train_on_all: str
    withhold: str
    lower_rate: str


class Evidence(NamedTuple):
    """What a verdict rests on.

    Attributes:
        fields: The names of the fields.
        trained: Scores on training frames.
        withheld: Scores on withheld frames, if there are any.
        interpolators: The methods of `withheld` that interpolate.
        noun: What was withheld: "frame" or "run".
        counts: How many of those were trained on, and withheld.
    """

    fields: tuple[str, ...]
    trained: Scores
    withheld: Scores | None
    interpolators: tuple[str, ...]
    noun: str
    counts: tuple[int, int]


class Verdict(NamedTuple):
    """A grade, whether the model is of no use, and a sentence that says why."""

    grade: Grade
    useless: bool
    sentence: str


DIVERGED = Verdict("diverged", True, "The fit diverged, and the model is its last sound state.")


def judge(evidence: Evidence) -> Verdict:
    """Grade a model by its worst field."""
    if evidence.withheld is None:
        return _without_withheld(evidence)
    withheld = evidence.withheld
    error = withheld.relative()
    rival = np.min([withheld.relative(name) for name in evidence.interpolators], axis=0)
    noise = (withheld.variation < _NOISE * withheld.variation.max()) & (rival >= _POOR)
    network = withheld.relative(NETWORK)
    lost = error >= USELESS
    # Where the network has learnt nothing, the correction is a costly way to interpolate.
    hollow = (network >= USELESS) & (_LEVEL * error > rival)
    useless = _most((lost | hollow)[~noise]) or bool((lost & (rival < _POOR)).any())
    faulty = ~noise & (hollow | (error > GOOD) | (error > np.maximum(FINE, _LEVEL * rival)))

    c = _worst(error, faulty if faulty.any() else ~noise)
    trained_on, unseen = evidence.counts
    where = f"on {counted(unseen, f'withheld {evidence.noun}')}"
    misses = f"{percent(error[c])}% of what varies in {evidence.fields[c]}"
    if not faulty.any():
        link = "though" if error[c] > _LEVEL * rival[c] else "where"
        worst = ", its worst field" * (len(error) > 1)
        beside = f"{link} interpolation misses {percent(rival[c])}%"
        return Verdict(
            "good", False, f"The model is good: {where} it misses {misses}{worst}, {beside}."
        )

    seen = evidence.trained.relative(NETWORK)[c]
    short = seen < _POOR and network[c] > _GAP * seen
    grade: Grade = "short of frames" if short else "underfitted"
    state = f"short of {evidence.noun}s" if short else grade
    alone = "" if error[c] == network[c] else f"; the network alone {percent(network[c])}%"
    return Verdict(
        grade,
        useless,
        f"The model is {state}{_and_useless(useless)}: {where} it misses {misses} (interpolation "
        f"{percent(rival[c])}%{alone}), {'but' if short else 'and'} the network misses "
        f"{'only ' * bool(short)}{percent(seen)}% {'' if short else 'even '}on the "
        f"{counted(trained_on, evidence.noun)} that it was trained on.",
    )


def advise(grade: Grade, noun: str, commands: Commands) -> str:
    """A few words, and then the one command to try next."""
    if grade == "short of frames":
        more = "Save frames more often" if noun == "frame" else "Add runs"
        return f"{more} if you can; if not, train on all that you have: {commands.train_on_all}"
    return {
        "good": f"Use it: {commands.use}",
        "underfitted": f"Train for longer: {commands.train_longer}",
        "untested": f"Test it on {noun}s that it has not seen: {commands.withhold}",
        "diverged": f"Lower the learning rate: {commands.lower_rate}",
    }[grade]


def _without_withheld(evidence: Evidence) -> Verdict:
    trained = evidence.trained
    # A correction reproduces the training frames whatever the network does, so it proves nothing.
    network = trained.relative(NETWORK)
    judged = trained.variation >= _NOISE * trained.variation.max()
    faulty = judged & ((trained.relative() > GOOD) | (network >= _POOR))
    c = _worst(network, faulty if faulty.any() else judged)
    misses = (
        f"the network misses {percent(network[c])}% of what varies in {evidence.fields[c]} on the "
        f"{counted(evidence.counts[0], evidence.noun)} that it was trained on"
    )
    if not faulty.any():
        sentence = f"The model is untested: {misses}, but none were withheld."
        return Verdict("untested", False, sentence)
    useless = _most(network[judged] >= USELESS)
    sentence = f"The model is underfitted{_and_useless(useless)}: {misses}, and none were withheld."
    return Verdict("underfitted", useless, sentence)


def _worst(error: Float[np.ndarray, " C"], among: Bool[np.ndarray, " C"]) -> int:
    return int(np.argmax(np.where(among, error, -1)))


def _most(flags: Bool[np.ndarray, " _"]) -> bool:
    return bool(flags.mean() >= 0.5)


def _and_useless(useless: bool) -> str:
    return ", and useless as it stands" if useless else ""
