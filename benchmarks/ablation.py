"""What each technique is worth, as errors on withheld frames after a fixed number of steps.

Each row differs in a single setting from the row that it is compared with. If a technique needs
its own learning rate, that rate gets a row first.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import lrnr_jax as lrnr
from benchmarks.harness import TINY, in_processes, markdown_table, new_parser, percent, write_json
from benchmarks.runs import RUNS, load
from benchmarks.waves import WAVES
from lrnr_jax.common.types import Json
from lrnr_jax.training.setup import new_setup

DEFAULTS = "The defaults"
UNDAMPED = "No damping"
# Setting a learning rate also selects the steady recipe, which was the default in version 0.1.0.
STEADY = "The steady recipe"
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
    "No POD amplitudes": Change("amplitudes", 0),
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
    """The settings of a row. `config` is resolved, so one change cannot alter other defaults."""
    if row == DEFAULTS:
        return config
    change = CHANGES[row]
    return replace(changed(config, change.against), **{change.setting: change.value})


def run(problem: str, row: str, settings: Json, seeds: int) -> Json:
    """The errors on the odd frames after fitting the even ones, as medians over the seeds."""
    if problem in WAVES:
        data = WAVES[problem]()
        train, withheld = data[::2], data[1::2]
    else:
        train, withheld = load(problem, land=False)
    if row == STEADY:
        config = lrnr.Config(**settings, learning_rate=7e-3)
    else:
        config = changed(new_setup(train, lrnr.Config(**settings)).config, row)
    fits = [lrnr.fit(train, replace(config, seed=s), validation=withheld) for s in range(seeds)]
    return {
        "problem": problem,
        "change": row,
        "against": CHANGES[row].against if row in CHANGES else "",
        "l1": np.median([fit.errors.l1 for fit in fits], axis=0).tolist(),
        "l2": np.median([fit.errors.l2 for fit in fits], axis=0).tolist(),
    }


def main(argv: Sequence[str] | None = None) -> None:
    """Print the table, and write ablation.json."""
    parser = new_parser("ablation", __doc__)
    parser.add_argument("--problems", nargs="+", choices=[*RUNS, *WAVES], default=["euler1d"])
    parser.add_argument(
        "--only", metavar="TEXT", default="", help="the rows with this in their name"
    )
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args(argv)
    rows = [DEFAULTS, *(row for row in (*CHANGES, STEADY) if args.only in row)]
    settings, seeds = {"steps": args.steps}, args.seeds
    if args.quick:
        rows, settings, seeds = rows[:2], TINY | {"steps": 20}, 1
    tasks = [(problem, row, settings, seeds) for problem in args.problems for row in rows]
    results = []
    print(markdown_table(["Problem", "Change", "Against", "L1, %", "L2, %"], []))
    for r in in_processes(run, tasks, args.jobs):
        results.append(r)
        cells = r["problem"], r["change"], r["against"], percent(r["l1"], 2), percent(r["l2"], 2)
        print(f"| {' | '.join(cells)} |", flush=True)
    write_json(results, args.out / "ablation.json")


if __name__ == "__main__":
    main()
