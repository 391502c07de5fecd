"""The checker that jaxtyping's import hook puts on every function of the library in the tests."""

import inspect
import typing
from collections.abc import Callable

from beartype import beartype
from jaxtyping import AbstractArray


def has_shape(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, AbstractArray):
        return True
    # What a callback takes and gives cannot be checked at the call that receives it.
    if typing.get_origin(annotation) is Callable:
        return False
    return any(map(has_shape, typing.get_args(annotation)))


def check(function):
    """Have beartype check the annotations that hold a shape, and only those.

    mypy checks the others, and bad input must reach the library's own errors. Constructors are
    left out, since JAX builds pytrees with placeholders, stacked leaves and NumPy leaves.
    """
    shaped = {name: hint for name, hint in function.__annotations__.items() if has_shape(hint)}
    if function.__name__ == "__init__" or not shaped:
        return function
    function.__annotations__ = shaped
    return beartype(function)
