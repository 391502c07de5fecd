"""How far a model was from frames that it never saw."""

from dataclasses import dataclass

from lrnr_jax.common.types import Json


@dataclass(frozen=True)
class Accuracy:
    """A model's relative errors by field, as `fit` measured them on its validation frames."""

    l1: tuple[float, ...]
    l2: tuple[float, ...]

    @classmethod
    def from_json(cls, facts: Json) -> "Accuracy":
        """The inverse of `dataclasses.asdict`."""
        return cls(tuple(facts["l1"]), tuple(facts["l2"]))
