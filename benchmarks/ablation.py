"""What each technique is worth on the blast waves.

Each row differs from the one that it is set against in a single setting. Where a technique needs
a rate of its own, that rate gets a row first.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import lrnr_jax as lrnr
from benchmarks.cases import TINY
from benchmarks.harness import in_processes, markdown_table, new_parser, percent, write_json
from benchmarks.runs import load
from lrnr_jax.common.types import Json
from lrnr_jax.training.setup import new_setup

DEFAULTS = "The defaults"
UNDAMPED = "No damping"
LOW_RATE = "A steady rate of 2e-3"
MIDDLE_RATE = "A steady rate of 4e-3"


class Change(NamedTuple):
    """One setting's new value, and the row whose other settings it keeps."""

    setting: str
    value: object
    against: str = DEFAULTS


CHANGES = {
    "No mollifier (4.11)": Change("mollifier", 0.0),
    "No orthogonality term (4.9)": Change("orthogonality", 0.0),
    "The sparsity term (4.7) at 1e-5": Change("sparsity", 1e-5),
    "MSE, then the switch to l1 (4.13)": Change("misfit", "switch"),
    "No sampling by error": Change("importance", 0.0),
    "No rounding of l1's corner": Change("huber", 0.0),
    "Twice the rate on the hypernetwork": Change("hyper_rate", 2.0),
    "The common rate on the outer layers": Change("outer_rate", 1.0),
    # This one setting has a shorter momentum with no Nesterov term, and renews its bases sooner.
    "Plain SOAP": Change("optimizer", "plain-soap"),
    UNDAMPED: Change("damping", 0.0),
    MIDDLE_RATE: Change("learning_rate", 4e-3, against=UNDAMPED),
    "MSE throughout": Change("misfit", "mse", against=MIDDLE_RATE),
    "Adam in place of SOAP": Change("optimizer", "adam", against=MIDDLE_RATE),
    LOW_RATE: Change("learning_rate", 2e-3, against=UNDAMPED),
    "Reduce-on-plateau in place of linear decay": Change("schedule", "plateau", against=LOW_RATE),
}


def changed(config: lrnr.Config, row: str) -> lrnr.Config:
    """The settings of a row. Those of `config` are resolved, so that none follows another."""
    if row == DEFAULTS:
        return config
    change = CHANGES[row]
    return replace(changed(config, change.against), **{change.setting: change.value})


def run(row: str, settings: Json, seeds: int) -> Json:
    """The errors on the withheld frames, and the training time, as medians over the seeds."""
    train, withheld = load("euler1d")
    config = changed(new_setup(train, lrnr.Config(**settings)).config, row)
    fits = [lrnr.fit(train, replace(config, seed=s), validation=withheld) for s in range(seeds)]
    return {
        "change": row,
        "against": CHANGES[row].against if row in CHANGES else "",
        "seconds": float(np.median([fit.seconds for fit in fits])),
        "l1": np.median([fit.errors.l1 for fit in fits], axis=0).tolist(),
        "l2": np.median([fit.errors.l2 for fit in fits], axis=0).tolist(),
    }


def main(argv: Sequence[str] | None = None) -> None:
    """Print the table, and write ablation.json."""
    parser = new_parser("ablation", __doc__)
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args(argv)
    rows = [DEFAULTS, *CHANGES]
    if args.quick:
        tasks = [(row, TINY | {"steps": 20}, 1) for row in rows[:2]]
    else:
        tasks = [(row, {"steps": args.steps}, args.seeds) for row in rows]
    results = list(in_processes(run, tasks, args.jobs))
    cells = [(r["change"], r["against"], percent(r["l1"], 2), percent(r["l2"], 2)) for r in results]
    print(markdown_table(["Change", "Against", "L1, %", "L2, %"], cells))
    write_json(results, args.out / "ablation.json")


if __name__ == "__main__":
    main()
