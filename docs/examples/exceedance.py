"""How likely is a wave to pass a height at a gauge? Ask a million members of a family."""

import itertools

import matplotlib.pyplot as plt
import numpy as np

import lrnr_jax as lrnr

NAMES = ["height", "width"]
LOWER, UPPER = np.array([[0.5, 0.08], [1.5, 0.2]])
GAUGE = 0.9
MEMBERS = 1_000_000


def wave(t: np.ndarray, x: np.ndarray | float, height: np.ndarray, width: np.ndarray) -> np.ndarray:
    """A hump that runs into a wall at x = 1, and meets its own reflection."""
    return height * sum(np.exp(-(((place - t - 0.3) / width) ** 2)) for place in (x, 2 - x))


t, x = np.linspace(0, 1, 41), np.linspace(0, 1, 100)
solved = np.array(list(itertools.product(*np.linspace(LOWER, UPPER, 5).T)))
runs = [lrnr.Snapshots.from_grid(t, [x], wave(t[:, None], x, *row)) for row in solved]
model = lrnr.fit(lrnr.Snapshots.from_runs(runs, solved, names=NAMES), lrnr.Config(steps=3000)).model
fast = lrnr.compress(model, [GAUGE], tol=1e-2, method="trained")

# Mild waves are common and extreme ones rare. All stay within the fitted range.
members = LOWER + (UPPER - LOWER) * np.random.default_rng(0).beta(2, 4, (MEMBERS, 2))
times = np.linspace(0.5, 0.9, 33)
study = lrnr.propagate(fast, members, times, quantity="max")
exact = np.max([wave(time, GAUGE, *members.T) for time in times], axis=0)
print(f"{fast}\nOne in 10,000 passes {study.quantile(0.9999).item():.3f}", end="")
print(f" (exactly {np.quantile(exact, 0.9999):.3f})")

chances = np.geomspace(1, 1e-5, 200)
figure, ax = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
ax.semilogy(np.quantile(exact, 1 - chances), chances, lw=4, color="0.75", label="exact")
ax.semilogy(study.quantile(1 - chances).ravel(), chances, lw=1, label="FastLRNR, from 25 runs")
ax.set(xlabel=f"height at x = {GAUGE}", ylabel="chance of being passed")
ax.legend(frameon=False)
figure.savefig("exceedance.png", dpi=110)
