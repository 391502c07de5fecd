"""What a model holds on its data's mesh: the domain, a static background and a correction.

u(t, x) = share ⊙ network(t, x) + background(x) + Σ aₖ(t) φₖ(x)
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arrays import HostOrDevice, namespace
from lrnr_jax.geometry.mesh import Mesh
from lrnr_jax.geometry.stencil import Stencil
from lrnr_jax.model.amplitudes import Pins, Spline


@dataclass(frozen=True, eq=False)
class Correction:
    """A POD of what the network missed.

    Attributes:
        share: How much of the network's output each field keeps. It is below 1 where the frames
            themselves say more of the times between them than the network does.
        modes: φₖ at each node, in the user's units: first the spline's, and then the pins'.
        spline: The aₖ that are interpolated in time.
        pins: The aₖ that hold only around each training frame, to keep a tolerance there.
    """

    share: Float[np.ndarray, " C"]
    modes: Float[np.ndarray, "nodes K C"]
    spline: Spline
    pins: Pins


class Tables(NamedTuple):
    """The large arrays of `MeshTerms`, where they are used. Absent ones are None."""

    background: Float[HostOrDevice, "nodes C"] | None
    mean_background: Float[HostOrDevice, " C"] | None
    modes: Float[HostOrDevice, "nodes K C"] | None

    def at(
        self,
        stencil: Stencil,
        amplitudes: Float[HostOrDevice, "T K"] | None,
        moving: Float[HostOrDevice, "T N C"],
    ) -> Float[HostOrDevice, "T N C"]:
        """`moving`, plus the correction if there are `amplitudes`, plus the background."""
        if amplitudes is not None and self.modes is not None:
            moving = moving + _combined(stencil, amplitudes, self.modes).astype(moving.dtype)
        if self.background is None or self.mean_background is None:
            return moving
        # It comes last, so that the small terms are rounded to its size only once.
        still = stencil.interpolate(self.background, self.mean_background)
        return moving + still.astype(moving.dtype)[None]


@dataclass(frozen=True, eq=False)
class MeshTerms:
    """Constants of a `Model`. They are no pytree leaves, so `grad` by a model leaves them alone.

    Points and inputs are scaled, and results are in the user's units. NumPy arguments give NumPy
    results.

    Attributes:
        mesh: Where the data lay.
        field_count: C.
        background: What does not move, at each node; 0 for the fields that need none.
        correction: What `correct` added.
    """

    mesh: Mesh
    field_count: int
    background: Float[np.ndarray, "nodes C"] | None = None
    correction: Correction | None = None

    @property
    def share(self) -> Float[np.ndarray, " C"]:
        """How much of the network's output each field keeps."""
        return self.correction.share if self.correction else np.ones(self.field_count, np.float32)

    @property
    def mode_count(self) -> int:
        """K, the number of the correction's modes."""
        return self.correction.modes.shape[1] if self.correction else 0

    @property
    def nbytes(self) -> int:
        """The bytes of all its arrays."""
        return sum(part.nbytes for part in _parts(self) if isinstance(part, np.ndarray))

    def background_at(self, x: Float[HostOrDevice, "N d"]) -> Float[HostOrDevice, "N C"]:
        """The background at any points; float64 on the host."""
        xp = namespace(x)
        zero = xp.zeros((1, len(x), self.field_count), float if xp is np else x.dtype)
        if self.background is None:
            return zero[0]
        return self.tables(x).at(self.mesh.locate(x), None, zero)[0]

    def modes_at(self, x: Float[HostOrDevice, "N d"]) -> Float[HostOrDevice, "K N C"]:
        """The modes φₖ at any points."""
        modes = self.tables(x).modes
        if modes is None:
            return namespace(x).zeros((0, len(x), self.field_count), x.dtype)
        return self.mesh.locate(x).interpolate(modes).swapaxes(0, 1)

    def amplitudes(self, inputs: Float[HostOrDevice, "T k"]) -> Float[HostOrDevice, "T K"]:
        """The aₖ for rows of time and parameters."""
        xp = namespace(inputs)
        if self.correction is None:
            return xp.zeros((len(inputs), 0), inputs.dtype)
        parts = [self.correction.spline(inputs[:, 0]), self.correction.pins(inputs)]
        return xp.concatenate(parts, axis=1)

    def tables(self, like: object) -> Tables:
        """The tables on the host if `like` is a NumPy array, and otherwise on the device."""
        return self._on_host if namespace(like) is np else self._on_device

    @cached_property
    def _on_host(self) -> Tables:
        mean = None if self.background is None else self.background.mean(axis=0)
        return Tables(self.background, mean, self.correction.modes if self.correction else None)

    @cached_property
    def _on_device(self) -> Tables:
        # The first use may be under `jit`, and what is cached must outlive that trace.
        with jax.ensure_compile_time_eval():
            return jax.tree.map(jnp.asarray, self._on_host)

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

    def __repr__(self) -> str:
        background = "a" if self.background is not None else "no"
        return (
            f"MeshTerms({len(self.mesh)} nodes, {background} background, {self.mode_count} modes)"
        )


def _combined(
    stencil: Stencil,
    amplitudes: Float[HostOrDevice, "T K"],
    modes: Float[HostOrDevice, "nodes K C"],
) -> Float[HostOrDevice, "T N C"]:
    """Σ aₖ φₖ at the stencil's points, in the order that needs the smaller array in between."""
    xp = namespace(amplitudes, modes)
    modes = modes.astype(amplitudes.dtype) if modes.dtype != amplitudes.dtype else modes
    nodes, count, _ = modes.shape
    with jax.default_matmul_precision("highest"):
        if len(amplitudes) * nodes < len(stencil.nodes) * count:
            return stencil.interpolate(xp.matmul(amplitudes[None], modes)).swapaxes(0, 1)
        return xp.tensordot(amplitudes, stencil.interpolate(modes), axes=(1, 1))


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
