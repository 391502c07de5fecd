"""The theorems of §3, measured: `python -m experiments.theory --out runs/theory`.

It plots the error of the wave and advection constructions against their width, and trains the
12-coefficient network of Theorem 3.4 on Burgers' equation with merging shocks.
"""

import argparse
import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

import lrnr_jax as lrnr
from lrnr_jax.evaluation.baselines import in_time
from lrnr_jax.metrics import errors_of
from lrnr_jax.report.canvas import new_figure, save_figure

SPEED, DURATION, SPREAD = 1.0, 0.5, 0.35
PUSH_CENTRE, DRIFT = np.array([0.3, -0.2, 0.1]), np.array([0.6, -0.64, 0.48])
NORMS = {
    "wave": "wave: $u$ in $H^1$",
    "rate": "wave: $u_t$ in $L^2$",
    "advection": "advection: $L^2$",
}

# Burgers' equation starts from LEVELS[i] between JUMPS[i] and JUMPS[i + 1], and from 0 elsewhere.
JUMPS, LEVELS, END = np.array([0.1, 0.3, 0.45]), np.array([2.0, 1.0]), 0.4
RANKS = ((1, 1), (2, 1), (1, 2), (1, 2), (1, 0))


def pulse(x: Float[np.ndarray, "*N d"], centre: Any = 0.0) -> Float[np.ndarray, "*N"]:
    """A Gaussian of height 1."""
    return np.exp(-((x - centre) ** 2).sum(axis=-1) / (2 * SPREAD**2))


def exact_wave(
    times: Float[np.ndarray, " T"], x: Float[np.ndarray, "N d"]
) -> Float[np.ndarray, "T N d+2"]:
    """u, ∂ₜu and ∇u for the displacement `pulse(x)` and the velocity `pulse(x, PUSH_CENTRE)`.

    A Gaussian is an integral over k of radial standing waves ₀F₁(d/2; -k²r²/4), each of which
    swings at the frequency ck. The integral is taken by Gauss's rule.
    """
    d, (nodes, weights) = x.shape[1], special.roots_legendre(64)
    k = (nodes + 1) * 4 / SPREAD
    weights = weights * k ** (d - 1) * np.exp(-((k * SPREAD) ** 2) / 2)
    weights, omega = weights / weights.sum(), SPEED * k
    cos, sin = np.cos(np.outer(times, omega)), np.sin(np.outer(times, omega))
    total = np.zeros((len(times), len(x), d + 2))
    for y, swing, rate in ((x, cos, -omega * sin), (x - PUSH_CENTRE[:d], sin / omega, cos)):
        z = -np.outer(k**2, (y**2).sum(axis=1)) / 4
        shape = weights[:, None] * special.hyp0f1(d / 2, z)
        slope = -(weights * k**2 / d)[:, None] * special.hyp0f1(d / 2 + 1, z)
        total += np.dstack([swing @ shape, rate @ shape, (swing @ slope)[..., None] * y])
    return total


def exact_burgers(
    times: Float[np.ndarray, " T"], edges: Float[np.ndarray, " N+1"]
) -> Float[np.ndarray, "T N"]:
    """Cell averages of the entropy solution, by the formula of Hopf and Lax.

    The integral of u is the least of U₀(y) + (x - y)² / 2t over y. On each piece where u₀ is
    constant, that is at the foot of the characteristic or else at an end of the piece.
    """
    integral = np.concatenate([[0], np.cumsum(LEVELS * np.diff(JUMPS))])
    ends, levels, x = np.r_[-np.inf, JUMPS, np.inf], np.r_[0, LEVELS, 0], edges[:, None]
    frames = []
    for t in times:
        y = np.clip(x - t * levels, ends[:-1], ends[1:]) if t > 0 else x
        action = np.interp(y, JUMPS, integral) + ((x - y) ** 2 / (2 * t) if t > 0 else 0)
        frames.append(np.diff(action.min(axis=1)) / np.diff(edges))
    return np.array(frames)


@jax.jit
def with_derivatives(
    model: lrnr.Model, times: Float[Array, " T"], x: Float[Array, "N d"]
) -> Float[Array, "T N d+2"]:
    """u, ∂ₜu and ∇u of a model."""

    def shifted(by: Array) -> Array:
        return model.predict(times + by[0], x + by[None, 1:])[..., 0]

    zero = jnp.zeros(1 + x.shape[1])
    return jnp.dstack([shifted(zero), jax.jacfwd(shifted)(zero)])


def convergence(d: int, widths: Sequence[int], points: int) -> dict[str, Any]:
    """Errors of the constructions on [-1, 1]ᵈ in the theorems' norms, and their slopes."""
    times, x = np.linspace(0, DURATION, 6), np.random.default_rng(0).uniform(-1, 1, (points, d))
    drift = SPEED * DRIFT[:d] / np.linalg.norm(DRIFT[:d])
    waves, shifts = exact_wave(times, x), pulse(x - times[:, None, None] * drift)[..., None]
    push, h1 = partial(pulse, centre=PUSH_CENTRE[:d]), [0, *range(2, d + 2)]

    def worst(found: np.ndarray, exact: np.ndarray) -> float:
        error, size = (np.linalg.norm(a, axis=(1, 2)).max() for a in (found - exact, exact))
        return float(error / size)

    errors: dict[str, list[float]] = {name: [] for name in NORMS}
    shared = {"domain": [(-1, 1)] * d, "duration": DURATION}
    for width in widths:
        wave = lrnr.wave_model(pulse, push, speed=SPEED, width=width, **shared)
        found = np.asarray(with_derivatives(wave, times, x))
        errors["wave"].append(worst(found[..., h1], waves[..., h1]))
        errors["rate"].append(worst(found[..., 1:2], waves[..., 1:2]))
        advection = lrnr.advection_model(pulse, velocity=drift, width=width, **shared)
        errors["advection"].append(worst(np.asarray(advection.predict(times, x)), shifts))
    slopes = {name: np.polyfit(np.log(widths), np.log(e), 1)[0] for name, e in errors.items()}
    bound = -1 / 2 - 1 / (2 * d)
    return {"dimension": d, "widths": widths, "errors": errors, "slopes": slopes, "bound": bound}


def draw_convergence(results: Sequence[dict[str, Any]], path: Path) -> None:
    """Error against width, a panel for each dimension."""
    figure, axes = new_figure(1, len(results), panel=(3.3, 2.9))
    for ax, result in zip(axes[0], results, strict=True):
        widths, errors = np.array(result["widths"]), result["errors"]
        for name, label in NORMS.items():
            ax.loglog(widths, errors[name], "o-", markersize=4, label=label)
        rate = 2 * errors["wave"][-1] * (widths / widths[-1]) ** result["bound"]
        ax.loglog(widths, rate, "k--", linewidth=1, label=r"$M^{-1/2-1/(2d)}$")
        ax.set(title=f"d = {result['dimension']}", xlabel="width M")
    axes[0, 0].set_ylabel("relative error")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save_figure(figure, path, dpi=110)


def burgers(widths: Sequence[int], steps: int, path: Path) -> dict[str, Any]:
    """Train Theorem 3.4's network at each width on every other frame, and draw the outcome."""
    times, edges = np.linspace(0, END, 161), np.linspace(0, 1, 1001)
    x, u = (edges[1:] + edges[:-1]) / 2, exact_burgers(times, edges)
    data = lrnr.Snapshots.from_grid(times, [x], u, fields=["u"])
    trained, withheld = data[::2], data[1::2]
    linear = errors_of(in_time(trained, withheld), withheld)
    fits = []
    for width in widths:
        config = lrnr.Config(width=width, rank=RANKS, activation="relu", steps=steps)
        fits.append(lrnr.fit(trained, config, validation=withheld))
    percent = 100 * np.array([fit.errors.l1[0] for fit in fits])

    figure, ((plane, cuts, rates),) = new_figure(1, 3, panel=(3.3, 2.9))
    plane.imshow(fits[-1].model.predict(times, x)[..., 0], origin="lower", extent=(0, 1, 0, END))
    plane.set(title=f"LRNR of width {widths[-1]}", xlabel="x", ylabel="t", aspect="auto")
    for i in (21, 81, 159):
        cuts.plot(x, fits[-1].model.predict(times[i], x)[0, :, 0], label=f"t = {times[i]:.2f}")
        cuts.plot(x, u[i], "k:", linewidth=1)
    cuts.set(title="Withheld frames; exact dotted", xlabel="x", ylabel="u", ylim=(-0.1, 2.6))
    cuts.legend(fontsize=7, ncols=3, loc="upper center", columnspacing=0.8, handlelength=1.2)
    rates.loglog(widths, percent, "o-", label="LRNR, 12 coefficients")
    rates.loglog(
        widths, percent[0] * np.sqrt(widths[0] / np.array(widths)), "k--", label="$M^{-1/2}$"
    )
    rates.axhline(100 * linear.l1[0], color="grey", label="linear in time")
    rates.set(title="Error on withheld frames", xlabel="width M", ylabel="relative $L^1$ error, %")
    rates.legend(fontsize=7)
    save_figure(figure, path, dpi=110)
    return {
        "ranks": RANKS,
        "frames": {"trained": len(trained), "withheld": len(withheld)},
        "linear in time": linear.as_dict(),
        "fits": [
            {"width": fit.config.width, "size": fit.model.size, "status": fit.status}
            | {"steps": fit.steps, "seconds": fit.seconds, **fit.errors.as_dict()}
            for fit in fits
        ],
    }


def main(arguments: Sequence[str] | None = None) -> None:
    """Run both studies, print their figures, and leave metrics.json and two PNGs."""
    parser = argparse.ArgumentParser(prog="python -m experiments.theory", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/theory"), help="the folder to make")
    parser.add_argument("--quick", action="store_true", help="few widths and steps, as a check")
    parser.add_argument("--overwrite", action="store_true", help="write into an existing folder")
    options = parser.parse_args(arguments)
    out, quick = options.out, options.quick
    if out.exists() and not options.overwrite:
        parser.error(f"{out} exists; choose another --out, or pass --overwrite")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {out}: {error.strerror}; choose another --out")

    widths, points = ([128, 512], 500) if quick else ([2**i for i in range(5, 12)], 4000)
    results = [convergence(d, widths, points) for d in (1, 2, 3)]
    draw_convergence(results, out / "convergence.png")
    for result in results:
        slopes = ", ".join(f"{name} {slope:.2f}" for name, slope in result["slopes"].items())
        print(f"{result['dimension']}d slopes: {slopes}; the theorems give {result['bound']:.2f}")

    widths, steps = ([16], 500) if quick else ([8, 32, 128], 8000)
    shocks = burgers(widths, steps, out / "burgers.png")
    for fit in shocks["fits"]:
        print(f"Burgers, width {fit['width']}: L1 error {fit['l1'][0]:.2%}")
    print(f"Burgers, linear in time: L1 error {shocks['linear in time']['l1'][0]:.2%}")
    metrics = {"format_version": 1, "quick": quick, "constructions": results, "burgers": shocks}
    (out / "metrics.json").write_text(json.dumps(metrics, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
