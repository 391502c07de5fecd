"""Runs that were not used to choose any default, and that need no solver to be installed.

`WAVES` serve the ablation. `dam_break` and `pipe` are exact cell averages, in awkward units.
`EXACT_RUNS` belong to the suite: a stirred dye, a flow in 3d and a long record.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

import lrnr_jax as lrnr

FRAMES = 161
CELLS = 1000
SAMPLES_PER_CELL = 16
# Runge-Kutta steps per frame, for the paths of the dye.
_SUBSTEPS = 4


def _averaged(solution: Callable[..., list], duration: float, length: float) -> tuple:
    """Times, cell centres, and the solution's mean over each cell."""
    t = np.linspace(0, duration, FRAMES)
    fine = (np.arange(CELLS * SAMPLES_PER_CELL) + 0.5) * length / (CELLS * SAMPLES_PER_CELL)
    samples = np.stack(solution(t[:, None], fine), axis=-1)
    values = samples.reshape(FRAMES, CELLS, SAMPLES_PER_CELL, -1).mean(axis=2)
    return t, fine.reshape(CELLS, SAMPLES_PER_CELL).mean(axis=1), values


def dam_break() -> lrnr.Snapshots:
    """Stoker's dam break from 12 m onto 2 m, in epoch seconds and map metres."""
    g, deep, shallow = 9.81, 12.0, 2.0
    c = np.sqrt(g * deep)

    def behind_bore(h: float) -> float:
        return (h - shallow) * np.sqrt(g * (h + shallow) / (2 * h * shallow))

    h = brentq(lambda h: 2 * (c - np.sqrt(g * h)) - behind_bore(h), shallow, deep)
    bore = h * behind_bore(h) / (h - shallow)

    def solution(t: np.ndarray, x: np.ndarray) -> list:
        ray = (x - 1000) / np.maximum(t, 1e-9)
        celerity = np.clip((2 * c - ray) / 3, np.sqrt(g * h), c)
        depth = np.where(ray < bore, celerity**2 / g, shallow)
        return [depth, np.where(ray < bore, depth * 2 * (c - celerity), 0)]

    t, x, values = _averaged(solution, 80.0, 2000.0)
    return lrnr.Snapshots.from_grid(1.7e9 + t, [5e6 + x], values, fields=["depth", "discharge"])


def pipe() -> lrnr.Snapshots:
    """A box and a bell of pressure in a closed 3 cm pipe of water: its fields differ by 1e6."""
    speed, impedance, length = 1480.0, 1.48e6, 0.03

    def start(x: np.ndarray) -> np.ndarray:
        s = abs((x / length + 1) % 2 - 1)
        return 2e5 * (abs(s - 0.3) < 0.08) + 3e5 * np.exp(-(((s - 0.7) / 0.04) ** 2))

    def solution(t: np.ndarray, x: np.ndarray) -> list:
        right, left = start(x - speed * t) / 2, start(x + speed * t) / 2
        return [right + left, (right - left) / impedance]

    t, x, values = _averaged(solution, 0.6 * length / speed, length)
    return lrnr.Snapshots.from_grid(t, [x], values, fields=["pressure", "velocity"])


def antenna() -> lrnr.Snapshots:
    """Six periods of a line source beside a glass rod in a metal box, by Yee's scheme."""
    side, steps_per_period = 64, 32
    x = (np.arange(side) + 0.5) / side
    u, v = np.meshgrid(x, x, indexing="ij")
    permittivity = np.where(np.hypot(u - 0.62, v - 0.55) < 0.17, 2.25, 1)
    source = np.exp(-((u - 0.25) ** 2 + (v - 0.4) ** 2) / 0.03**2)
    ez, hx, hy = np.zeros((3, side, side))
    courant, frames = 0.5, []
    for step in range(6 * steps_per_period + 1):
        if step % 2 == 0:
            frames.append(np.stack([ez, hx, hy], axis=-1))
        phase = step / steps_per_period
        hx = hx - courant * np.diff(ez, axis=1, append=0)
        hy = hy + courant * np.diff(ez, axis=0, append=0)
        curl = np.diff(hy, axis=0, prepend=0) - np.diff(hx, axis=1, prepend=0)
        current = np.tanh(phase) * np.sin(2 * np.pi * phase) * source
        ez = ez + courant * (curl + current) / permittivity
    t = 2 * courant / side * np.arange(len(frames))
    return lrnr.Snapshots.from_grid(t, [x, x], np.array(frames), fields=["Ez", "Hx", "Hy"])


def swinging_front() -> lrnr.Snapshots:
    """A front that oscillates 25 times around a point that drifts."""
    t, x = np.linspace(0, 25, 803), (np.arange(200) + 0.5) / 200
    place = 0.45 + 0.004 * t + 0.25 * np.sin(2 * np.pi * t)
    return lrnr.Snapshots.from_grid(t, [x], np.tanh((x - place[:, None]) / 0.03))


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
WAVES = {make.__name__: make for make in (dam_break, pipe, antenna, swinging_front)}
