"""What each technique is worth: the defaults on the blast waves, with one thing changed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import lrnr_jax as lrnr
from benchmarks.cases import TINY, in_processes, load, new_parser, percent, write_json

CHANGES: dict[str, dict[str, Any]] = {
    "the defaults": {},
    "no mollifier (4.11)": {"mollifier": 0.0},
    "no orthogonality term (4.9)": {"orthogonality": 0.0},
    "with the sparsity term (4.7), 1e-5": {"sparsity": 1e-5},
    "MSE throughout": {"misfit": "mse"},
    "MSE, then the switch to l1 (4.13)": {"misfit": "switch", "switch_threshold": 5e-4},
    "reduce-on-plateau, at a rate of 2e-3": {"schedule": "plateau", "learning_rate": 2e-3},
    "Adam in place of SOAP": {"optimizer": "adam", "learning_rate": 4e-3},
    "plain SOAP": {"optimizer": "plain-soap"},
    "uniform sampling": {"importance": 0.0},
    "l1 with its corner": {"huber": 0.0},
    "one rate for all weights": {"hyper_rate": 1.0, "outer_rate": 1.0},
}


def run(change: str, settings: dict[str, Any], seeds: int) -> dict[str, Any]:
    """The errors on the withheld frames, and the training time, as medians over the seeds."""
    train, withheld = load("euler1d")
    configs = [lrnr.Config(**settings | CHANGES[change], seed=seed) for seed in range(seeds)]
    fits = [lrnr.fit(train, config, validation=withheld) for config in configs]
    return {
        "change": change,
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
    settings = TINY | {"steps": 20} if args.quick else {"steps": args.steps}
    changes = list(CHANGES)[: 2 if args.quick else None]
    rows, seeds = [], 1 if args.quick else args.seeds
    for row in in_processes(run, [(change, settings, seeds) for change in changes], args.jobs):
        rows.append(row)
        errors = f"L1 % {percent(row['l1']):24}L2 % {percent(row['l2']):24}"
        print(f"{row['change']:38}{errors}{row['seconds']:5.1f} s", flush=True)
    write_json(rows, args.out / "ablation.json")


if __name__ == "__main__":
    main()
