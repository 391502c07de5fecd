"""What hypermodes, a FastLRNR and truncation make of a model, as numbers (§5 and §6)."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from lrnr_jax.common.types import Json
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.evaluation.scoreboard import counted
from lrnr_jax.model.model import Model
from lrnr_jax.model.quasirandom import middle_parameters, spread
from lrnr_jax.reduction.cell_sample import Cells
from lrnr_jax.reduction.fast.curves import RankStudy, rank_study
from lrnr_jax.reduction.modes import PAPER_THRESHOLD, Hypermodes, hypermodes, project
from lrnr_jax.reduction.truncation import truncate

FAST_TOLERANCE = 1e-4  # the default of `compress`
_TRUNCATION_TOLERANCE = 1e-3  # and of `truncate`
# Enough hypermodes are kept when no field's error has grown by more than this factor.
ALLOWED_GROWTH = 1.5
# Once the error is this close to the full model's, further modes have nothing to show.
_SETTLED = 1.01
DEGREES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 20, 25, 30, 40, 50, 60, 80)
_SCORED_CELLS = 2**16
_CURVE_TIMES = 1024
# Sample gauges keep to this share of each side, away from the boundary.
_INNER = 0.7

Parameters = Float[np.ndarray, " k"] | None


@dataclass(frozen=True, eq=False)
class PolynomialErrors:
    """The relative L2 error of polynomials of `DEGREES` fitted to the coordinates c(t) (§5.3)."""

    by_mode: Float[np.ndarray, "degrees r"]
    overall: Float[np.ndarray, " degrees"]


@dataclass(frozen=True, eq=False)
class Study:
    """The reductions of a model's network. The last three are of a full study only.

    Attributes:
        modes: The hypermodes above the paper's threshold.
        parameters: The run of a family that figures show.
        gauges: Where the FastLRNR was made for.
        compression: That FastLRNR, and its error by rank.
        polynomials: How well polynomials follow the hypermodes' coordinates.
        error_ratios: What `errors_by_modes` gives.
        truncation: What `truncation_row` gives.
    """

    modes: Hypermodes
    parameters: Parameters
    gauges: Float[np.ndarray, "P d"]
    compression: RankStudy
    polynomials: PolynomialErrors | None = None
    error_ratios: list[float] | None = None
    truncation: Json | None = None

    def as_dict(self) -> Json:
        """The part "reduction" of metrics.json; its "lines" are a short summary."""
        fast = self.compression.fast
        modes: Json = {
            "count": len(self.modes),
            "singular_values": np.asarray(self.modes.spectrum, float).tolist(),
        }
        if self.error_ratios and self.polynomials:
            modes["needed"] = modes_needed(self.error_ratios)
            modes["error_ratios"] = self.error_ratios
            modes["polynomials"] = {
                "degrees": list(DEGREES),
                "errors": self.polynomials.overall.tolist(),
            }
        compressed = {
            "gauges": self.gauges.tolist(),
            "tol": FAST_TOLERANCE,
            "error": fast.error.tolist(),
            "met": bool(fast.met),
            "widths": list(fast.widths),
            "full_widths": self.compression.full_widths,
            "by_rank": {"ranks": self.compression.ranks, **self.compression.errors},
        }
        truncation = {"truncation": self.truncation} if self.truncation else {}
        return {"hypermodes": modes, "fastlrnr": compressed, **truncation, "lines": self._lines()}

    def _lines(self) -> list[str]:
        modes = (
            f"Hypermodes: {len(self.modes)} above {PAPER_THRESHOLD:g}, for "
            f"{len(self.modes.basis)} coefficients"
        )
        if self.error_ratios:
            needed = modes_needed(self.error_ratios)
            modes += f"; {needed} keep the error within {ALLOWED_GROWTH} times the network's"
        fast = self.compression.fast
        full = max(self.compression.full_widths, default=0)
        outcome = fast.shortfall or (
            f"widths {_slashed(list(fast.widths))} of {full}, "
            f"within {fast.error.max():.1e} of the network"
        )
        lines = [modes, f"FastLRNR at {counted(len(self.gauges), 'gauge')}: {outcome}"]
        if cut := self.truncation:
            lines.append(
                f"Truncation at {cut['tol']:g}: {cut['kept']} of {cut['coefficients']} "
                f"coefficients; weights {_slashed(cut['weight_ranks'])}, biases "
                f"{_slashed(cut['bias_ranks'])}"
            )
        return lines


def study_reductions(
    model: Model, train: Snapshots, withheld: Snapshots | None, *, full: bool
) -> Study:
    """Find the hypermodes and a FastLRNR of the network alone, which is what the paper reduces.

    With `full` it also truncates, counts the hypermodes needed, and tries the paper's EIM.
    """
    model = model.uncorrected
    gauges = _sample_gauges(model, train, 3 if full else 1)
    methods = ("output", "eim") if full else ("output",)
    parameters = middle_parameters(model.units)
    study = Study(
        hypermodes(model), parameters, gauges, rank_study(model, gauges, FAST_TOLERANCE, methods)
    )
    if not full:
        return study
    scored = Cells(model, train if withheld is None else withheld, _SCORED_CELLS)
    return replace(
        study,
        polynomials=polynomial_errors(study.modes, parameters),
        error_ratios=errors_by_modes(hypermodes(model, rtol=0), scored),
        truncation=truncation_row(model, train, scored),
    )


def curve_times(model: Model) -> Float[np.ndarray, " T"]:
    """Even times over the fitted range, close enough to draw a curve through."""
    return np.linspace(*model.time_range, _CURVE_TIMES)


def polynomial_errors(modes: Hypermodes, parameters: Parameters) -> PolynomialErrors:
    """Fit polynomials of each of `DEGREES` to the hypermodes' coordinates."""
    times = curve_times(modes.model)
    exact = np.asarray(modes.coordinates(times, parameters=parameters), float).T

    def gap(degree: int) -> Float[np.ndarray, " r"]:
        fitted = [series(times) for series in modes.polynomials(degree, parameters=parameters)]
        return np.linalg.norm(fitted - exact, axis=1)

    gaps = np.array([gap(degree) for degree in DEGREES])
    norms = np.linalg.norm(exact, axis=1)
    overall = np.linalg.norm(gaps, axis=1) / (np.linalg.norm(norms) or 1)
    return PolynomialErrors(gaps / np.where(norms > 0, norms, 1), overall)


def errors_by_modes(modes: Hypermodes, cells: Cells) -> list[float]:
    """With 1, 2, ... hypermodes, the worst field's L1 error over the full model's.

    The list ends once that ratio is within 1% of 1.
    """
    network = modes.model.network
    basis = np.asarray(modes.basis)
    full = cells.distance(cells.predict(network), cells.values, 1)
    ratios = []
    for count in range(1, len(modes) + 1):
        # Zeros in place of the other modes keep the shapes, and so one compilation.
        padded = project(network, basis * (np.arange(len(modes)) < count))
        error = cells.distance(cells.predict(padded), cells.values, 1)
        ratios.append(float((error / np.where(full > 0, full, np.inf)).max()))
        if ratios[-1] < _SETTLED:
            break
    return ratios


def modes_needed(ratios: list[float]) -> int:
    """The fewest hypermodes that keep every field's error within 1.5 times the full model's."""
    return next((i + 1 for i, ratio in enumerate(ratios) if ratio <= ALLOWED_GROWTH), len(ratios))


def truncation_row(model: Model, train: Snapshots, scored: Cells) -> Json:
    """Our row of the paper's Table 2, with the change and the errors on `scored`."""
    small = truncate(model, train, _TRUNCATION_TOLERANCE)
    before = scored.predict(model.network)
    after = scored.predict(small.network)
    return {
        "tol": _TRUNCATION_TOLERANCE,
        "coefficients": model.network.gains.size,
        "kept": small.network.gains.size,
        "kept_by_threshold": truncate(model, threshold=PAPER_THRESHOLD).network.gains.size,
        "weight_ranks": [r1 for r1, _ in small.ranks],
        "bias_ranks": [r2 for _, r2 in small.ranks],
        "change": scored.distance(scored.motion(after), scored.motion(before), 2).tolist(),
        "l1_before": scored.distance(before, scored.values, 1).tolist(),
        "l1_after": scored.distance(after, scored.values, 1).tolist(),
    }


def _sample_gauges(model: Model, data: Snapshots, count: int) -> Float[np.ndarray, "P d"]:
    """Cells of the middle frame, spread over the inner part of the domain."""
    points = data.frame(len(data) // 2).points
    x = np.asarray(model.units.scaled_points(points))
    # The sequence starts at a corner, and its next point is near another.
    targets = _INNER * spread(count, data.dimension, skip=2)
    return np.unique(points[[((x - at) ** 2).sum(axis=1).argmin() for at in targets]], axis=0)


def _slashed(numbers: list[int]) -> str:
    return "/".join(map(str, numbers))
