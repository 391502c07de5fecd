"""What the shapes and values of bare arrays say against taking one for a time or an axis."""

from collections.abc import Mapping

import numpy as np

from lrnr_jax.formats.arrays.matching import is_vector, line_of, values_of
from lrnr_jax.formats.arrays.variables import Stored
from lrnr_jax.formats.names import is_counter, is_doubtful, role_of
from lrnr_jax.formats.roles import Roles
from lrnr_jax.formats.structure import height_objection

# A list of points has at most this many columns.
MOST_AXES = 3


class Evidence:
    """The objections that `Roles` asks for, about the arrays of one file."""

    def __init__(self, roles: Roles, arrays: Mapping[str, Stored]) -> None:
        self._roles = roles
        self._arrays = arrays
        # The arrays that may be fields, whose shapes a time or an axis has to fit.
        self._shapes = [
            array.shape for name, array in arrays.items() if not role_of(name) or is_doubtful(name)
        ]

    def against_time(self, name: str) -> str | None:
        """Why an array holds no times, if it does not."""
        array = self._arrays[name]
        step = self._roles.options.step
        if array.size == 1:
            if any(self._arrays[rival].size > 1 for rival in self._rivals(name, "t")):
                return "it is one number, beside a vector of times"
            if is_doubtful(name) and not (step and is_counter(name)):
                return "it is one number, such as the length of the run"
            return None
        if not self._is_line(name):
            return "it changes from cell to cell, and a frame's cells share their time"
        if step and is_doubtful(name):
            return "a step has one time, and it holds many"
        return None

    def against_axis(self, name: str, earlier: list[str]) -> str | None:
        """Why an array holds no coordinates, if it does not. `earlier` are the axes so far."""
        array = self._arrays[name]
        first = self._arrays[earlier[0]] if earlier else None
        if first is not None and _long(first.shape) == _long(array.shape):
            return self._against_another_column(name, earlier)
        if first is not None and is_doubtful(name) and not is_vector(array.shape):
            return f"it has the shape of a field, and not that of {earlier[0]}"
        if is_vector(array.shape):
            return self._against_length(name)
        curvilinear = any(
            role_of(other) == "y" and self._arrays[other].shape == array.shape
            for other in self._arrays
            if other != name
        )
        points = len(array.shape) == 2 and min(array.shape) <= MOST_AXES
        if (first is None and (curvilinear or points)) or self._is_line(name):
            return None
        return "it changes along more than one direction, and an axis runs along one"

    def repeats(self, name: str, key: str) -> bool:
        """Whether an array is named for the role of `key` and has its values, as X has for x."""
        if not role_of(name) or role_of(name) != role_of(key) or not self._is_line(name):
            return False
        return np.array_equal(values_of(self._whole(name)), values_of(self._whole(key)))

    def _is_line(self, name: str) -> bool:
        """Whether an array is a vector, or repeats one as the arrays from `meshgrid` do."""
        array = self._arrays[name]
        if is_vector(array.shape):
            return True
        if array.dtype.kind not in "fiu" or not array.size:
            return False
        # Two slices rule out nearly every field, without reading all of a large one.
        rest = (slice(None),) * (len(array.shape) - 1)
        first, last = (np.asarray(array.take((i, *rest))) for i in (0, array.shape[0] - 1))
        level = (first == first.flat[0]).all() and (last == last.flat[0]).all()
        if not (level or np.array_equal(first, last)):
            return False
        whole = self._whole(name)
        return bool(np.isfinite(whole).all()) and line_of(whole) is not None

    def _against_another_column(self, name: str, earlier: list[str]) -> str | None:
        """An array with the shape of x: a side of a square grid, or a column of the points."""
        shape = _long(self._arrays[name].shape)
        if len(shape) == 1 and any(other.count(shape[0]) > len(earlier) for other in self._shapes):
            return None
        if is_doubtful(name) and not is_doubtful(earlier[0]):
            return f"{earlier[0]} alone tells the cells apart"
        same = len(earlier) == 2 and _long(self._arrays[earlier[1]].shape) == shape
        if same and all(self._arrays[n].dtype.kind in "fiu" for n in (*earlier, name)):
            x, y, z = (self._whole(n).ravel().astype(float) for n in (*earlier, name))
            return height_objection(self._roles, name, earlier, x, y, z)
        return None

    def _against_length(self, name: str) -> str | None:
        """Of x for the edges and xc for the centres, the fields' shapes choose the second."""
        lengths = {n for shape in self._shapes for n in shape}
        rivals = self._rivals(name, role_of(name))
        if self._arrays[name].size not in lengths and any(
            self._arrays[rival].size in lengths for rival in rivals
        ):
            return "no field has an axis of its length"
        return None

    def _rivals(self, name: str, role: str | None) -> list[str]:
        return [
            other
            for other, array in self._arrays.items()
            if other != name and role_of(other) == role and is_vector(array.shape)
            if not is_doubtful(other) or (is_doubtful(name) and not self._roles.options.step)
        ]

    def _whole(self, name: str) -> np.ndarray:
        return self._arrays[name].whole(f"{self._roles.where}: {name}")


def _long(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(n for n in shape if n > 1)
