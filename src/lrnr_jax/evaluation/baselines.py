"""What a model has to beat: constants, interpolation in time and parameters, and POD.

Each returns `predict(i)`, its values on frame i of `withheld`, for `metrics.errors_of`.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from itertools import product

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arguments import check_whole
from lrnr_jax.data.compatibility import check_snapshots, matched
from lrnr_jax.data.frame import Frame, Patch, grid_points
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.weights import frame_weights
from lrnr_jax.evaluation.holdout import evenly
from lrnr_jax.geometry.remap import Remap, same_points
from lrnr_jax.model.errors import Errors, Predictor, errors_of

Bed = Callable[[Frame], np.ndarray]
Mesh = tuple[Frame, tuple[Patch, ...]]

_MODES = 40
_BLOCK = 2**24  # numbers in a block of POD snapshots; two blocks are held at a time
_COMMON_CELLS = 2**20  # the largest uniform mesh that stands in for changing AMR meshes
# Beyond these, POD would take longer than the fit that it is compared with.
_QUICK_NUMBERS = 2**24
_QUICK_FRAMES = 2500
# The medians of the constant guesses are over this many frames, all in memory at once.
_MEDIAN_FRAMES = 15
_MOST_REMAPS = 64  # frames kept ready for blending; a cubic in t and two parameters needs these


def in_time(train: Snapshots, withheld: Snapshots, degree: int = 1) -> Predictor:
    """Interpolate in time through the 2 (`degree` 1) or 4 (`degree` 3) nearest frames.

    >>> t, x = np.arange(5.0), np.arange(3.0)
    >>> data = Snapshots.from_grid(t, [x], t[:, None] + x)
    >>> in_time(data[::2], data[1::2])(0).ravel()
    array([1., 2., 3.])
    """
    check_snapshots(train, "train")
    withheld = matched(train, withheld, "withheld")
    if not set(map(tuple, withheld.parameters)) <= set(map(tuple, train.parameters)):
        raise ValueError("withheld has runs that train lacks; use between_runs for those")
    return _blend(train, withheld, degree)


def between_runs(train: Snapshots, withheld: Snapshots, degree: int = 1) -> Predictor:
    """Interpolate between the runs of a family, and in time within each.

    Runs on a tensor grid of parameters are blended along each axis, linearly (`degree` 1) or by
    cubics (3). Scattered runs are blended over a Delaunay triangulation, and outside it by an
    affine fit to the nearest; or, for `degree` 3, by a cubic radial spline.
    """
    check_snapshots(train, "train")
    withheld = matched(train, withheld, "withheld")
    if not train.parameter_names:
        raise ValueError("train is a lone run; use in_time, or build it with Snapshots.from_runs")
    return _blend(train, withheld, degree)


def interpolators(train: Snapshots, withheld: Snapshots) -> dict[str, Predictor]:
    """Linear and then cubic interpolation, under the names that tables give them."""
    if train.parameter_names:
        return {
            "between runs": between_runs(train, withheld),
            "cubic between runs": between_runs(train, withheld, 3),
        }
    return {
        "linear in time": in_time(train, withheld),
        "cubic in time": in_time(train, withheld, 3),
    }


class Constants:
    """The two guesses that know nothing of time. Medians, because those minimise the L1 error.

    Args:
        train: The frames to make them from.
        bed: Gives a known background on a frame's cells. It is kept out of the move from one mesh
            to another, whose error on a rough bed would pass for motion.

    Attributes:
        level: One number for each field.
    """

    def __init__(self, train: Snapshots, bed: Bed = lambda frame: np.zeros(1)) -> None:
        self._bed = bed
        chosen = evenly(len(train), _MEDIAN_FRAMES)
        largest = max(chosen, key=lambda i: len(train.frame(i).points))
        frame = train.frame(largest)
        patches = train.patches(largest)

        def moving(i: int) -> Float[np.ndarray, "N C"]:
            own = train.frame(i)
            remap = Remap(own._replace(values=own.values - bed(own)), train.patches(i))
            return remap.onto(frame, patches)

        values = np.stack([moving(i) for i in chosen])
        self._still = Remap(frame._replace(values=np.median(values, axis=0)), patches)
        values += bed(frame)
        weights = np.tile(frame.volumes, len(chosen))
        self.level = np.array(
            [
                np.quantile(field.ravel(), 0.5, weights=weights, method="inverted_cdf")
                for field in np.moveaxis(values, -1, 0)
            ]
        )

    def everywhere(self, data: Snapshots) -> Predictor:
        """`level`, on the cells of `data`."""
        return lambda i: np.broadcast_to(self.level, data.frame(i).values.shape)

    def in_time(self, data: Snapshots) -> Predictor:
        """Each cell's median over time, such as a sea at rest."""
        return lambda i: self._still.onto(data.frame(i), data.patches(i)) + self._bed(data.frame(i))


def pod(train: Snapshots, withheld: Snapshots, modes: int = _MODES) -> Predictor:
    """Proper orthogonal decomposition, with coefficients interpolated linearly over (t, μ).

    Each field has its own mean and volume-weighted modes, found by the method of snapshots.
    Changing meshes go through a common one. Memory holds the modes and two blocks of frames.
    """
    check_whole(modes, "modes")
    check_snapshots(train, "train")
    withheld = matched(train, withheld, "withheld")
    return _pod(train, withheld, modes, common_mesh(train))


def quick_pod(train: Snapshots, withheld: Snapshots) -> dict[str, Predictor]:
    """POD under the name that tables give it, or nothing if it would be slow or large."""
    count = len(train)
    if not 1 < count <= _QUICK_FRAMES or count * train.frame(0).values.size > _QUICK_NUMBERS:
        return {}
    mesh = common_mesh(train)
    cells = len(mesh[0].points)
    if count * cells * len(train.fields) > _QUICK_NUMBERS:
        return {}
    modes = min(_MODES, count - 1, cells)
    return {f"POD, {modes} mode{'s' * (modes > 1)}": _pod(train, withheld, modes, mesh)}


def compare(train: Snapshots, withheld: Snapshots) -> dict[str, Errors]:
    """The errors of linear interpolation, and of POD unless it would be slow or large."""
    linear, _ = interpolators(train, withheld).items()
    methods = dict([linear]) | quick_pod(train, withheld)
    return {name: errors_of(predict, withheld) for name, predict in methods.items()}


def _remap(data: Snapshots, index: int) -> Remap:
    return Remap(data.frame(index), data.patches(index))


def _blend(train: Snapshots, withheld: Snapshots, degree: int) -> Predictor:
    if degree not in (1, 3):
        raise ValueError(f"degree must be 1 (linear) or 3 (cubic), but is {degree!r}")
    weights_at = frame_weights(train, degree)
    neighbours = (degree + 1) ** (1 + len(train.parameter_names))
    remap = lru_cache(min(neighbours, _MOST_REMAPS))(partial(_remap, train))

    def predict(i: int) -> Float[np.ndarray, "N C"]:
        weights = weights_at(withheld.times[i], withheld.parameters[i])
        mesh = withheld.frame(i), withheld.patches(i)
        return reduce(np.add, (weights[j] * remap(j).onto(*mesh) for j in np.flatnonzero(weights)))

    return predict


def common_mesh(train: Snapshots) -> Mesh:
    """The frames' own mesh; else the finest AMR level throughout; else the largest frame's."""
    first = train.frame(0)
    if all(same_points(first, train.frame(i)) for i in range(1, len(train))):
        return first, train.patches(0)
    if uniform := _finest_mesh(train):
        return uniform
    largest = max(range(len(train)), key=lambda i: len(train.frame(i).points))
    return train.frame(largest), train.patches(largest)


def _finest_mesh(train: Snapshots) -> Mesh | None:
    """The finest AMR level over the whole domain, if there is one and it is not too large."""
    patches = [patch for i in range(len(train)) for patch in train.patches(i)]
    if not patches:
        return None
    finest = min((patch.spacing for patch in patches), key=math.prod)
    lower = np.min([patch.lower for patch in patches], axis=0)
    upper = np.max([patch.upper for patch in train.patches(0) or patches], axis=0)

    def shape(spacing: tuple[float, ...]) -> tuple[int, ...]:
        return tuple(np.rint((upper - lower) / spacing).astype(int).tolist())

    if math.prod(shape(finest)) > _COMMON_CELLS:
        return None
    points = lower + finest * grid_points([np.arange(0.5, n) for n in shape(finest)])
    volume = math.prod(finest)
    frame = Frame(points, np.empty((len(points), 0)), np.full(len(points), volume))
    # The coarser levels tell `Remap` which averages the frames' cells will ask for.
    levels = {patch.level: patch.spacing for patch in patches if patch.level > 0}
    coarser = [
        spacing
        for _, spacing in sorted(levels.items())
        if not math.isclose(math.prod(spacing), volume, rel_tol=0.01)
    ]
    return frame, tuple(
        Patch(level, tuple(lower), spacing, shape(spacing))
        for level, spacing in enumerate([*coarser, finest], start=1)
    )


def _pod(train: Snapshots, withheld: Snapshots, modes: int, mesh: Mesh) -> Predictor:
    common = mesh[0]
    count = len(train)
    fields = len(train.fields)
    size = max(1, _BLOCK // (len(common.points) * fields))
    blocks = [slice(start, start + size) for start in range(0, count, size)]
    # Taking one frame off all of them keeps a large constant from swamping the Gram matrix.
    origin = _remap(train, 0).onto(*mesh).T
    root = np.sqrt(common.volumes)

    @lru_cache(2)
    def block(b: int) -> Float[np.ndarray, "C frames N"]:
        frames = range(count)[blocks[b]]
        rows = np.empty((fields, len(frames), len(root)))
        for row, j in enumerate(frames):
            rows[:, row] = (_remap(train, j).onto(*mesh).T - origin) * root
        return rows

    gram = np.zeros((fields, count, count))
    for a, b in product(range(len(blocks)), repeat=2):
        if b <= a:
            gram[:, blocks[a], blocks[b]] = block(a) @ block(b).mT
            gram[:, blocks[b], blocks[a]] = gram[:, blocks[a], blocks[b]].mT
    # Centring the Gram matrix takes the mean frame off the snapshots.
    gram -= gram.mean(axis=1, keepdims=True)
    gram -= gram.mean(axis=2, keepdims=True)
    vectors = np.linalg.eigh(gram)[1][..., -modes:]
    vectors -= vectors.mean(axis=1, keepdims=True)
    # Column 0 gives the mean, and the others the modes times their singular values.
    mixing = np.concatenate([np.full((fields, count, 1), 1 / count), vectors], axis=2)
    basis = reduce(np.add, (mixing[:, part].mT @ block(b) for b, part in enumerate(blocks)))
    basis /= root
    basis[:, 0] += origin
    mixing[..., 0] = 1
    weights_at = frame_weights(train, 1)

    def predict(i: int) -> Float[np.ndarray, "N C"]:
        coefficients = weights_at(withheld.times[i], withheld.parameters[i]) @ mixing
        frame = common._replace(values=(coefficients[:, None] @ basis)[:, 0].T)
        return Remap(frame, mesh[1]).onto(withheld.frame(i), withheld.patches(i))

    return predict
