"""What truncation and hypermodes achieve on the blast wave, and what training adds to them.

    python -m benchmarks.reduction [--quick] [--steps N] [--recover N]

Each model is trained once, for the same number of steps, and kept in the cache. Errors and
changes are measured on the withheld frames.
"""

import argparse
from typing import Any

import lrnr_jax as lrnr
from benchmarks.cases import percent
from benchmarks.trained import frames, trained
from lrnr_jax.evaluation.studies import errors_by_modes, modes_needed, truncation_row
from lrnr_jax.reduction.cell_sample import Cells

TRUNCATED: tuple[dict[str, Any], ...] = ({}, {"rank": 64}, {"rank": 64, "sparsity": 1e-4})
NARROWED: tuple[dict[str, Any], ...] = (
    *({}, {"smoothness": 1e-4}),
    *({"hyper_width": 8}, {"hyper_width": 4}),
)


def name(settings: dict[str, Any]) -> str:
    """The settings that differ from the defaults."""
    return ", ".join(f"`{key}={value:g}`" for key, value in settings.items()) or "defaults"


def main() -> None:
    """Print two Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one short fit, as a check")
    parser.add_argument("--steps", type=int, default=2500, help="of each fit (default 2500)")
    parser.add_argument("--recover", type=int, default=0, help="also truncate with these steps")
    options = parser.parse_args()
    steps, count = (100, 1) if options.quick else (options.steps, None)
    train, withheld = frames("euler1d")

    print("| Settings | L1, % | Coefficients | Threshold rule keeps | `truncate` keeps ", end="")
    print("| Weight ranks | Bias ranks | Change |\n" + "|---" * 8 + "|")
    for settings in TRUNCATED[:count]:
        model, l1, _ = trained("euler1d", steps=steps, **settings)
        row = truncation_row(model, train, Cells(model, withheld, 2**17))
        kept = f"{row['kept']} ({row['kept'] / row['coefficients']:.0%})"
        if options.recover:
            recovered = lrnr.truncate(model, train, row["tol"], steps=options.recover)
            kept += f"; {recovered.network.gains.size} with recovery"
        print(
            f"| {name(settings)} | {percent(l1)} | {row['coefficients']} "
            f"| {row['kept_by_threshold']} | {kept} | {row['weight_ranks']} "
            f"| {row['bias_ranks']} | {max(row['change']):.1e} |",
            flush=True,
        )

    print("\n| Settings | L1, % | Modes above 1e-2 | Above 5e-5 | For 1.5 times the error |")
    print("|---" * 5 + "|")
    for settings in NARROWED[:count]:
        model, l1, _ = trained("euler1d", steps=steps, **settings)
        ratios = errors_by_modes(lrnr.hypermodes(model, rtol=0), Cells(model, withheld, 2**17))
        counts = " | ".join(str(len(lrnr.hypermodes(model, rtol=r))) for r in (1e-2, 5e-5))
        print(
            f"| {name(settings)} | {percent(l1)} | {counts} | {modes_needed(ratios)} |", flush=True
        )


if __name__ == "__main__":
    main()
