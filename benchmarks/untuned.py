"""The defaults and the baseline recipe on two 1d problems that neither was tuned on.

Both are exact solutions averaged over 1000 cells, at 161 times and in awkward units; the even
frames are fitted.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import brentq

import lrnr_jax as lrnr
from benchmarks.cases import TINY, baseline
from benchmarks.harness import in_processes, new_parser, percent, write_json
from lrnr_jax.common.types import Json
from lrnr_jax.evaluation.baselines import in_time
from lrnr_jax.model.errors import errors_of

FRAMES = 161
CELLS = 1000
SAMPLES_A_CELL = 16


def _averaged(solution: Callable[..., list], duration: float, length: float) -> tuple:
    """Times, cell centres, and the solution's mean over each cell."""
    t = np.linspace(0, duration, FRAMES)
    fine = (np.arange(CELLS * SAMPLES_A_CELL) + 0.5) * length / (CELLS * SAMPLES_A_CELL)
    samples = np.stack(solution(t[:, None], fine), axis=-1)
    values = samples.reshape(FRAMES, CELLS, SAMPLES_A_CELL, -1).mean(axis=2)
    return t, fine.reshape(CELLS, SAMPLES_A_CELL).mean(axis=1), values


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


def run(make: Callable[[], lrnr.Snapshots], settings: Json) -> Json:
    """One problem's relative L1 errors on its odd frames."""
    data = make()
    train, withheld = data[::2], data[1::2]
    found = {"linear": errors_of(in_time(train, withheld), withheld)}
    for name, recipe in (("baseline", baseline("euler1d")), ("default", {})):
        found[name] = lrnr.fit(train, lrnr.Config(**recipe | settings), validation=withheld).errors
    return {"problem": make.__name__} | {name: e.l1.tolist() for name, e in found.items()}


def main(argv: Sequence[str] | None = None) -> None:
    """Print the table, and write untuned.json."""
    args = new_parser("untuned", __doc__).parse_args(argv)
    settings = TINY | {"steps": 20} if args.quick else {"seconds": 30}
    rows = []
    for row in in_processes(run, [(dam_break, settings), (pipe, settings)], args.jobs):
        rows.append(row)
        errors = (f"{name} {percent(row[name]):20}" for name in ("default", "baseline", "linear"))
        print(f"{row['problem']:11}L1 %:", *errors, flush=True)
    write_json(rows, args.out / "untuned.json")


if __name__ == "__main__":
    main()
