"""From your own arrays: a 10 cm wave that is stored as a depth of 4 km over a rough bed."""

import matplotlib.pyplot as plt
import numpy as np

import lrnr_jax as lrnr

t = np.linspace(0, 400, 41)  # seconds
x = np.linspace(0, 100, 400)  # kilometres
bed = -4000 + np.random.default_rng(0).normal(0, 30, len(x)).cumsum()
wave = 0.1 * np.exp(-(((x - 10 - 0.2 * t[:, None]) / 3) ** 2))
data = lrnr.Snapshots.from_grid(t, [x], wave - bed, fields=["depth"])

# `fit` sees that the bed dwarfs what moves, and stores it apart from the network.
model = lrnr.fit(data[::2], lrnr.Config(steps=1500)).model
model = lrnr.correct(model, data[::2])

# Float32 rounds 4 km to a quarter of a millimetre, which is fine enough here.
shown = [5, 19, 33]
depth = np.asarray(model.predict(t[shown], x))[..., 0]

figure, (above, below) = plt.subplots(2, figsize=(7, 4), sharex=True, layout="constrained")
above.plot(x, wave[shown].T, color="0.8", linewidth=5)
above.plot(x, (depth + bed).T, linewidth=1, label=[f"t = {time:g} s" for time in t[shown]])
above.set(ylabel="surface, m", title="Predicted depth plus the bed, over the true wave in grey")
above.legend(loc="upper right", fontsize=8)
below.plot(x, bed, color="C5")
below.set(xlabel="x, km", ylabel="bed, m")
figure.savefig("sea_bed.png")
