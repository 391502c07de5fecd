"""Three runs of the suite that need no solver: a stirred dye, a flow in 3d and a long record."""

import numpy as np

import lrnr_jax as lrnr

# Runge-Kutta steps per frame, for the paths of the dye.
_SUBSTEPS = 4


def vortex_dye(cells: int = 128, frames: int = 61) -> lrnr.Snapshots:
    """Two steady Gaussian vortices wind up a band of dye."""
    times, axis = np.linspace(0, 1, frames), (np.arange(cells) + 0.5) / cells

    def velocity(z: np.ndarray) -> np.ndarray:
        vortices = ((0.35 + 0.45j, 9.0, 0.2), (0.68 + 0.58j, -11.0, 0.15))
        return sum(
            1j * rate * (z - centre) * np.exp(-(abs(z - centre) ** 2) / radius**2)
            for centre, rate, radius in vortices
        )

    # The flow is steady, so the start of each cell's path follows from that of the frame before.
    start, step = axis[:, None] + 1j * axis, -times[1] / _SUBSTEPS
    values = []
    for _ in times:
        values.append(
            np.tanh((0.12 - abs(start.imag - 0.5)) / 0.02) * (2 + np.sin(25 * start.real))
        )
        for _ in range(_SUBSTEPS):
            k1 = velocity(start)
            k2 = velocity(start + step / 2 * k1)
            k3 = velocity(start + step / 2 * k2)
            start = start + step / 6 * (k1 + 2 * k2 + 2 * k3 + velocity(start + step * k3))
    return lrnr.Snapshots.from_grid(times, [axis, axis], np.array(values), fields=["dye"])


def rising_blob(cells: int = 40, frames: int = 33) -> lrnr.Snapshots:
    """A rippled ball with a sharp edge rises in 3d, in a swirl that is fastest on its axis."""
    times, axis = np.linspace(0, 1, frames), (np.arange(cells) + 0.5) / cells
    t, x, y, z = np.meshgrid(times, axis - 0.5, axis - 0.5, axis, indexing="ij", sparse=True)
    start = (x + 1j * y) * np.exp(-5j * t * np.exp(-(x**2 + y**2) / 0.2))
    height = z - 0.3 - 0.4 * t
    ball = 1 + np.tanh((0.17 - np.hypot(abs(start - 0.2), height)) / 0.025)
    values = ball * (1 + 0.3 * np.sin(25 * start.imag) * np.cos(20 * height))
    return lrnr.Snapshots.from_grid(times, [axis] * 3, values, fields=["tracer"])


def tidal_front(cells: int = 200, frames: int = 701) -> lrnr.Snapshots:
    """A salt front moves up and down an estuary for 25 tides, which have springs and neaps."""
    times, x = np.linspace(0, 25, frames), (np.arange(cells) + 0.5) / cells
    phase = 2 * np.pi * times[:, None]
    place = 0.5 + 0.2 * np.sin(phase) + 0.07 * np.sin(1.035 * phase + 1)
    values = 17 * (1 + np.tanh((place - x) / 0.02))
    return lrnr.Snapshots.from_grid(times, [x], values, fields=["salinity"])


EXACT_RUNS = {run.__name__: run for run in (vortex_dye, rising_blob, tidal_front)}
