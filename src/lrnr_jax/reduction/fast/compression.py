"""`compress`: from a model to a FastLRNR that keeps a tolerance (§6)."""

import bisect
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lrnr_jax.common.arguments import check_fraction, check_whole
from lrnr_jax.network.factors import Factors, Layer
from lrnr_jax.network.meta import Network
from lrnr_jax.network.model import Model, check_model
from lrnr_jax.network.units import EDGE_SLACK
from lrnr_jax.reduction.fast.evaluator import FastLRNR, Points, Scope
from lrnr_jax.reduction.fast.probes import Probes
from lrnr_jax.reduction.interpolation import by_eim, by_output, rising_ranks
from lrnr_jax.reduction.modes import hypermodes, project

METHODS = {"output": by_output, "eim": by_eim}

# Shares of the tolerance, for interpolation and then with the reduced hypernetwork too. The error
# peaks at shocks, so a user's few times can show more of it than the mean does.
_AIM = 0.45
_AIM_WITH_MODES = 0.5


def compress(
    model: Model,
    gauges: Any = None,
    tol: float = 1e-4,
    *,
    region: Any = None,
    method: str = "output",
    max_rank: int | None = None,
) -> FastLRNR:
    """Replace each hidden layer by a few of its neurons: Û = PᵀU, B̂ = PᵀB, V̂ᵀ = VᵀΞ(PᵀΞ)⁻¹.

    The ranks are chosen by layer so that every field stays within `tol` of the model over all
    its times and parameters. If that cannot be met, a `RuntimeWarning` says so.

    Args:
        model: A fitted model.
        gauges: (P, d) points. Each gets its own neurons and basis.
        tol: The relative L2 error allowed in each field, over all gauges together.
        region: In place of gauges, the lower and upper corner of a box that shares one basis.
        method: "output" picks neurons for their effect on the output; "eim" is the paper's
            SVD and empirical interpolation.
        max_rank: The most neurons to keep in a layer.

    >>> from lrnr_jax import Config, example, fit
    >>> model = fit(example("euler1d")[::40], Config(width=8, rank=2, depth=2, steps=1)).model
    >>> compress(model, [[0.3], [0.7]]).predict([0.0, 0.01, 0.02]).shape
    (3, 2, 3)
    """
    fast = Ladder(Compression(model, gauges, tol, region=region), method, max_rank).finish()
    worst = int(fast.error.argmax())
    if fast.error[worst] > tol:
        warnings.warn(
            f"tol={tol:g} was not met: {fast.fields[worst]!r} is within {fast.error[worst]:.1e} "
            f"at widths {fast.widths}; raise tol{' or max_rank' if max_rank else ''}",
            RuntimeWarning,
            stacklevel=2,
        )
    return fast


class Compression:
    """One model, place and tolerance, for which FastLRNRs of any ranks can be measured."""

    def __init__(self, model: Model, gauges: Any, tol: float, *, region: Any = None) -> None:
        check_model(model)
        check_fraction(tol, "tol")
        self.model, self.tol = model, float(tol)
        self.gauges, self.region, boxes = _places(model, gauges, region)
        self.probes = Probes(model, boxes)
        self.factors = jax.tree.map(np.asarray, model.network.factors)

    def assemble(self, factors: Sequence[Factors], network: Network) -> FastLRNR:
        """A FastLRNR from factors for each box, with its error measured."""
        error = self.probes.error(factors, self.probes.coefficients(network))
        stacked = jax.tree.map(lambda *arrays: jnp.asarray(np.stack(arrays)), *factors)
        network = network.with_params(replace(network.params, factors=stacked))
        scope = Scope(self.gauges, self.region, self.tol, tuple(error.tolist()))
        return FastLRNR(network, self.model.units, scope)

    def fewest_modes(self, factors: Sequence[Factors]) -> Network:
        """The reduced hypernetwork that `factors` can afford, if that is the smaller one."""
        network = self.model.network
        basis = np.asarray(hypermodes(self.model, rtol=0).basis)

        def passes(count: int) -> bool:
            padded = project(network, basis * (np.arange(basis.shape[1]) < count))
            error = self.probes.error(factors, self.probes.coefficients(padded))
            return bool(error.max() <= _AIM_WITH_MODES * self.tol)

        head, name = network.dense()[-1]
        useful = min(head.size // (sum(head.shape) + 1), basis.shape[1]) if name == "linear" else 0
        count = 1 + bisect.bisect_left(range(1, useful + 1), True, key=passes)
        return project(network, basis[:, :count]) if count <= useful else network


class Ladder:
    """The nested interpolations that one method finds for every box and hidden layer."""

    def __init__(self, job: Compression, method: str, max_rank: int | None = None) -> None:
        if not isinstance(method, str) or method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, but is {method!r}")
        if max_rank is not None:
            check_whole(max_rank, "max_rank")
        self.job, self.max_rank = job, max_rank
        most, enough = max_rank or 512, (job.tol / 200) ** 2
        self.found = [
            [
                METHODS[method](moments.gram, layer.V.astype(float), moments.effect, most, enough)
                for layer, moments in zip(
                    job.factors[1:],
                    job.probes.moments(box, weighted=method == "output"),
                    strict=True,
                )
            ]
            for box in range(len(job.probes.boxes))
        ]
        self.top = tuple(
            max(len(one.neurons) for one in layer) for layer in zip(*self.found, strict=True)
        )

    def error(self, ranks: Sequence[int]) -> Float[np.ndarray, " C"]:
        """Each field's error at these ranks; they are padded, so that one compilation serves."""
        full = [len(layer.V) for layer in self.job.factors[1:]]
        widths = full if sum(full) <= 2 * sum(self.top) else self.top
        return self.job.probes.error(self._narrowed(ranks, widths), self.job.probes.exact)

    def finish(self) -> FastLRNR:
        """The narrowest FastLRNR found that meets the tolerance, or else the most accurate."""
        job, rungs = self.job, self._rungs()
        first = bisect.bisect_left(rungs, True, key=lambda r: self.error(r).max() <= _AIM * job.tol)
        ranks = rungs[min(first, len(rungs) - 1)]
        factors = self._narrowed(ranks, ranks)
        fast = job.assemble(factors, job.fewest_modes(factors))
        widest = max((len(layer.V) for layer in job.factors[1:]), default=0)
        if fast.error.max() <= job.tol or (self.max_rank or widest) < widest:
            return fast
        warnings.warn(
            f"tol={job.tol:g} was not met by any narrower network, which at best came within "
            f"{fast.error.max():.1e}; this FastLRNR keeps every neuron and gains nothing, so "
            "raise tol",
            RuntimeWarning,
            stacklevel=3,
        )
        return job.assemble([job.factors] * len(self.found), job.model.network)

    def _rungs(self) -> list[tuple[int, ...]]:
        """The ranks to try, by the residuals summed over the boxes."""
        return rising_ranks(
            [
                np.sum([np.pad(one.residuals, (0, top - len(one.neurons))) for one in layer], 0)
                for top, layer in zip(self.top, zip(*self.found, strict=True), strict=True)
            ]
        )

    def _narrowed(self, ranks: Sequence[int], widths: Sequence[int]) -> list[Factors]:
        """Û, V̂ and B̂ of (6.8) for each box, filled up to `widths` with neurons of no effect."""
        narrowed = []
        for found in self.found:
            layers = list(self.job.factors)
            for i, (one, rank, width) in enumerate(zip(found, ranks, widths, strict=True)):
                here, after, rows = layers[i], layers[i + 1], one.neurons[:rank]
                fill = ((0, width - len(rows)), (0, 0))
                v = one.reduced_v(len(rows)).astype(after.V.dtype)
                layers[i] = Layer(np.pad(here.U[rows], fill), here.V, np.pad(here.B[rows], fill))  # type: ignore[arg-type]
                layers[i + 1] = replace(after, V=np.pad(v, fill))
            narrowed.append(tuple(layers))
        return narrowed


def _places(model: Model, gauges: Any, region: Any) -> tuple[Points, Points, np.ndarray]:
    """The gauges and the region as given, and the scaled box of each set of factors."""
    if (gauges is None) == (region is None):
        raise ValueError("compress takes either gauges, (P, d) points, or region=(lower, upper)")
    name, given = ("gauges", gauges) if region is None else ("region", region)
    x = np.asarray(model.units.scaled_points(given, model.network.gains.dtype, name), float)
    points = np.asarray(given, float).reshape(x.shape)
    if len(x) == 0:
        raise ValueError(f"{name} is empty; pass at least one point")
    if region is not None and (len(x) != 2 or (points[0] > points[1]).any()):
        raise ValueError(
            f"region must be a box's lower corner and then its upper, but is {points.tolist()}"
        )
    model.units.points.warn_outside(points, EDGE_SLACK)
    listed = tuple(map(tuple, points.tolist()))
    return (listed, (), np.stack([x, x], axis=1)) if region is None else ((), listed, x[None])
