"""The theorems of §3, measured: `python -m experiments.theory --out runs/theory`.

It plots the error of the wave and advection constructions against their width, and trains the
12-coefficient network of Theorem 3.4 on Burgers' equation with merging shocks.
"""

import argparse
import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import lrnr_jax as lrnr
from experiments.problems import exact
from lrnr_jax.common.atomic import replace_text
from lrnr_jax.common.types import Json
from lrnr_jax.evaluation.baselines import in_time
from lrnr_jax.model.errors import errors_of
from lrnr_jax.report.canvas import new_figure, save_figure

DURATION = 0.5
DRIFT = np.array([0.6, -0.64, 0.48])  # The direction of advection, which no axis favours.
NORMS = {
    "wave": "wave: $u$ in $H^1$",
    "rate": "wave: $u_t$ in $L^2$",
    "advection": "advection: $L^2$",
}

BURGERS_END = 0.4
# The weight and bias ranks of Theorem 3.4's five layers, which add up to 12.
RANKS = ((1, 1), (2, 1), (1, 2), (1, 2), (1, 0))
# Withheld frames from before the shocks merge, after it, and at the end.
_SHOWN_FRAMES = (21, 81, 159)


class Sizes(NamedTuple):
    """The widths, points and training steps of the two studies."""

    construction_widths: Sequence[int]
    points: int
    burgers_widths: Sequence[int]
    steps: int


FULL = Sizes([2**i for i in range(5, 12)], points=4000, burgers_widths=[8, 32, 128], steps=8000)
QUICK = Sizes([128, 512], points=500, burgers_widths=[16], steps=500)


class Convergence(NamedTuple):
    """The constructions' errors in one dimension, by the names in `NORMS`.

    Attributes:
        slopes: The fitted exponent of the error against the width.
        bound: The exponent that the theorems guarantee.
    """

    dimension: int
    widths: Sequence[int]
    errors: dict[str, list[float]]
    slopes: dict[str, float]
    bound: float


@jax.jit
def with_derivatives(
    model: lrnr.Model, times: Float[Array, " T"], x: Float[Array, "N d"]
) -> Float[Array, "T N d+2"]:
    """u, ∂ₜu and ∇u of a model."""

    def shifted(by: Array) -> Array:
        return model.predict(times + by[0], x + by[None, 1:])[..., 0]

    zero = jnp.zeros(1 + x.shape[1])
    return jnp.dstack([shifted(zero), jax.jacfwd(shifted)(zero)])


def _worst_error(found: Float[np.ndarray, "T N C"], truth: Float[np.ndarray, "T N C"]) -> float:
    """The largest L2 error at any time, over the largest L2 norm."""
    error = np.linalg.norm(found - truth, axis=(1, 2)).max()
    return float(error / np.linalg.norm(truth, axis=(1, 2)).max())


def convergence(d: int, widths: Sequence[int], points: int) -> Convergence:
    """Errors of the constructions on [-1, 1]ᵈ in the theorems' norms, and their slopes."""
    times = np.linspace(0, DURATION, 6)
    x = np.random.default_rng(0).uniform(-1, 1, (points, d))
    velocity = exact.SPEED * DRIFT[:d] / np.linalg.norm(DRIFT[:d])
    true_wave = exact.wave(times, x)
    true_shift = exact.pulse(x - times[:, None, None] * velocity)[..., None]
    push = partial(exact.pulse, centre=exact.PUSH_CENTRE[:d])
    h1_columns = [0, *range(2, d + 2)]  # u and ∇u; column 1 is ∂ₜu.

    errors: dict[str, list[float]] = {name: [] for name in NORMS}
    for width in widths:
        shared = {"domain": [(-1, 1)] * d, "duration": DURATION, "width": width}
        wave = lrnr.wave_model(exact.pulse, push, speed=exact.SPEED, **shared)
        found = np.asarray(with_derivatives(wave, times, x))
        errors["wave"].append(_worst_error(found[..., h1_columns], true_wave[..., h1_columns]))
        errors["rate"].append(_worst_error(found[..., 1:2], true_wave[..., 1:2]))
        advection = lrnr.advection_model(exact.pulse, velocity=velocity, **shared)
        shifted = np.asarray(advection.predict(times, x))
        errors["advection"].append(_worst_error(shifted, true_shift))
    slopes = {name: np.polyfit(np.log(widths), np.log(e), 1)[0] for name, e in errors.items()}
    return Convergence(d, widths, errors, slopes, bound=-1 / 2 - 1 / (2 * d))


def draw_convergence(results: Sequence[Convergence], path: Path) -> None:
    """Error against width, a panel for each dimension."""
    figure, (axes,) = new_figure(1, len(results), panel=(3.3, 2.9))
    for ax, result in zip(axes, results, strict=True):
        widths = np.array(result.widths)
        for name, label in NORMS.items():
            ax.loglog(widths, result.errors[name], "o-", markersize=4, label=label)
        rate = 2 * result.errors["wave"][-1] * (widths / widths[-1]) ** result.bound
        ax.loglog(widths, rate, "k--", linewidth=1, label=r"$M^{-1/2-1/(2d)}$")
        ax.set(title=f"d = {result.dimension}", xlabel="width M")
    axes[0].set_ylabel("relative error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save_figure(figure, path, dpi=110)


def burgers(widths: Sequence[int], steps: int, path: Path) -> Json:
    """Train Theorem 3.4's network at each width on every other frame, and draw the outcome."""
    times = np.linspace(0, BURGERS_END, 161)
    edges = np.linspace(0, 1, 1001)
    x = (edges[1:] + edges[:-1]) / 2
    data = lrnr.Snapshots.from_grid(times, [x], exact.burgers(times, edges), fields=["u"])
    train = data[::2]
    withheld = data[1::2]
    linear = errors_of(in_time(train, withheld), withheld)
    results = []
    for width in widths:
        config = lrnr.Config(width=width, rank=RANKS, activation="relu", steps=steps)
        results.append(lrnr.fit(train, config, validation=withheld))
    fits = [
        {
            "width": result.config.width,
            "size": result.model.size,
            "status": result.status,
            "steps": result.steps,
            "seconds": result.seconds,
            **result.errors.as_dict(),
        }
        for result in results
    ]
    draw_burgers(results[-1].model, data, fits, linear.l1[0], path)
    return {
        "ranks": RANKS,
        "frames": {"trained": len(train), "withheld": len(withheld)},
        "linear in time": linear.as_dict(),
        "fits": fits,
    }


def draw_burgers(
    widest: lrnr.Model, data: lrnr.Snapshots, fits: list[Json], linear_error: float, path: Path
) -> None:
    """The widest model over x and t, a few of its frames, and the error against the width."""
    widths = np.array([fit["width"] for fit in fits])
    percent = 100 * np.array([fit["l1"][0] for fit in fits])
    x = data.frame(0).points[:, 0]
    u = widest.predict(data.times, x)[..., 0]
    figure, ((plane, cuts, rates),) = new_figure(1, 3, panel=(3.3, 2.9))

    plane.imshow(u, origin="lower", extent=(0, 1, 0, BURGERS_END))
    plane.set(title=f"LRNR of width {widths[-1]}", xlabel="x", ylabel="t", aspect="auto")

    for i in _SHOWN_FRAMES:
        cuts.plot(x, u[i], label=f"t = {data.times[i]:.2f}")
        cuts.plot(x, data.frame(i).values, "k:", linewidth=1)
    cuts.set(title="Withheld frames; exact dotted", xlabel="x", ylabel="u", ylim=(-0.1, 2.6))
    cuts.legend(fontsize=7, ncols=3, loc="upper center", columnspacing=0.8, handlelength=1.2)

    rates.loglog(widths, percent, "o-", label="LRNR, 12 coefficients")
    rates.loglog(widths, percent[0] * np.sqrt(widths[0] / widths), "k--", label="$M^{-1/2}$")
    rates.axhline(100 * linear_error, color="grey", label="linear in time")
    rates.set(title="Error on withheld frames", xlabel="width M", ylabel="relative $L^1$ error, %")
    rates.legend(fontsize=7)
    save_figure(figure, path, dpi=110)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run both studies, print their figures, and leave metrics.json and two PNGs."""
    parser = argparse.ArgumentParser(prog="python -m experiments.theory", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/theory"), help="the folder to make")
    parser.add_argument("--quick", action="store_true", help="few widths and steps, as a check")
    parser.add_argument("--overwrite", action="store_true", help="write into an existing folder")
    args = parser.parse_args(arguments)
    if args.out.exists() and not args.overwrite:
        parser.error(f"{args.out} exists; choose another --out, or pass --overwrite")
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {args.out}: {error.strerror}; choose another --out")
    sizes = QUICK if args.quick else FULL

    results = [convergence(d, sizes.construction_widths, sizes.points) for d in (1, 2, 3)]
    draw_convergence(results, args.out / "convergence.png")
    for result in results:
        slopes = ", ".join(f"{name} {slope:.2f}" for name, slope in result.slopes.items())
        print(f"{result.dimension}d slopes: {slopes}; the theorems give {result.bound:.2f}")

    shocks = burgers(sizes.burgers_widths, sizes.steps, args.out / "burgers.png")
    for fit in shocks["fits"]:
        print(f"Burgers, width {fit['width']}: L1 error {fit['l1'][0]:.2%}")
    print(f"Burgers, linear in time: L1 error {shocks['linear in time']['l1'][0]:.2%}")

    metrics = {
        "format_version": 1,
        "quick": args.quick,
        "constructions": [result._asdict() for result in results],
        "burgers": shocks,
    }
    replace_text(args.out / "metrics.json", json.dumps(metrics, indent=2) + "\n")


if __name__ == "__main__":
    main()
