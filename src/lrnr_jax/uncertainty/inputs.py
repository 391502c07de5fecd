"""What the user knows of each parameter: a distribution, a range, a value or samples."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import stats

from lrnr_jax.common.affine import Affine
from lrnr_jax.common.notices import warn
from lrnr_jax.data.validation import finite_vector, real_array

# Independent samples exceed a rank correlation of this many standard errors once in 15,000 times.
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
        """The members: a scrambled Sobol sequence, with the user's own samples as they are."""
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
    """A distribution of SciPy's older or newer kind, or samples. A fixed value is one sample."""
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
