"""Arrays as constant tables of C."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

_NUMBERS_PER_LINE = 6
# The format and the suffix that keep all the digits of each C type. The network's weights are
# widened from float32, so they need only a float's.
_FORMATS = {"double": "{!r}", "float": "{:.8e}f", "int": "{:d}", "long long": "{:d}"}


def table(name: str, numbers: ArrayLike, kind: str = "double") -> str:
    """A constant array. C has no empty one, so that gets a 0, which is never read."""
    flat = np.ravel(numbers) if np.size(numbers) else np.zeros(1, int)
    short = kind == "double" and flat.dtype == np.float32
    entries = list(map(("{:.9g}" if short else _FORMATS[kind]).format, flat.tolist()))
    starts = range(0, len(entries), _NUMBERS_PER_LINE)
    lines = "".join(f"    {', '.join(entries[i : i + _NUMBERS_PER_LINE])},\n" for i in starts)
    return f"static const {kind} {name}[] = {{\n{lines}}};\n"


def records(kind: str, name: str, records: Iterable[str]) -> str:
    lines = "".join(f"    {{{record}}},\n" for record in records)
    return f"static const {kind} {name}[] = {{\n{lines}}};\n"
