"""`propagate`: the statistics of a quantity over a family's uncertain parameters."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy import stats
from tqdm import tqdm

from lrnr_jax.common.affine import Affine
from lrnr_jax.common.arguments import check_whole
from lrnr_jax.common.arrays import BLOCK_NUMBERS, memory_blocks
from lrnr_jax.common.notices import listing, warn
from lrnr_jax.data.validation import check_rising, finite_vector, real_array
from lrnr_jax.inversion.response import check_family, values_at
from lrnr_jax.model.accuracy import own_error
from lrnr_jax.model.model import Model
from lrnr_jax.model.units import time_numbers, varying
from lrnr_jax.reduction.fast import FastLRNR, sites_of
from lrnr_jax.reduction.folding import Sites

# Independent samples exceed a rank correlation of this many standard errors once in 15,000 cases.
_SIGNIFICANT = 4

Given: TypeAlias = Mapping[str, object] | ArrayLike


@dataclass(frozen=True, eq=False)
class Inputs:
    """For each parameter in the model's order, a distribution or a vector of samples."""

    parameters: Affine
    columns: tuple[object, ...]

    @classmethod
    def of(cls, given: Given, parameters: Affine) -> "Inputs":
        """Check the `inputs` of `propagate`."""
        names = parameters.names
        if not isinstance(given, Mapping):
            table = real_array(given, "inputs")
            if table.shape[1:] != (len(names),):
                raise ValueError(
                    f"inputs must be a dict by name, or samples with a column for each of "
                    f"{list(names)}, but has shape {table.shape}"
                )
            return cls(parameters, tuple(finite_vector(column, "inputs") for column in table.T))
        shared = {n: low for n, low, up in zip(names, *parameters.bounds, strict=True) if low == up}
        given = shared | dict(given)
        if given.keys() != set(names):
            raise ValueError(
                f"`inputs` names {list(given)}, but the model takes {list(names)}; give each a "
                "distribution, a range or a fixed value"
            )
        inputs = cls(parameters, tuple(_column(name, given[name]) for name in names))
        if len(lengths := {len(column) for column in inputs._samples}) > 1:
            raise ValueError(f"inputs has samples of lengths {sorted(lengths)}; make them equal")
        return inputs

    @property
    def sample_count(self) -> int | None:
        """How many samples the user gave, if any."""
        return len(self._samples[0]) if self._samples else None

    @property
    def _samples(self) -> list[np.ndarray]:
        return [c for c in self.columns if isinstance(c, np.ndarray) and len(c) > 1]

    def draw(self, count: int, seed: int) -> Float[np.ndarray, "count k"]:
        """Draw members from a scrambled Sobol sequence, but use the user's samples unchanged."""
        members = self._at(_sobol(count, len(self.columns), seed))
        for i, column in enumerate(self.columns):
            if isinstance(column, np.ndarray):
                members[:, i] = column
        return members

    def draw_twice(self, count: int, seed: int) -> Float[np.ndarray, "2 count k"]:
        """Two independent sets of members, in which the parameters are independent too."""
        if len(varied := [column for column in self._samples if np.ptp(column)]) > 1:
            correlations = np.corrcoef(stats.rankdata(varied, axis=1))
            if abs(np.triu(correlations, 1)).max() > _SIGNIFICANT / np.sqrt(count):
                warn("the samples are correlated, but the Sobol indices treat them as independent")
        cube = _sobol(count, 2 * len(self.columns), seed)
        return np.stack([self._at(half) for half in np.hsplit(cube, 2)])

    def _at(self, cube: Float[np.ndarray, "S k"]) -> Float[np.ndarray, "S k"]:
        """The parameters at these cumulative probabilities."""
        members = np.empty_like(cube)
        for i, (name, column) in enumerate(zip(self.parameters.names, self.columns, strict=True)):
            if isinstance(column, np.ndarray):
                members[:, i] = np.sort(column)[(cube[:, i] * len(column)).astype(int)]
                continue
            inverse = getattr(column, "ppf" if hasattr(column, "ppf") else "icdf")
            try:
                members[:, i] = finite_vector(inverse(cube[:, i]), name)
            except (TypeError, ValueError):
                raise ValueError(
                    f"the distribution of {name!r} gives no finite values; check its arguments, "
                    "as in scipy.stats.norm(loc=2, scale=0.1)"
                ) from None
        return members


def _column(name: str, given: object) -> object:
    """Return a SciPy distribution (old or new interface) or samples. A number is one sample."""
    if hasattr(given, "ppf") or hasattr(given, "icdf"):
        return given
    numbers = finite_vector(given, f"inputs[{name!r}]")
    if len(numbers) == 2 and numbers[0] > numbers[1]:
        raise ValueError(f"the range of {name!r} is {numbers.tolist()}; put the lower end first")
    if np.ptp(numbers) == 0 and len(numbers) <= 2:
        return numbers[:1]
    return stats.uniform(numbers[0], np.ptp(numbers)) if len(numbers) == 2 else numbers


def _sobol(count: int, dimension: int, seed: int) -> Float[np.ndarray, "count dimension"]:
    engine = stats.qmc.Sobol(dimension, rng=seed, bits=52)
    return engine.random_base2((count - 1).bit_length())[:count]


Quantity: TypeAlias = str | Callable[[np.ndarray], ArrayLike]
Map: TypeAlias = Float[np.ndarray, "..."]

QUANTITIES = ("value", "max", "arrival")
_DEFAULT_MEMBERS = 1024
# A large map keeps at least this many sorted values per point. No probability then shifts by 0.01.
_FEWEST_RANKS = 129
# The members are split into this many batches, whose means give the sampling error.
_BATCHES = 8
# About this many members are evaluated again, with the model's own error added.
_PERTURBED = 32
# Without a threshold, a wave has arrived once a field changes by this fraction of its deviation.
_ARRIVED = 0.1


@dataclass(frozen=True, eq=False)
class _Evaluator:
    """Computes the quantity for rows of scaled parameters, at a block of points at a time."""

    model: Model | FastLRNR
    times: Float[np.ndarray, " T"]
    points: Float[np.ndarray, "n d"] | None
    covered: Bool[np.ndarray, "..."]
    quantity: Quantity
    threshold: Float[np.ndarray, " C"] | None
    progress: bool | None

    def maps(self, members: int, reduce: Callable[..., list[np.ndarray]]) -> list[np.ndarray]:
        """Join the maps of `reduce(sites, tick)` over blocks of points, sized for `members`."""
        count = int(self.covered.sum())
        per_point = members * len(self.model.fields)
        per_point *= len(self.times) if self.quantity == "value" else 1
        # The user's function may combine points, so it gets all of them at once.
        whole = callable(self.quantity) or self.points is None
        parts = []
        hidden = None if self.progress is None else not self.progress
        with tqdm(total=members * count, disable=hidden, leave=False, unit_scale=True) as bar:
            for block in [slice(None)] if whole else memory_blocks(count, per_point):
                points = None if self.points is None else self.points[block]
                parts.append(reduce(sites_of(self.model, points), bar.update))
        if callable(self.quantity):
            return parts[0]
        return [self._arranged(np.concatenate(part, axis=-2)) for part in zip(*parts, strict=True)]

    def __call__(
        self,
        sites: Sites,
        tick: Callable[[int], object],
        members: Float[np.ndarray, "S k"],
        *,
        perturbed: bool = False,
    ) -> Float[np.ndarray, "S ..."]:
        results = []
        for y in self._series(sites, members, perturbed):
            results.append(self._measure(sites.from_scaled(y), y))
            tick(len(y) * sites.count)
        return np.concatenate(results)

    def _series(
        self, sites: Sites, members: Float[np.ndarray, "S k"], perturbed: bool
    ) -> Iterator[Float[np.ndarray, "s T P C"]]:
        units = self.model.units
        t = units.time.to_scaled(self.times[:, None], float)
        own, rng = own_error(self.model.accuracy, units), np.random.default_rng(0)
        per_member = len(t) * max(sites.count * len(own.scatter), members.shape[1])
        # Drawn for all members at once, so that the result does not depend on the blocks.
        shifts = own.shift * varying(units)
        shifts = shifts * rng.standard_normal((len(members), 1, len(shifts)))
        offsets = rng.standard_normal((len(members), 1, 1, 1)) * own.scatter
        for rows in memory_blocks(len(members), per_member):
            inputs = np.insert(np.repeat(members[rows, None], len(t), axis=1), [0], t, axis=2)
            if perturbed:
                widening = own.widening(units, inputs)[..., None]
                y = values_at(sites, inputs + widening * shifts[rows])
                yield y + widening[..., None] * offsets[rows]
            else:
                yield values_at(sites, inputs)

    def _measure(
        self, u: Float[np.ndarray, "S T P C"], y: Float[np.ndarray, "S T P C"]
    ) -> Float[np.ndarray, "S ..."]:
        """The quantity, from the fields in the user's units and in scaled units."""
        if callable(self.quantity):
            results = [self.quantity(member) for member in self._arranged(u)]
            return real_array(results, "the result of quantity")
        if self.quantity != "arrival":
            return u if self.quantity == "value" else u.max(axis=1)
        excess = abs(y - y[:, :1]) - _ARRIVED if self.threshold is None else u - self.threshold
        return _first_crossing(self.times, excess)

    def _arranged(self, rows: np.ndarray) -> np.ndarray:
        """Spread (..., n, C) values at the covered points over all points. The others get NaN."""
        values = np.full((*rows.shape[:-2], *self.covered.shape, rows.shape[-1]), np.nan)
        values[..., self.covered, :] = rows
        return values


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `propagate` returns. Each map has the shape of the quantity for one member.

    A member whose wave never arrives has an infinite arrival time. It counts in `quantile` and
    `exceedance`, but not in the mean, the deviation or the two errors.

    Attributes:
        members: The parameters of the members, in the user's units.
        mean: The mean over the members.
        std: The standard deviation over the members.
        sampling_error: The standard error of `mean` due to the finite number of members.
        model_error: The root mean square error of one member due to the model's own error.
            More members do not reduce it.
    """

    members: Float[np.ndarray, "S k"]
    mean: Map
    std: Map
    sampling_error: Map
    model_error: Map
    _sorted: Float[np.ndarray, "R ..."]
    _ranks: Int[np.ndarray, " R"]
    _evaluator: _Evaluator
    _inputs: Inputs
    _seed: int

    def quantile(self, probability: ArrayLike) -> Float[np.ndarray, "..."]:
        """The value that this fraction of the members stays below. A list adds a first axis."""
        fractions = real_array(probability, "probability")
        if not ((fractions >= 0) & (fractions <= 1)).all():
            raise ValueError(f"probability must be from 0 to 1, but is {probability!r}")
        place = np.interp(fractions * self._ranks[-1], self._ranks, np.arange(len(self._ranks)))
        below, above = (self._sorted[f(place).astype(int)] for f in (np.floor, np.ceil))
        step = np.subtract(above, below, out=np.zeros_like(below), where=above > below)
        return np.asarray(below + np.reshape(place % 1, place.shape + (1,) * self.mean.ndim) * step)

    def exceedance(self, level: ArrayLike) -> Map:
        """The probability of a value above `level`: a number, one per field, or a map."""
        levels = real_array(level, "level")
        try:
            below = (self._sorted <= np.broadcast_to(levels, self.mean.shape)).sum(axis=0)
        except ValueError:
            raise ValueError(
                f"level has shape {levels.shape}, but a map has {self.mean.shape}; pass one "
                "number, or one per field"
            ) from None
        # A level between two kept ranks is taken to lie midway between them.
        counts = np.array([0, *(self._ranks[:-1] + self._ranks[1:] + 1) / 2, len(self.members)])
        unknown = np.isnan(self._sorted[-1] + levels)
        return np.where(unknown, np.nan, 1 - counts[below] / len(self.members))

    @property
    def sobol_first(self) -> dict[str, Map]:
        """The first-order Sobol indices: the fraction of the variance due to each parameter alone.

        The first use of either kind of index evaluates k + 2 further sets of members.
        """
        return self._sobol[0]

    @property
    def sobol_total(self) -> dict[str, Map]:
        """The total Sobol indices: the same fractions, but including all interactions."""
        return self._sobol[1]

    @cached_property
    def _sobol(self) -> list[dict[str, Map]]:
        """Saltelli's (2010) estimator of the first-order indices, and Jansen's of the total."""
        evaluator = self._evaluator
        pair = self._inputs.draw_twice(len(self.members), self._seed)
        a, b = (self._inputs.parameters.to_scaled(members, float) for members in pair)
        varied = np.ptp(a, axis=0) > 0

        def reduce(sites: Sites, tick: Callable[[int], object]) -> list[np.ndarray]:
            def at(members: np.ndarray) -> np.ndarray:
                values = evaluator(sites, tick, members)
                is_arrival = evaluator.quantity == "arrival"
                return np.minimum(values, evaluator.times[-1]) if is_arrival else values

            at_a, at_b = at(a), at(b)
            centred = at_b - (at_a + at_b).mean(axis=0) / 2
            variance = np.concatenate([at_a, at_b]).var(axis=0)
            indices = np.zeros((2, len(varied), *variance.shape))
            for i in np.flatnonzero(varied):
                change = at(np.where(np.arange(len(varied)) == i, b, a)) - at_a
                indices[:, i] = (centred * change).mean(axis=0), (change**2).mean(axis=0) / 2
            return list(indices / np.where(variance == 0, 1, variance))

        kinds = evaluator.maps(len(a) * (2 + int(varied.sum())), reduce)
        names = evaluator.model.parameter_names
        return [dict(zip(names, map(np.asarray, kind), strict=True)) for kind in kinds]

    def __repr__(self) -> str:
        return f"Study({len(self.members):,} members, maps of shape {self.mean.shape})"


def propagate(
    model: Model | FastLRNR,
    inputs: Given,
    times: ArrayLike | None,
    points: ArrayLike | None = None,
    quantity: Quantity = "max",
    *,
    threshold: ArrayLike | None = None,
    members: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Study:
    """The statistics of a quantity at every point, when a family's parameters are uncertain.

    Args:
        model: A family's model, or its FastLRNR.
        inputs: For each parameter by name: a distribution of `scipy.stats`, a pair for a uniform
            range, a fixed number, or your own samples. Or an (S, k) array of samples.
        times: (T,) numbers or dates; None for a steady family.
        points: (N, d), or any shape (..., d); None for a FastLRNR that has its own gauges. The
            results are NaN outside the model's domain.
        quantity: "value", which is (T, N, C); "max" over the times or "arrival", which are
            (N, C); or a function from one member's (T, N, C) fields to an array of any shape.
        threshold: For "arrival", the value that a field must rise to: a number, or one per field.
            By default a field has to change by a tenth of its deviation, in either direction.
        members: How many to draw; by default 1024. A power of two gives the smallest error.
        seed: Scrambles the Sobol sequence that the members are drawn from.
        progress: Whether to show a progress bar; by default only on a terminal.
    """
    check_family(model, "model")
    known = Inputs.of(inputs, model.units.parameters)
    if known.sample_count and members not in (None, known.sample_count):
        raise ValueError(f"inputs has {known.sample_count} samples; leave out `members`")
    count = known.sample_count or (_DEFAULT_MEMBERS if members is None else members)
    drawn = known.draw(check_whole(count, "`members`", 2), seed)
    numbers = time_numbers(model.units, times, "times")
    levels = _checked_threshold(model, numbers, quantity, threshold)
    evaluator = _Evaluator(model, numbers, *_covered(model, points), quantity, levels, progress)
    scaled = model.units.parameters.to_scaled(drawn, float)
    _warn_outside(model, numbers, scaled)

    per_member = evaluator.covered.sum() * len(model.fields)
    per_member *= len(numbers) if quantity == "value" else 1
    ranks = _kept_ranks(count, max(4 * BLOCK_NUMBERS // int(per_member), _FEWEST_RANKS))

    def reduce(sites: Sites, tick: Callable[[int], object]) -> list[np.ndarray]:
        values = evaluator(sites, tick, scaled)
        finite = np.ma.masked_invalid(values, copy=False)
        batches = np.array_split(finite, min(_BATCHES, count))
        means = np.ma.stack([batch.mean(axis=0) for batch in batches])
        some = slice(None, None, max(count // _PERTURBED, 1) | 1)
        other = np.ma.masked_invalid(evaluator(sites, tick, scaled[some], perturbed=True))
        statistics = (
            finite.mean(axis=0),
            finite.std(axis=0),
            means.std(axis=0) / np.sqrt(len(batches) - 1),
            np.ma.sqrt(((other - finite[some]) ** 2).mean(axis=0)),
        )
        maps = [np.asarray(np.ma.filled(statistic, np.nan)) for statistic in statistics]
        return [*maps, np.sort(values, axis=0)[ranks]]

    mean, std, sampling, own, ordered = evaluator.maps(count + _PERTURBED, reduce)
    return Study(drawn, mean, std, sampling, own, ordered, ranks, evaluator, known, seed)


def _checked_threshold(
    model: Model | FastLRNR, times: np.ndarray, quantity: Quantity, threshold: ArrayLike | None
) -> Float[np.ndarray, " C"] | None:
    if not callable(quantity) and quantity not in QUANTITIES:
        raise ValueError(f"quantity is {quantity!r}; choose among {QUANTITIES}, or pass a function")
    if quantity == "arrival":
        check_rising(times)
    if threshold is None:
        return None
    if quantity != "arrival":
        raise ValueError("`threshold` is only for arrival times; leave it out")
    levels = real_array(threshold, "threshold").ravel()
    if len(levels) not in (1, len(model.fields)) or np.isnan(levels).any():
        raise ValueError(f"`threshold` must be one number, or one for each of {list(model.fields)}")
    return np.broadcast_to(levels, len(model.fields))


def _covered(
    model: Model | FastLRNR, points: ArrayLike | None
) -> tuple[Float[np.ndarray, "n d"] | None, Bool[np.ndarray, "..."]]:
    """The points that lie in the model's domain, and which of all points those are."""
    if points is None:
        if not len(gauges := getattr(model, "gauges", ())):
            raise ValueError("points is missing; pass the (N, d) points to study")
        return None, np.ones(len(gauges), bool)
    covered = np.asarray(model.covers(points))
    rows = real_array(points, "points").reshape(covered.size, -1)
    if not covered.any():
        raise ValueError("no point lies in the model's domain; check their units and order")
    if outside := int((~covered.ravel() & ~np.isnan(rows).any(axis=1)).sum()):
        warn(f"{outside:,} of {covered.size:,} points lie outside the data's domain, and get NaN")
    return rows[covered.ravel()], covered


def _warn_outside(
    model: Model | FastLRNR, times: Float[np.ndarray, " T"], scaled: Float[np.ndarray, "S k"]
) -> None:
    """Warn of members that lie outside the fitted range, or far from every training run."""
    units = model.units
    units.time.warn_outside(times[:, None])
    beyond = abs(scaled) > (np.not_equal(*units.parameters.bounds) + 1e-6)
    if beyond.any():
        ranges = [
            f"{name} ({lower:.6g} to {upper:.6g})"
            for name, lower, upper, column in zip(
                model.parameter_names, *units.parameters.bounds, beyond.T, strict=True
            )
            if column.any()
        ]
        warn(
            f"{100 * beyond.any(axis=1).mean():.2g}% of the members lie outside the fitted range "
            f"of {listing(ranges)}, where the model extrapolates; narrow the inputs, or add runs"
        )
    ends = units.time.to_scaled(np.array([[times.min()], [times.max()]]), float)
    inside = scaled[~beyond.any(axis=1)]
    far = np.any([units.far(np.insert(inside, 0, end, axis=1)) for end in ends], axis=0)
    if far.any():
        warn(
            f"{100 * far.sum() / len(scaled):.2g}% of the members are far from every run that "
            "covers these times, so the model may be wrong there; see lrnr.suggest_runs"
        )


def _kept_ranks(count: int, most: int) -> Int[np.ndarray, " R"]:
    """Which of `count` sorted values to keep: all, or `most` of them, densest in the tails."""
    if count <= most:
        return np.arange(count)
    fractions = np.sin(np.linspace(0, np.pi / 2, most)) ** 2
    return np.unique(np.rint((count - 1) * fractions).astype(int))


def _first_crossing(
    times: Float[np.ndarray, " T"], excess: Float[np.ndarray, "S T P C"]
) -> Float[np.ndarray, "S P C"]:
    """When `excess` first reaches zero, by linear interpolation; infinity if it never does."""
    after = (excess >= 0).argmax(axis=1)
    before = np.maximum(after - 1, 0)
    low, high = (np.take_along_axis(excess, i[:, None], axis=1)[:, 0] for i in (before, after))
    fraction = np.divide(low, low - high, out=np.zeros_like(low), where=after > 0)
    return np.where(high >= 0, times[before] + fraction * (times[after] - times[before]), np.inf)
