"""The terms that a model adds to its network, and their sum.

    u(t, x; μ) = transform⁻¹( w ⊙ network(t, x; μ) + Σ correction terms + background(x) )

Only `Sum` computes this formula. Inputs and points are scaled. NumPy arguments give NumPy
results, which are float64 if the inputs are.
"""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Float

from lrnr_jax.common.arrays import HostOrDevice, namespace
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.geometry.stencil import Stencil
from lrnr_jax.model.amplitudes import AcrossRuns, Pins, Spline
from lrnr_jax.model.units import Units


@struct.dataclass
class Location:
    """N points, and their place in a mesh.

    Attributes:
        x: The points.
        stencil: Interpolates a table at the points. None at gauges, where it has a row per point.
        mesh: The mesh, for terms that also read a table at other points.
    """

    x: Float[HostOrDevice, "N d"]
    stencil: Stencil | None = None
    mesh: Mesh | None = None

    def located(self) -> "Location":
        """The same points with their stencil, if they have a mesh."""
        if self.mesh is None or self.stencil is not None:
            return self
        return replace(self, stencil=self.mesh.locate(self.x))

    def read(
        self, table: Float[HostOrDevice, "rows *rest"], otherwise: HostOrDevice | float = 0.0
    ) -> Float[HostOrDevice, "N *rest"]:
        """The values of a table at the points; `otherwise` where no node is near."""
        return table if self.stencil is None else self.stencil.interpolate(table, otherwise)


class Term(Protocol):
    """A part of the correction: a pytree of arrays, which adds to some of the fields.

    Like the network, it first turns time and parameters into coefficients, and then evaluates
    those at points. To store a new kind, list it in `packing.py`.
    """

    @property
    def fields(self) -> tuple[int, ...]:
        """The indices of the c fields that it adds to."""

    @property
    def count(self) -> int:
        """K, the number of its coefficients."""

    def coefficients(self, inputs: Float[HostOrDevice, "T k"]) -> Float[HostOrDevice, "T K"]:
        """Its coefficients for rows of time and parameters."""

    def evaluate(
        self, coefficients: Float[HostOrDevice, "T K"], where: Location
    ) -> Float[HostOrDevice, "T N c"]:
        """Its values, in the user's units."""

    def tabulated(self, mesh: Mesh) -> Self:
        """The same term, with its values at the nodes as tables that a stencil can read."""

    def at_gauges(self, where: Location) -> "Term":
        """A term that takes the same coefficients, needs no mesh, and is valid at these points."""


@struct.dataclass
class Modes:
    """The term Σ aₖ(t; μ) φₖ(x). Its coefficients are the amplitudes aₖ."""

    amplitudes: Spline | Pins | AcrossRuns
    modes: Float[HostOrDevice, "nodes K c"]
    fields: tuple[int, ...] = struct.field(pytree_node=False)

    @property
    def count(self) -> int:
        return self.modes.shape[1]

    def coefficients(self, inputs: Float[HostOrDevice, "T k"]) -> Float[HostOrDevice, "T K"]:
        return self.amplitudes(inputs)

    def evaluate(
        self, coefficients: Float[HostOrDevice, "T K"], where: Location
    ) -> Float[HostOrDevice, "T N c"]:
        xp = namespace(coefficients, self.modes)
        stencil = where.stencil
        with jax.default_matmul_precision("highest"):
            # Sum over the modes before or after interpolating, whichever reads fewer numbers.
            if stencil is not None and len(coefficients) * len(self.modes) < stencil.nodes.size:
                modes = self.modes.astype(coefficients.dtype) if xp is jnp else self.modes
                at_nodes = xp.einsum("tk,nkc->ntc", coefficients, modes)
                return where.read(at_nodes).swapaxes(0, 1)
            modes = where.read(self.modes).astype(coefficients.dtype)
            return xp.tensordot(coefficients, modes, axes=(1, 1))

    def tabulated(self, mesh: Mesh) -> Self:
        return replace(self, modes=mesh.table(np.asarray(self.modes)))

    def at_gauges(self, where: Location) -> Self:
        return replace(self, modes=where.read(self.modes))


class OfTime:
    """A term whose only coefficient is the time."""

    count = 1

    def coefficients(self, inputs: Float[HostOrDevice, "T k"]) -> Float[HostOrDevice, "T 1"]:
        return inputs[:, :1]


@struct.dataclass
class Series(OfTime):
    """A term at P gauges: a spline in time for each gauge and field."""

    spline: Spline
    fields: tuple[int, ...] = struct.field(pytree_node=False)

    def evaluate(
        self, coefficients: Float[HostOrDevice, "T 1"], where: Location
    ) -> Float[HostOrDevice, "T P c"]:
        return self.spline(coefficients).reshape(-1, len(where.x), len(self.fields))

    def tabulated(self, mesh: Mesh) -> Self:
        return self

    def at_gauges(self, where: Location) -> Self:
        return self


class Sum(NamedTuple):
    """A model's terms at some inputs and points, ready for the network's output y there.

    Attributes:
        units: The model's units.
        weight: The network's weight w.
        correction: The sum of the correction's terms.
        background: The static part of the fields.
    """

    units: Units
    weight: Float[HostOrDevice, " C"]
    correction: Float[HostOrDevice, "*_ C"]
    background: Float[HostOrDevice, "*_ C"]

    def motion(self, y: Float[HostOrDevice, "*points C"]) -> Float[HostOrDevice, "*points C"]:
        """The network and the correction together, in the network's scaled units."""
        values = self.units.values
        gain = _like(self.weight, y) * _like(np.sign(values.scale), y)
        return gain * y + _like(self.correction, y) / _like(values.unit, y)

    def fields(self, y: Float[HostOrDevice, "*points C"]) -> Float[HostOrDevice, "*points C"]:
        """The fields in the user's units."""
        values = self.units.values
        moving = self.motion(y) * _like(values.unit, y) + _like(np.array(values.centre), y)
        # The background comes last, so that the small terms are rounded to its size only once.
        return self.units.floored(self.units.restored(moving + _like(self.background, y)))

    def scaled(self, y: Float[HostOrDevice, "*points C"]) -> Float[HostOrDevice, "*points C"]:
        """`fields` minus the background, in scaled units. A large background costs no digits."""
        motion = self.motion(y)
        if not any(self.units.nonnegative):
            return motion
        values, xp = self.units.values, namespace(y)
        zero = -_like(self.background, y) - _like(np.array(values.centre), y)
        bounded = np.array(self.units.nonnegative, ndmin=y.ndim)
        return xp.maximum(motion, xp.where(bounded, zero / _like(values.unit, y), -np.inf))

    def to_scaled(self, values: Float[np.ndarray, "*points C"]) -> Float[np.ndarray, "*points C"]:
        """Fields in the user's units, in the form that `scaled` gives."""
        return (self.units.transformed(values) - self._origin()) / self.units.values.unit

    def from_scaled(self, scaled: Float[np.ndarray, "*points C"]) -> Float[np.ndarray, "*points C"]:
        """The inverse of `to_scaled`."""
        return self.units.restored(self._origin() + scaled * np.array(self.units.values.scale))

    def _origin(self) -> np.ndarray:
        return np.asarray(self.background, float) + self.units.values.centre


@struct.dataclass
class Tables:
    """A model's terms, ready to evaluate. Jitted code takes it as an argument, not a constant.

    Attributes:
        weight: The network's weight w.
        terms: The correction's terms, tabulated.
        background: The background's table; None if there is no background.
        mean_background: The background's value where no node is near.
    """

    weight: Float[HostOrDevice, " C"]
    terms: tuple[Term, ...] = ()
    background: Float[HostOrDevice, "rows C"] | None = None
    mean_background: Float[HostOrDevice, " C"] | float = 0.0

    @property
    def count(self) -> int:
        """K, the number of coefficients of all the terms."""
        return sum(term.count for term in self.terms)

    @property
    def is_empty(self) -> bool:
        """Whether it adds nothing to the network."""
        return not self.terms and self.background is None

    def coefficients(self, inputs: Float[HostOrDevice, "T k"]) -> Float[HostOrDevice, "T K"]:
        """The coefficients of all the terms, concatenated."""
        parts = [inputs[:, :0], *(term.coefficients(inputs) for term in self.terms)]
        return namespace(*parts).concatenate(parts, axis=1)

    def at(
        self, units: Units, coefficients: Float[HostOrDevice, "T K"] | None, where: Location
    ) -> Sum:
        """The terms at every row of `coefficients` and every point; with None, no correction."""
        xp = namespace(where.x, self.weight)
        where = where if self.is_empty else where.located()
        correction = background = xp.zeros_like(self.weight)
        if self.background is not None:
            background = where.read(self.background, self.mean_background)
        if coefficients is None:
            return Sum(units, xp.ones_like(self.weight), correction, background)
        columns = [xp.zeros((), coefficients.dtype)] * len(self.weight)
        first = 0
        for term in self.terms:
            values = term.evaluate(coefficients[:, first : first + term.count], where)
            for column, field in enumerate(term.fields):
                columns[field] = columns[field] + values[..., column]
            first += term.count
        return Sum(units, self.weight, xp.stack(xp.broadcast_arrays(*columns), -1), background)

    def at_gauges(self, where: Location) -> "Tables":
        """Tables with one row per point of `where`."""
        where = where if self.is_empty else where.located()
        background = self.background
        if background is not None:
            background = where.read(background, self.mean_background)
        return Tables(self.weight, tuple(term.at_gauges(where) for term in self.terms), background)

    def merged(self) -> "Tables":
        """At gauges: the same sum, with modes multiplied into their spline where that is cheaper.

        The result takes different coefficients from the original.
        """
        terms = list(self.terms)
        for i, term in enumerate(terms):
            if isinstance(term, Modes) and isinstance(spline := term.amplitudes, Spline):
                gauges, count, width = term.modes.shape
                if gauges * width <= count:
                    pieces = np.einsum("mpk,gkc->mpgc", spline.pieces, term.modes, dtype=float)
                    flat = pieces.reshape(*pieces.shape[:2], math.prod(pieces.shape[2:]))
                    terms[i] = Series(Spline(spline.knots, flat), term.fields)
        return replace(self, terms=tuple(terms))


@dataclass(frozen=True, eq=False)
class Correction:
    """What `correct` adds to a model.

    Attributes:
        weight: The network's weight w in each field. At 0 the model is a plain interpolant.
        terms: The interpolant of the residual, data - w × network.
        methods: For each field, the `Method` that was chosen, as a plain tuple.
        expected: For each field, the mean error expected of that method, in scaled units.
        optimism: If validation frames chose the methods, the factor by which the error is larger
            on frames that took no part in the choice; otherwise empty.
        frames: How many frames the correction was built from; 0 if that is not known.
    """

    weight: Float[np.ndarray, " C"]
    terms: tuple[Term, ...]
    methods: tuple[tuple[float, ...], ...] = ()
    expected: tuple[float, ...] = ()
    optimism: tuple[float, ...] = ()
    frames: int = 0

    @classmethod
    def of_version_2(
        cls,
        share: Float[np.ndarray, " C"],
        modes: Float[np.ndarray, "nodes K C"],
        spline: Spline,
        pins: Pins,
    ) -> "Correction":
        """Convert format version 2, where one table has the modes of the spline and then `pins`."""
        in_time, pinned = np.split(modes, [spline.pieces.shape[2]], axis=1)
        every_field = tuple(range(len(share)))
        terms = Modes(spline, in_time, every_field), Modes(pins, pinned, every_field)
        return cls(share, tuple(term for term in terms if term.count))

    def __setstate__(self, state: dict) -> None:
        vars(self).update(vars(self.of_version_2(**state)) if "share" in state else state)


@dataclass(frozen=True, eq=False)
class MeshTerms:
    """A model's domain and terms. They are not pytree leaves, so `grad` leaves them alone.

    Attributes:
        mesh: The cells of the data. None for a FastLRNR's gauges, which each have one node.
        field_count: The number of fields, C.
        background: The static part at each node; 0 for the fields that need none.
        correction: What `correct` added.
    """

    mesh: Mesh | None
    field_count: int
    background: Float[np.ndarray, "nodes C"] | None = None
    correction: Correction | None = None

    @property
    def nbytes(self) -> int:
        """The bytes of all its arrays."""
        return sum(part.nbytes for part in _parts(self) if isinstance(part, np.ndarray))

    @property
    def is_empty(self) -> bool:
        """Whether it adds nothing to the network."""
        return self.background is None and not (self.correction and self.correction.terms)

    @cached_property
    def at_nodes(self) -> Tables:
        """Tables that are valid only at the nodes. Modes then need no rows for their curvature."""
        tables = Tables(np.ones(self.field_count, np.float32), (), self.background)
        if self.correction is not None:
            tables = replace(tables, weight=self.correction.weight, terms=self.correction.terms)
        if self.mesh is None:
            return tables
        if self.background is not None:
            tables = replace(tables, mean_background=self.background.mean(axis=0))
        terms = [t if isinstance(t, Modes) else t.tabulated(self.mesh) for t in tables.terms]
        return replace(tables, terms=tuple(terms))

    @cached_property
    def on_host(self) -> Tables:
        """Its tables as NumPy arrays."""
        tables = self.at_nodes
        if self.mesh is None:
            return tables
        if self.background is not None:
            # A sea bed has cliffs, beside which a plain spline would overshoot.
            tables = replace(tables, background=self.mesh.table(self.background, limited=True))
        terms = [t.tabulated(self.mesh) if isinstance(t, Modes) else t for t in tables.terms]
        return replace(tables, terms=tuple(terms))

    @cached_property
    def on_device(self) -> Tables:
        """Its tables as JAX arrays."""
        # The first use may be under `jit`, and what is cached must outlive that trace.
        with jax.ensure_compile_time_eval():
            return jax.tree.map(jnp.asarray, self.on_host)

    @cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha256()
        for part in _parts(self):
            if isinstance(part, np.ndarray):
                digest.update(np.ascontiguousarray(part).view(np.uint8).data)
            else:
                digest.update(repr(part).encode())
        return digest.digest()

    # JAX compares the constants of pytrees, and a model must equal its own saved copy.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, MeshTerms) and (other is self or other._digest == self._digest)

    def __hash__(self) -> int:
        return hash(self._digest)

    # Pickles hold no caches. Caches in the pickles of earlier releases are ignored.
    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({field.name: state[field.name] for field in fields(self)})

    def __repr__(self) -> str:
        names = ["background"] * (self.background is not None)
        names += [type(term).__name__ for term in self.correction.terms] if self.correction else []
        return f"MeshTerms({', '.join(names) or 'a domain'}; {self.nbytes:,} bytes)"


def _like(array: HostOrDevice, y: HostOrDevice) -> HostOrDevice:
    """`array` with the dtype of `y`, and with leading axes added to match those of `y`."""
    array = namespace(y).asarray(array, y.dtype)
    return array.reshape((1,) * (y.ndim - array.ndim) + array.shape)


def _parts(value: object) -> Iterator[object]:
    """The arrays and plain values within nested records."""
    if is_dataclass(value):
        for field in fields(value):
            yield from _parts(getattr(value, field.name))
    elif isinstance(value, tuple):
        for entry in value:
            yield from _parts(entry)
    else:
        yield value
