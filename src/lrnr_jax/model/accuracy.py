"""A model's measured error on frames that it never saw."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.common.types import Json
from lrnr_jax.model.units import Units

# A 95% interval or band extends this many standard deviations to either side.
DEVIATIONS = 2.0
# Scaled parameters run from -1 to 1: the width of that range, and 1 / variance of a uniform prior.
SPAN = 2.0
PRIOR_PRECISION = 3.0
# In a gauge's misfit, each residual is capped at this many standard deviations.
RESIDUAL_CAP = 10.0

# The errors assumed for a model that was never measured. They are those of a good fit.
USUAL_ALLOWANCE = 0.0025
_USUAL_SCATTER = 0.01


@dataclass(frozen=True)
class OwnError:
    """A statistical description of a model's error in a cell, in scaled units.

    Much of the error comes from waves that are slightly early or misplaced. So it is described as
    a random shift of the inputs (t, μ) plus random scatter of the values. Two standard deviations
    contained 95% of the measured errors in the cells that the waves reached.

    Attributes:
        shift: The standard deviation of the shift of each input.
        scatter: The standard deviation of the scatter in each field.
        allowance: The standard deviation of each parameter when it is estimated from a few exact
            gauges, as a fraction of its range.
        withheld: Whether it was measured on frames, or a family's runs, that the model never saw.
        misfit: The median misfit of an exact gauge, and the misfit two standard deviations above
            that on a log scale. The misfit is the root mean square of error / standard deviation.
        distance: How far the measured runs lay from the training runs; see `Design.distances`.
    """

    shift: float
    scatter: tuple[float, ...]
    allowance: tuple[float, ...]
    withheld: bool
    misfit: tuple[float, ...] = (1.0, 2.0)
    distance: float = 0.5

    def variances(
        self, slopes: Float[np.ndarray, "*values k"], fields: Int[np.ndarray, " _"]
    ) -> Float[np.ndarray, "*values"]:
        """The error's variance in values of these fields, given their slopes along the inputs."""
        return np.array(self.scatter)[fields] ** 2 + self.shift**2 * (slopes**2).sum(axis=-1)

    def misfit_at(self, z: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """The misfits of gauges that lie `z` standard deviations above the median."""
        median, high = self.misfit
        return median * (high / median) ** (z / DEVIATIONS)

    def widening(
        self, units: Units, inputs: Float[np.ndarray, "*rows k"]
    ) -> Float[np.ndarray, "*rows"]:
        """The factor on the error at inputs farther from the runs than the measured inputs were.

        It grows with the square of the distance, as the error of linear interpolation does.
        """
        if units.design is None:
            return np.ones(inputs.shape[:-1])
        return np.maximum(units.design.distances(inputs) / self.distance, 1) ** 2

    def widened(self, factor: float) -> "OwnError":
        """An error that is `factor` times as large."""
        scatter, allowance = (
            tuple(factor * x for x in xs) for xs in (self.scatter, self.allowance)
        )
        return replace(self, shift=factor * self.shift, scatter=scatter, allowance=allowance)


@dataclass(frozen=True)
class Accuracy:
    """What `fit` or `calibrate` measured of a model.

    Attributes:
        l1: Each field's relative L1 error on the validation frames. For a family without them, it
            is measured on a sample of training frames, and `own_error.withheld` is false.
        l2: Each field's relative L2 error on the same frames.
        own_error: What bands, `estimate` and `propagate` allow for.
    """

    l1: tuple[float, ...]
    l2: tuple[float, ...]
    own_error: OwnError | None = None

    def scaled(self, factors: Float[np.ndarray, " C"]) -> "Accuracy":
        """The accuracy of a model whose error in each field is `factors` times as large."""

        def times(errors: tuple[float, ...]) -> tuple[float, ...]:
            return tuple((factors * errors).tolist())

        own = self.own_error
        if own:
            own = replace(own.widened(float(factors.mean())), scatter=times(own.scatter))
        return Accuracy(times(self.l1), times(self.l2), own)

    @classmethod
    def from_json(cls, facts: Json) -> "Accuracy":
        """The inverse of `dataclasses.asdict`."""
        own = facts.get("own_error")
        if own:
            parts: Json = {k: tuple(v) if isinstance(v, list) else v for k, v in own.items()}
            own = OwnError(**parts)
        return cls(tuple(facts["l1"]), tuple(facts["l2"]), own)


def own_error(accuracy: Accuracy | None, units: Units) -> OwnError:
    """The measured error, or the error of a typical good fit if none was measured."""
    if accuracy and accuracy.own_error:
        return accuracy.own_error
    return OwnError(
        shift=SPAN * USUAL_ALLOWANCE,
        scatter=(_USUAL_SCATTER,) * len(units.values.names),
        allowance=(USUAL_ALLOWANCE,) * len(units.parameters.names),
        withheld=False,
    )
