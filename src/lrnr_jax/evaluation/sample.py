"""A stratified sample of the cells of each frame, on which the model and its rivals are scored."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lrnr_jax.common.arrays import or_one, stratified
from lrnr_jax.data.frame import Frame, Patch
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.geometry.remap import Remap

# A known static part of the fields, such as a sea bed, on the cells of a frame.
Background = Callable[[Frame], np.ndarray]
# The weight of each training frame in an interpolant, at a time and parameters.
FrameWeights = Callable[[float, Float[np.ndarray, " k"]], Float[np.ndarray, " T"]]
Values = Float[np.ndarray, "N C"]

_LEVEL_CELLS = 2**16  # enough cells for a field's median, which needs a sort


class _DrawnCells(NamedTuple):
    """The cells that were drawn from one mesh. All frames on that mesh share them."""

    total: int
    chosen: Int[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    frame: Frame
    patches: tuple[Patch, ...]

    def belong_to(self, frame: Frame) -> bool:
        return len(frame.points) == self.total and np.array_equal(
            frame.points[self.chosen], self.frame.points
        )


@dataclass(frozen=True, eq=False)
class CellSample:
    """Some cells of every frame of some data.

    Attributes:
        data: The sampled cells. Each has the volume that it represents, so that sums over
            them estimate the sums over whole frames.
    """

    data: Snapshots
    _meshes: list[_DrawnCells]
    _mesh_of: list[int]

    @classmethod
    def of(cls, data: Snapshots, count: int) -> "CellSample":
        """`count` cells of each frame, or all that it has. Each frame is read once."""
        rng = np.random.default_rng(0)
        meshes: list[_DrawnCells] = []
        frames, mesh_of = [], []
        for i in range(len(data)):
            frame = data.frame(i)
            if not (meshes and meshes[-1].belong_to(frame)):
                chosen, weights = stratified(frame.volumes, count, rng)
                drawn = Frame(*(array[chosen] for array in frame))
                meshes.append(
                    _DrawnCells(len(frame.points), chosen, weights, drawn, data.patches(i))
                )
            cells = meshes[-1]
            weighted = Frame(cells.frame.points, frame.values[cells.chosen], cells.weights)
            frames.append((weighted, ()))
            mesh_of.append(len(meshes) - 1)
        return cls(replace(data, _frames=tuple(frames)), meshes, mesh_of)

    def cells(self, index: int) -> Frame:
        """The drawn cells of a frame with their true volumes, which tell AMR levels apart."""
        return self.data.frame(index)._replace(
            volumes=self._meshes[self._mesh_of[index]].frame.volumes
        )

    @property
    def sizes(self) -> tuple[int, int]:
        """How many cells were drawn from all the frames, and how many those frames have."""
        meshes = [self._meshes[m] for m in self._mesh_of]
        return sum(len(cells.chosen) for cells in meshes), sum(cells.total for cells in meshes)

    def uncertainty(self, predicted: Sequence[Values]) -> Float[np.ndarray, " C"]:
        """The relative standard error that sampling causes in the L1 error of `predicted`.

        Each stratum has one cell, so its variance is estimated from differences between strata.
        """
        terms = [np.zeros(cells.frame.values.shape) for cells in self._meshes]
        for i, m in enumerate(self._mesh_of):
            _, values, weights = self.data.frame(i)
            terms[m] += weights[:, None] * abs(predicted[i] - values)
        total = np.sum([term.sum(axis=0) for term in terms], axis=0)
        variance = np.zeros_like(total)
        for term, cells in zip(terms, self._meshes, strict=True):
            if len(cells.chosen) < cells.total:
                variance += (np.diff(term, axis=0) ** 2).sum(axis=0) / 2
        return np.sqrt(variance) / or_one(total)

    def interpolate(
        self, train: Snapshots, methods: Sequence[FrameWeights], background: Background
    ) -> list[list[Values]]:
        """Each method's values on each frame's cells. It holds one frame of `train` at a time."""
        uses: dict[int, list[tuple[int, int, float]]] = {}
        for i, place in enumerate(zip(self.data.times, self.data.parameters, strict=True)):
            for k, method in enumerate(methods):
                weights = method(*place)
                for j in np.flatnonzero(weights).tolist():
                    uses.setdefault(j, []).append((k, i, weights[j]))
        shapes = [self._meshes[m].frame.values.shape for m in self._mesh_of]
        sums = [list(map(np.zeros, shapes)) for _ in methods]
        for j, terms in sorted(uses.items()):
            meshes = {self._mesh_of[i] for _, i, _ in terms}
            values = self._read(train, j, meshes, background)
            for k, i, weight in terms:
                sums[k][i] += weight * values[self._mesh_of[i]]
        return sums

    def medians(
        self, train: Snapshots, frames: Iterable[int], background: Background
    ) -> tuple[list[Values], Float[np.ndarray, " C"]]:
        """Two guesses that ignore time, from some `frames` of `train`. Medians minimise L1 errors.

        One is each drawn cell's median over time, per frame. The other is each field's median.
        """
        meshes = range(len(self._meshes))
        read = [self._read(train, j, meshes, background) for j in frames]
        by_mesh = [np.stack([values.pop(m) for values in read]) for m in meshes]
        in_time = [np.median(values, axis=0) for values in by_mesh]
        values = np.concatenate([v.reshape(-1, v.shape[-1]) for v in by_mesh])
        volumes = np.concatenate([np.tile(cells.weights, len(read)) for cells in self._meshes])
        chosen, weights = stratified(volumes, _LEVEL_CELLS)
        values = values[chosen]
        level = [np.quantile(v, 0.5, weights=weights, method="inverted_cdf") for v in values.T]
        return [in_time[m] for m in self._mesh_of], np.array(level)

    def _read(
        self, train: Snapshots, index: int, meshes: Iterable[int], background: Background
    ) -> dict[int, Values]:
        """A frame of `train` on the drawn cells of some meshes."""
        frame = train.frame(index)
        wanted = {m: self._meshes[m] for m in meshes}
        values = {m: frame.values[c.chosen] for m, c in wanted.items() if c.belong_to(frame)}
        others = {m: cells for m, cells in wanted.items() if m not in values}
        if others:
            parts = [cells.frame for cells in others.values()]
            target = Frame(*map(np.concatenate, zip(*parts, strict=True)))
            # Remapping a rough sea bed would cause errors larger than the wave, so subtract it.
            moving = frame._replace(values=frame.values - background(frame))
            patches = next(iter(others.values())).patches
            moved = Remap(moving, train.patches(index)).onto(target, patches) + background(target)
            ends = np.cumsum([len(part.points) for part in parts])
            values |= zip(others, np.split(moved, ends[:-1]), strict=True)
        return values
