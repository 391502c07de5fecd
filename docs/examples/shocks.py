"""Fit the blast waves, and look at a frame that the model never saw."""

import matplotlib.pyplot as plt

import lrnr_jax as lrnr
from lrnr_jax.baselines import in_time

data = lrnr.example("euler1d")
train, withheld = data[::2], data[1::2]
result = lrnr.fit(train, lrnr.Config(steps=4000), validation=withheld)
print("Relative L1 error by field:", result.errors.l1)

i = 45
time = withheld.times[i]
x, truth, _ = withheld.frame(i)
predicted = result.model.predict(time, x)[0]
cubic = in_time(train, withheld, degree=3)(i)

figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.plot(x, truth[:, 0], color="0.8", linewidth=5, label="simulation")
ax.plot(x, cubic[:, 0], color="C1", linewidth=1, label="cubic interpolation")
ax.plot(x, predicted[:, 0], color="C0", linewidth=1, label="LRNR")
ax.set(xlim=(0.4, 0.9), xlabel="x", ylabel="density", title=f"A withheld frame, t = {time:.4f}")
ax.legend()
figure.savefig("shocks.png")
