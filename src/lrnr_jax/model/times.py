"""Times as users give and read them: numbers, or dates if the data had dates."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lrnr_jax.data.validation import finite_vector
from lrnr_jax.model.units import Units


def time_numbers(units: Units, times: ArrayLike | None, name: str) -> Float[np.ndarray, " T"]:
    """Numbers or dates, as a vector of finite numbers in the model's unit of time."""
    if times is None:
        return np.array([units.steady_time()])
    if np.ma.is_masked(times):
        raise ValueError(f"{name} has masked entries; leave those times out")
    return finite_vector(units.metadata.numbers(times), name)


def show_time(units: Units, time: float) -> str:
    """A time for a message."""
    if not units.metadata.dated:
        return f"{time:.10g}"
    date = units.metadata.dates(time)
    return str(date.astype("datetime64[s]") if date.dtype.kind == "M" else date)
