"""Fit five runs of one problem, and predict a run that was never solved."""

import matplotlib.pyplot as plt
import numpy as np

import lrnr_jax as lrnr

t = np.linspace(0, 1, 21)
x = np.linspace(0, 1, 300)


def solve(height: float) -> np.ndarray:
    """A viscous Burgers front, whose speed is half its height."""
    return height / 2 * (1 - np.tanh(height * (x - 0.1 - height / 2 * t[:, None]) / 0.01))


heights = np.linspace(0.6, 1.6, 5)
runs = [lrnr.Snapshots.from_grid(t, [x], solve(height), fields=["u"]) for height in heights]
family = lrnr.Snapshots.from_runs(runs, heights, names=["height"])
model = lrnr.fit(family, lrnr.Config(steps=3000)).model

new = (heights[2] + heights[3]) / 2
predicted = model.predict(t[-1], x, parameters={"height": new})[0, :, 0]
blend = (solve(heights[2]) + solve(heights[3])) / 2

figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.plot(x, solve(new)[-1], color="0.8", linewidth=5, label="exact")
ax.plot(x, blend[-1], color="C1", linewidth=1, label="mean of the two nearest runs")
ax.plot(x, predicted, color="C0", linewidth=1, label="LRNR")
ax.set(xlabel="x", ylabel="u", title=f"A height of {new:g}, which no run had")
ax.legend()
figure.savefig("new_run.png")
