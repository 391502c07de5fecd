"""Drive PyClaw's boundary from an exported model. It needs the clawpack extra and a C compiler."""

import ctypes
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from clawpack import pyclaw, riemann

import lrnr_jax as lrnr

END = 1.5


def sound(t: np.ndarray | float, x: np.ndarray) -> np.ndarray:
    """The pressure and velocity of a wave packet that moves right at speed 1."""
    pressure = np.exp(-30 * (x - t - 0.1) ** 2) * np.cos(20 * (x - t - 0.1))
    return np.stack([pressure, pressure], axis=-1)


# An outer run covers 0 < x < 1.
t, x = np.linspace(0, END, 61), np.linspace(0, 1, 200)
outer = lrnr.Snapshots.from_grid(t, [x], sound(t[:, None], x), fields=["pressure", "velocity"])
model = lrnr.fit(outer, lrnr.Config(steps=3000)).model

# An inner run covers 0.8 < x < 2. Its two ghost cells are the gauges.
axis = pyclaw.Dimension(0.8, 2.0, 600, name="x")
ghosts = axis.lower - axis.delta * np.array([1.5, 0.5])
lrnr.export(lrnr.compress(model, ghosts, tol=1e-3), "inflow.c", overwrite=True)
subprocess.run(["cc", "-O2", "-shared", "-fPIC", "inflow.c", "-o", "inflow.so", "-lm"], check=True)

# From here on, neither JAX nor the model is used.
inflow = ctypes.CDLL(str(Path("inflow.so").resolve())).inflow_predict
inflow.argtypes = [ctypes.c_double, ctypes.c_void_p, np.ctypeslib.ndpointer(float)]
inflow.restype = None


def fill_ghost_cells(
    state: pyclaw.State, _axis: object, time: float, q: np.ndarray, _aux: object, count: int
) -> None:
    """PyClaw calls this before each step."""
    values = np.empty((count, state.num_eqn))
    inflow(time, None, values)
    q[:, :count] = values.T


solver = pyclaw.ClawSolver1D(riemann.acoustics_1D)
solver.limiters = pyclaw.limiters.tvd.MC
solver.bc_lower[0] = pyclaw.BC.custom
solver.user_bc_lower = fill_ghost_cells
solver.bc_upper[0] = pyclaw.BC.extrap
solver.dt = solver.dt_max = 0.9 * axis.delta
domain = pyclaw.Domain(axis)
state = pyclaw.State(domain, 2)
state.problem_data.update(rho=1.0, bulk=1.0, zz=1.0, cc=1.0)
state.q[...] = 0
solution = pyclaw.Solution(state, domain)
solver.setup(solution)
solver.evolve_to_time(solution, END)

exact = sound(END, axis.centers)[:, 0]
print(f"Largest error in the inner run: {abs(state.q[0] - exact).max():.1e}")
figure, ax = plt.subplots(figsize=(6.4, 3), layout="constrained")
ax.axvspan(0.8, 1, color="0.92", label="the model's domain")
ax.plot(axis.centers, exact, lw=4, color="0.75", label="exact")
ax.plot(axis.centers, state.q[0], lw=1, label="PyClaw, driven by inflow.c")
ax.set(xlabel="x", ylabel=f"pressure at t = {END}", xmargin=0)
ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(0.17, 1), fontsize=9)
figure.savefig("export_boundary.png", dpi=110)
