"""The linear methods that a model has to beat: interpolation in time and parameters, and POD.

Each returns `predict(i)`, its values on frame i of `withheld`, for `metrics.errors_of`.
"""

import math
from functools import lru_cache, reduce
from itertools import product

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arguments import check_whole
from lrnr_jax.data.compatibility import check_snapshots, matched
from lrnr_jax.data.frame import Frame, Patch, grid_points
from lrnr_jax.data.remap import Remap, same_points
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.blending import frame_weights
from lrnr_jax.metrics import Errors, Predictor, errors_of

Mesh = tuple[Frame, tuple[Patch, ...]]

_MODES = 40
_BLOCK = 2**24  # numbers in a block of POD snapshots; two blocks are held at a time
_COMMON_CELLS = 2**20  # the largest uniform mesh that stands in for changing AMR meshes
_QUICK_NUMBERS, _QUICK_FRAMES = 2**24, 2500  # beyond these, `compare` leaves POD out


def in_time(train: Snapshots, withheld: Snapshots, degree: int = 1) -> Predictor:
    """Interpolate in time through the 2 (`degree` 1) or 4 (`degree` 3) nearest frames.

    >>> t, x = np.arange(5.0), np.arange(3.0)
    >>> data = Snapshots.from_grid(t, [x], t[:, None] + x)
    >>> in_time(data[::2], data[1::2])(0).ravel()
    array([1., 2., 3.])
    """
    if degree not in (1, 3):
        raise ValueError(f"degree must be 1 (linear) or 3 (cubic), but is {degree!r}")
    check_snapshots(train, "train")
    withheld = matched(train, withheld, "withheld")
    if not set(map(tuple, withheld.parameters)) <= set(map(tuple, train.parameters)):
        raise ValueError("withheld has runs that train lacks; use between_runs for those")
    return _blend(train, withheld, degree)


def between_runs(train: Snapshots, withheld: Snapshots) -> Predictor:
    """Interpolate linearly between the runs of a family, and in time within each.

    Runs on a tensor grid of parameters are blended multilinearly, and others over a Delaunay
    triangulation. Outside it, the nearest runs are blended by an affine fit.
    """
    check_snapshots(train, "train")
    withheld = matched(train, withheld, "withheld")
    if not train.parameter_names:
        raise ValueError("train is a lone run; use in_time, or build it with Snapshots.from_runs")
    return _blend(train, withheld, 1)


def pod(train: Snapshots, withheld: Snapshots, modes: int = _MODES) -> Predictor:
    """Proper orthogonal decomposition, with coefficients interpolated linearly over (t, μ).

    Each field has its own mean and volume-weighted modes, found by the method of snapshots.
    Changing meshes go through a common one. Memory holds the modes and two blocks of frames.
    """
    check_whole(modes, "modes")
    check_snapshots(train, "train")
    withheld = matched(train, withheld, "withheld")
    return _pod(train, withheld, modes, common_mesh(train))


def compare(train: Snapshots, withheld: Snapshots) -> dict[str, Errors]:
    """The errors of linear interpolation, and of POD unless it would be slow or large."""
    family = bool(train.parameter_names)
    name, method = ("between runs", between_runs) if family else ("linear in time", in_time)
    table = {name: errors_of(method(train, withheld), withheld)}
    numbers = len(train) * train.frame(0).values.size
    if 1 < len(train) <= _QUICK_FRAMES and numbers <= _QUICK_NUMBERS:
        mesh = common_mesh(train)
        if len(train) * len(mesh[0].points) * len(train.fields) <= _QUICK_NUMBERS:
            modes = min(_MODES, len(train) - 1, len(mesh[0].points))
            name = f"POD, {modes} mode{'s' * (modes > 1)}"
            table[name] = errors_of(_pod(train, withheld, modes, mesh), withheld)
    return table


def _blend(train: Snapshots, withheld: Snapshots, degree: int) -> Predictor:
    weights_at = frame_weights(train, degree)

    @lru_cache((degree + 1) * 2 ** len(train.parameter_names))
    def remap(j: int) -> Remap:
        return Remap(train.frame(j), train.patches(j))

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
    patches = [patch for i in range(len(train)) for patch in train.patches(i)]
    if patches:
        spacing = np.array(min((patch.spacing for patch in patches), key=math.prod))
        lower = np.min([patch.lower for patch in patches], axis=0)
        upper = np.max([patch.upper for patch in train.patches(0) or patches], axis=0)
        shape = np.rint((upper - lower) / spacing).astype(int).tolist()
        if math.prod(shape) <= _COMMON_CELLS:
            points = lower + spacing * grid_points([np.arange(0.5, n) for n in shape])
            mesh = Frame(points, np.empty((len(points), 0)), np.full(len(points), spacing.prod()))
            # The coarser levels tell `Remap` which averages the frames' cells will ask for.
            levels = {patch.level: patch.spacing for patch in patches if patch.level > 0}
            sizes = [h for _, h in sorted(levels.items()) if math.prod(h) > 1.01 * spacing.prod()]
            return mesh, tuple(
                Patch(level, tuple(lower), h, tuple(np.rint((upper - lower) / h).astype(int)))
                for level, h in enumerate([*sizes, tuple(spacing)], start=1)
            )
    largest = max(range(len(train)), key=lambda i: len(train.frame(i).points))
    return train.frame(largest), train.patches(largest)


def _pod(train: Snapshots, withheld: Snapshots, modes: int, mesh: Mesh) -> Predictor:
    common, count, fields = mesh[0], len(train), len(train.fields)
    size = max(1, _BLOCK // (len(common.points) * fields))
    blocks = [slice(start, start + size) for start in range(0, count, size)]
    # Taking one frame off all of them keeps a large constant from swamping the Gram matrix.
    origin = Remap(train.frame(0), train.patches(0)).onto(*mesh).T
    root = np.sqrt(common.volumes)

    @lru_cache(2)
    def block(b: int) -> Float[np.ndarray, "C frames N"]:
        frames = range(count)[blocks[b]]
        rows = np.empty((fields, len(frames), len(root)))
        for row, j in enumerate(frames):
            rows[:, row] = (Remap(train.frame(j), train.patches(j)).onto(*mesh).T - origin) * root
        return rows

    gram = np.zeros((fields, count, count))
    for a, b in product(range(len(blocks)), repeat=2):
        if b <= a:
            gram[:, blocks[a], blocks[b]] = block(a) @ block(b).mT
            gram[:, blocks[b], blocks[a]] = gram[:, blocks[a], blocks[b]].mT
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
