"""What a model has to beat: interpolation in time and between runs, and POD.

Each function returns `predict(i)`, its values on frame i of `withheld`, for `errors_of`.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from itertools import product

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arguments import check_whole, evenly
from lrnr_jax.common.arrays import or_one, slices
from lrnr_jax.common.gaussian_process import GaussianProcess, fit_process
from lrnr_jax.data.frame import Frame, Patch, grid_points
from lrnr_jax.data.snapshots import Snapshots, check_snapshots, matched
from lrnr_jax.evaluation.holdout import has_new_runs
from lrnr_jax.evaluation.sample import Background, CellSample, FrameWeights
from lrnr_jax.geometry.remap import Remap, same_points
from lrnr_jax.model.errors import Errors, Predictor, errors_of
from lrnr_jax.model.flow import lagrange_weights

FrameWithPatches = tuple[Frame, tuple[Patch, ...]]

SPLINES = {f"spline of degree {degree}": degree for degree in (3, 5, 7)}
PROCESS = "Gaussian process"

_MODES = 40
_BLOCK = 2**24  # numbers in a block of POD snapshots; two blocks are held at a time
_COMMON_CELLS = 2**20  # the most cells in a uniform mesh that replaces changing AMR meshes
# Beyond this many numbers, POD would take longer than the fit that it is compared with.
_QUICK_NUMBERS = 2**24
_HELD_FRAMES = 64  # frames cached between predictions; a cubic in t and two parameters uses 64
# The Gaussian process compares the runs on this sample: (times, cells per time).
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
    affine fit to the nearest runs. For `degree` 3 they are blended by a cubic radial spline.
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
    """The frame weights of the rival `name`, which is one of `rival_names`."""
    if name == PROCESS:
        return process_weights(train, _gram_of_runs(train, background))
    if name in SPLINES:
        return spline_weights(train, SPLINES[name])
    return polynomial_weights(train, (1, 3)[_polynomial_names(train).index(name)])


def rival(train: Snapshots, withheld: Snapshots, name: str) -> Predictor:
    """The predictor of the rival `name`, on whole frames."""
    return _interpolant(train, withheld, rival_weights(train, name))


def pod(train: Snapshots, withheld: Snapshots, modes: int = _MODES) -> Predictor:
    """Proper orthogonal decomposition, with coefficients interpolated linearly over (t, μ).

    Each field has its own mean and volume-weighted modes, found by the method of snapshots.
    Changing meshes are remapped to a common mesh. Memory holds the modes and two blocks of frames.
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
    sample = CellSample.of(train[shortest[evenly(len(shortest), times)]], cells)
    in_run = spline_weights(train, 3)

    def run_weights(mu: np.ndarray) -> FrameWeights:
        return lambda time, _: in_run(time, mu)

    by_run = sample.interpolate(train, list(map(run_weights, design_of(train))), background)
    volumes = np.concatenate([sample.data.frame(i).volumes for i in range(len(sample.data))])
    runs = np.array(list(map(np.concatenate, by_run)))
    runs = (runs - runs[0]) * np.sqrt(volumes)[:, None]
    deviation = np.sqrt(runs.var(axis=0).sum(axis=0))
    rows = (runs / or_one(deviation)).reshape(len(runs), -1)
    return rows @ rows.T


def common_mesh(train: Snapshots) -> FrameWithPatches:
    """The mesh that all frames share, or else the finest AMR level, or else the largest mesh."""
    first = train.frame(0)
    if all(same_points(first, train.frame(i)) for i in range(1, len(train))):
        return first, train.patches(0)
    if uniform := _finest_mesh(train):
        return uniform
    largest = max(range(len(train)), key=lambda i: len(train.frame(i).points))
    return train.frame(largest), train.patches(largest)


def _finest_mesh(train: Snapshots) -> FrameWithPatches | None:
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


def _pod(train: Snapshots, withheld: Snapshots, modes: int, mesh: FrameWithPatches) -> Predictor:
    common = mesh[0]
    count = len(train)
    fields = len(train.fields)
    blocks = slices(count, max(1, _BLOCK // (len(common.points) * fields)))
    # Subtracting one frame from all keeps a large constant from dominating the Gram matrix.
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
    # Centring the Gram matrix subtracts the mean frame from the snapshots.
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


TimeWeights = Callable[[Float[np.ndarray, " n"], float], Float[np.ndarray, " n"]]
RunWeights = Callable[[Float[np.ndarray, " k"]], Float[np.ndarray, " R"]]

# A weight, or a relative spread of the runs, below this is a rounding error.
_ROUNDING = 1e-12
# A frame's effect on a spline of degree 7 falls by 0.54 per frame. So a spline through this many
# of the nearest frames has the error of the spline through all, and long records stay cheap.
_SPLINE_FRAMES = 32


def polynomial_weights(train: Snapshots, degree: int) -> FrameWeights:
    """Local linear (`degree` 1) or cubic (3) interpolation, in time and between runs."""
    between = _run_weights(design_of(train), degree)
    return _product(train, partial(_lagrange, degree=degree), between)


def spline_weights(train: Snapshots, degree: int) -> FrameWeights:
    """SciPy's interpolating spline in time, within the run that has the parameters asked for."""
    design = design_of(train)
    return _product(train, partial(_spline, degree=degree), lambda mu: 1.0 * (design == mu).all(1))


def process_weights(train: Snapshots, gram: Float[np.ndarray, "R R"]) -> FrameWeights:
    """A Gaussian process between the runs, whose inner products are `gram`, and cubics in time.

    Positive parameters are taken on a log scale if that lowers the leave-one-out error.
    """
    design = design_of(train)

    def scaled(mu: np.ndarray, logged: np.ndarray) -> np.ndarray:
        return np.where(logged, np.log(np.maximum(mu, np.finfo(float).tiny)), mu)

    def fitted(logged: np.ndarray) -> tuple[GaussianProcess, np.ndarray]:
        return fit_process(scaled(design, logged), gram), logged

    positive = (design > 0).all(axis=0)
    scales = np.unique([np.zeros_like(positive), positive], axis=0)
    process, logged = min(map(fitted, scales), key=lambda pair: pair[0].squared_errors(gram).sum())
    in_time = partial(_lagrange, degree=3)
    return _product(train, in_time, lambda mu: process.weights(scaled(mu, logged)))


def design_of(data: Snapshots) -> Float[np.ndarray, "R k"]:
    """The parameters of each run."""
    return data.parameters[[frames[0] for frames in data.runs()]]


def _product(train: Snapshots, in_time: TimeWeights, between: RunWeights) -> FrameWeights:
    """Interpolate each run in time, and then between the runs."""
    runs = train.runs()

    def weights_at(time: float, parameters: Float[np.ndarray, " k"]) -> Float[np.ndarray, " T"]:
        weights = np.zeros(len(train))
        by_run = between(parameters)
        for run in np.flatnonzero(abs(by_run) > _ROUNDING):
            times = train.times[runs[run]]
            same = times == time
            weights[runs[run]] = by_run[run] * (same if same.any() else in_time(times, time))
        return weights

    return weights_at


def _nearest(nodes: Float[np.ndarray, " n"], at: float, count: int) -> slice:
    """The `count` nodes around `at`, or all if there are fewer."""
    count = min(count, len(nodes))
    first = int(np.clip(np.searchsorted(nodes, at) - count // 2, 0, len(nodes) - count))
    return slice(first, first + count)


def _spline(nodes: Float[np.ndarray, " n"], at: float, degree: int) -> Float[np.ndarray, " n"]:
    """Weights of the not-a-knot spline; beyond the ends, those of `_lagrange`."""
    from scipy.interpolate import make_interp_spline

    if not nodes[0] < at < nodes[-1]:
        return _lagrange(nodes, at, 1)
    near = _nearest(nodes, at, _SPLINE_FRAMES)
    count = len(nodes[near])
    weights = np.zeros(len(nodes))
    weights[near] = make_interp_spline(nodes[near] - at, np.eye(count), min(degree, count - 1))(0)
    return weights


def _lagrange(nodes: Float[np.ndarray, " n"], at: float, degree: int) -> Float[np.ndarray, " n"]:
    """Weights of a local polynomial; beyond the ends, a line for one interval, then a constant."""
    if len(nodes) > 1 and not nodes[0] <= at <= nodes[-1]:
        at = np.clip(at, 2 * nodes[0] - nodes[1], 2 * nodes[-1] - nodes[-2])
        degree = 1
    near = _nearest(nodes, at, degree + 1)
    weights = np.zeros(len(nodes))
    weights[near] = lagrange_weights(nodes[None, near], np.array([at], float))[0]
    return weights


def _run_weights(design: Float[np.ndarray, "R k"], degree: int) -> RunWeights:
    """The weight of each run in the interpolant at μ, for runs with the parameters `design`."""
    if len(design) == 1:
        return lambda _: np.ones(1)
    axes, index = zip(*(np.unique(mu, return_inverse=True) for mu in design.T), strict=True)
    if math.prod(map(len, axes)) == len(design):

        def on_grid(mu: Float[np.ndarray, " k"]) -> Float[np.ndarray, " R"]:
            along = zip(axes, mu, index, strict=True)
            return np.prod([_lagrange(axis, at, degree)[i] for axis, at, i in along], axis=0)

        return on_grid
    varies = np.ptp(design, axis=0) > 0
    unit = np.ptp(design, axis=0)[varies]
    scaled = (design - design[0])[:, varies] / unit
    # A spline needs runs that span every direction, or its linear part is not determined.
    spanning = np.linalg.matrix_rank(scaled) == scaled.shape[1]
    scattered = _radial_weights(scaled) if degree == 3 and spanning else _simplex_weights(scaled)

    def weights_at(mu: Float[np.ndarray, " k"]) -> Float[np.ndarray, " R"]:
        same = (design == mu)[:, varies].all(axis=1)
        return same.astype(float) if same.any() else scattered((mu - design[0])[varies] / unit)

    return weights_at


def _radial_weights(design: Float[np.ndarray, "R k"]) -> RunWeights:
    """The cubic radial spline, which is linear in the runs' values."""
    from scipy.interpolate import RBFInterpolator

    spline = RBFInterpolator(design, np.eye(len(design)), kernel="cubic", degree=1)
    return lambda mu: spline(mu[None])[0]


def _simplex_weights(design: Float[np.ndarray, "R k"]) -> RunWeights:
    """Linear over a Delaunay triangulation; outside it, an affine fit to the nearest runs."""
    from scipy.spatial import Delaunay, QhullError

    try:
        triangles = Delaunay(design)
    except QhullError:  # There are too few runs, or all lie in one plane.
        triangles = None
    rank = np.linalg.matrix_rank(design)

    def weights_at(mu: Float[np.ndarray, " k"]) -> Float[np.ndarray, " R"]:
        offsets = design - mu
        if triangles is not None and (simplex := triangles.find_simplex(mu)) >= 0:
            near = triangles.simplices[simplex]
        else:
            near = np.argsort(np.linalg.norm(offsets, axis=1))[: 2 * rank]
        centre = offsets[near].mean(axis=0)
        slopes = np.linalg.pinv(offsets[near] - centre, rcond=math.sqrt(_ROUNDING))
        weights = np.zeros(len(design))
        weights[near] = 1 / len(near) - centre @ slopes
        return weights

    return weights_at
