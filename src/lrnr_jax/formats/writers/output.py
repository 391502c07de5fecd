"""What every writer is handed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from lrnr_jax.data.validation import real_array

Values = Callable[[float], Any]


@dataclass(frozen=True)
class Output:
    times: Float[np.ndarray, " T"]
    grid: list[np.ndarray] | None
    points: Float[np.ndarray, "N d"]
    values: Values
    fields: tuple[str, ...]
    axes: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.points),) if self.grid is None else tuple(map(len, self.grid))

    def frames(self) -> Iterator[tuple[float, np.ndarray]]:
        """Each time with its values, shaped (*shape, C)."""
        count = len(self.fields)
        for time in self.times.tolist():
            values = real_array(self.values(time), "values")
            if values.shape not in ((len(self.points), count), (*self.shape, count)):
                raise ValueError(
                    f"values({time}) has shape {values.shape}; return {(len(self.points), count)}"
                )
            yield time, values.reshape(*self.shape, count)
