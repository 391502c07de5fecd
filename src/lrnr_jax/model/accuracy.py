"""How far a model was from frames that it never saw."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.common.types import Json


@dataclass(frozen=True)
class OwnError:
    """How a family's model errs from cell to cell, in scaled units.

    Much of its error is a wave that is slightly early or misplaced. So the error is taken to be a
    random shift of the inputs (t, μ) plus a scatter of the values. Twice the deviation that these
    give held 95% of the errors in the cells that the waves reached.

    Attributes:
        shift: The deviation of each input.
        scatter: That of each field.
        allowance: The deviation of each parameter that a few exact gauges give, as a share of its
            range.
        withheld: Whether it was measured on runs that the model never saw.
    """

    shift: float
    scatter: tuple[float, ...]
    allowance: tuple[float, ...]
    withheld: bool

    def variances(
        self, slopes: Float[np.ndarray, "*values k"], fields: Int[np.ndarray, " _"]
    ) -> Float[np.ndarray, "*values"]:
        """The error's variance in values of these fields, given their derivatives by the inputs."""
        return np.array(self.scatter)[fields] ** 2 + self.shift**2 * (slopes**2).sum(axis=-1)

    @classmethod
    def from_json(cls, facts: Json) -> "OwnError":
        """The inverse of `dataclasses.asdict`."""
        scatter = tuple(facts["scatter"])
        return cls(facts["shift"], scatter, tuple(facts["allowance"]), facts["withheld"])


@dataclass(frozen=True)
class Accuracy:
    """What `fit` or `calibrate` measured of a model.

    Attributes:
        l1: Each field's relative error on the validation frames. A family that had none has it on
            a sample of its training frames, and its `own_error` is then not `withheld`.
        l2: The same in the L2 norm.
        own_error: For a family, what `reconstruct` and `estimate` allow for.
    """

    l1: tuple[float, ...]
    l2: tuple[float, ...]
    own_error: OwnError | None = None

    @classmethod
    def from_json(cls, facts: Json) -> "Accuracy":
        """The inverse of `dataclasses.asdict`."""
        own = facts.get("own_error")
        return cls(tuple(facts["l1"]), tuple(facts["l2"]), OwnError.from_json(own) if own else None)
