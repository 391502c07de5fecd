"""What a model has to beat: interpolation in time and between runs, and POD.

Each function returns `predict(i)`, its values on frame i of `withheld`, for `errors_of`.
"""

import math
from functools import lru_cache, reduce
from itertools import product

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arguments import check_whole, evenly
from lrnr_jax.data.frame import Frame, Patch, grid_points
from lrnr_jax.data.snapshots import Snapshots, check_snapshots, matched
from lrnr_jax.evaluation.holdout import has_new_runs
from lrnr_jax.evaluation.sample import Background, Sample
from lrnr_jax.evaluation.weights import (
    FrameWeights,
    design_of,
    polynomial_weights,
    process_weights,
    spline_weights,
)
from lrnr_jax.geometry.remap import Remap, same_points
from lrnr_jax.model.errors import Errors, Predictor, errors_of

Mesh = tuple[Frame, tuple[Patch, ...]]

SPLINES = {f"spline of degree {degree}": degree for degree in (3, 5, 7)}
PROCESS = "Gaussian process"

_MODES = 40
_BLOCK = 2**24  # numbers in a block of POD snapshots; two blocks are held at a time
_COMMON_CELLS = 2**20  # the largest uniform mesh that stands in for changing AMR meshes
# Beyond this many numbers, POD would take longer than the fit that it is compared with.
_QUICK_NUMBERS = 2**24
_HELD_FRAMES = 64  # kept from one prediction for the next; a cubic in t and two parameters uses 64
# The Gaussian process compares the runs at this many times, and cells at each time.
_GRAM_SAMPLE = (8, 2048)


def in_time(train: Snapshots, withheld: Snapshots, degree: int = 1) -> Predictor:
    """Interpolate in time through the 2 (`degree` 1) or 4 (`degree` 3) nearest frames.

    >>> t, x = np.arange(5.0), np.arange(3.0)
    >>> data = Snapshots.from_grid(t, [x], t[:, None] + x)
    >>> in_time(data[::2], data[1::2])(0).ravel()
    array([1., 2., 3.])
    """
    check_snapshots(train, "train")
    withheld = matched(train, withheld, "withheld")
    if has_new_runs(train, withheld):
        raise ValueError("withheld has runs that train lacks; use between_runs for those")
    return _polynomial(train, withheld, degree)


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
    return _polynomial(train, withheld, degree)


def rival_names(train: Snapshots, withheld: Snapshots) -> list[str]:
    """The interpolators that can predict `withheld`, under the names that tables give them."""
    if has_new_runs(train, withheld):
        return _polynomial_names(train) + [PROCESS] * (len(train.runs()) > 1)
    frames = max(map(len, train.runs()))
    return _polynomial_names(train) + [name for name in SPLINES if SPLINES[name] < frames]


def rival_weights(
    train: Snapshots, name: str, background: Background = lambda frame: np.zeros(1)
) -> FrameWeights:
    """The weights of one of `rival_names`."""
    if name == PROCESS:
        return process_weights(train, _gram_of_runs(train, background))
    if name in SPLINES:
        return spline_weights(train, SPLINES[name])
    return polynomial_weights(train, (1, 3)[_polynomial_names(train).index(name)])


def rival(train: Snapshots, withheld: Snapshots, name: str) -> Predictor:
    """One of `rival_names`, on whole frames."""
    return _interpolant(train, withheld, rival_weights(train, name))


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
    if count < 2 or count * max(count, train.frame(0).values.size) > _QUICK_NUMBERS:
        return {}
    mesh = common_mesh(train)
    cells = len(mesh[0].points)
    if count * cells * len(train.fields) > _QUICK_NUMBERS:
        return {}
    modes = min(_MODES, count - 1, cells)
    return {f"POD, {modes} mode{'s' * (modes > 1)}": _pod(train, withheld, modes, mesh)}


def compare(train: Snapshots, withheld: Snapshots) -> dict[str, Errors]:
    """The errors of linear interpolation, and of POD unless it would be slow or large."""
    check_snapshots(train, "train")
    withheld = matched(train, withheld, "withheld")
    linear = between_runs if train.parameter_names else in_time
    methods = {_polynomial_names(train)[0]: linear(train, withheld)} | quick_pod(train, withheld)
    return {name: errors_of(predict, withheld) for name, predict in methods.items()}


def _remap(data: Snapshots, index: int) -> Remap:
    return Remap(data.frame(index), data.patches(index))


def _polynomial_names(train: Snapshots) -> list[str]:
    if train.parameter_names:
        return ["between runs", "cubic between runs"]
    return ["linear in time", "cubic in time"]


def _polynomial(train: Snapshots, withheld: Snapshots, degree: int) -> Predictor:
    if degree not in (1, 3):
        raise ValueError(f"degree must be 1 (linear) or 3 (cubic), but is {degree!r}")
    return _interpolant(train, withheld, polynomial_weights(train, degree))


def _interpolant(train: Snapshots, withheld: Snapshots, weights_at: FrameWeights) -> Predictor:
    held: dict[int, Remap] = {}

    def predict(i: int) -> Float[np.ndarray, "N C"]:
        nonlocal held
        weights = weights_at(withheld.times[i], withheld.parameters[i])
        used = np.flatnonzero(weights).tolist()
        held = {j: held.get(j) or _remap(train, j) for j in used[:_HELD_FRAMES]}
        mesh = withheld.frame(i), withheld.patches(i)
        terms = (weights[j] * (held.get(j) or _remap(train, j)).onto(*mesh) for j in used)
        return reduce(np.add, terms)

    return predict


def _gram_of_runs(train: Snapshots, background: Background) -> Float[np.ndarray, "R R"]:
    """The runs' inner products on a common sample, with each field scaled by its deviation."""
    times, cells = _GRAM_SAMPLE
    shortest = min(train.runs(), key=lambda frames: train.times[frames[-1]])
    sample = Sample.of(train[shortest[evenly(len(shortest), times)]], cells)
    in_run = spline_weights(train, 3)

    def run_weights(mu: np.ndarray) -> FrameWeights:
        return lambda time, _: in_run(time, mu)

    by_run = sample.interpolate(train, list(map(run_weights, design_of(train))), background)
    volumes = np.concatenate([sample.data.frame(i).volumes for i in range(len(sample.data))])
    runs = np.array(list(map(np.concatenate, by_run)))
    runs = (runs - runs[0]) * np.sqrt(volumes)[:, None]
    deviation = np.sqrt(runs.var(axis=0).sum(axis=0))
    rows = (runs / np.where(deviation > 0, deviation, 1)).reshape(len(runs), -1)
    return rows @ rows.T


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
    weights_at = polynomial_weights(train, 1)

    def predict(i: int) -> Float[np.ndarray, "N C"]:
        coefficients = weights_at(withheld.times[i], withheld.parameters[i]) @ mixing
        frame = common._replace(values=(coefficients[:, None] @ basis)[:, 0].T)
        return Remap(frame, mesh[1]).onto(withheld.frame(i), withheld.patches(i))

    return predict
