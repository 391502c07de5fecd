"""What truncation and hypermodes achieve on the blast wave, and what training adds to them.

Each model is trained once, for the same number of steps, and kept in the cache. Errors and
changes are measured on the withheld frames.
"""

from collections.abc import Sequence

import lrnr_jax as lrnr
from benchmarks.cache import frames, trained
from benchmarks.harness import markdown_table, new_parser, percent, write_json
from experiments.studies import errors_by_modes, modes_needed, truncation_row
from lrnr_jax.common.types import Json
from lrnr_jax.reduction.cell_sample import ComparisonCells
from lrnr_jax.reduction.modes import PAPER_THRESHOLD

TRUNCATED: tuple[Json, ...] = ({}, {"rank": 64}, {"rank": 64, "sparsity": 1e-4})
NARROWED: tuple[Json, ...] = ({}, {"smoothness": 1e-4}, {"hyper_width": 8}, {"hyper_width": 4})
QUICK: tuple[Json, ...] = ({"width": 48, "rank": 6, "depth": 3},)
_SCORED_CELLS = 2**17
_LARGE_MODE = 1e-2


def name(settings: Json) -> str:
    """The settings that differ from the defaults."""
    return ", ".join(f"`{key}={value:g}`" for key, value in settings.items()) or "defaults"


def truncated(settings: Json, steps: int, recover: int) -> Json:
    """One row of the table on truncation."""
    train, withheld = frames("euler1d")
    model, l1, _ = trained("euler1d", steps=steps, **settings)
    row = truncation_row(model, train, ComparisonCells(model, withheld, _SCORED_CELLS))
    kept = f"{row['kept']} ({row['kept'] / row['coefficients']:.0%})"
    if recover:
        recovered = lrnr.truncate(model, train, row["tol"], steps=recover)
        kept += f"; {recovered.network.gains.size} with recovery"
    return {
        "Settings": name(settings),
        "L1, %": percent(l1, 2),
        "Coefficients": row["coefficients"],
        "Threshold rule keeps": row["kept_by_threshold"],
        "`truncate` keeps": kept,
        "Weight ranks": ", ".join(map(str, row["weight_ranks"])),
        "Bias ranks": ", ".join(map(str, row["bias_ranks"])),
        "Change": f"{max(row['change']):.1e}",
    }


def narrowed(settings: Json, steps: int) -> Json:
    """One row of the table on hypermodes."""
    model, l1, _ = trained("euler1d", steps=steps, **settings)
    cells = ComparisonCells(model, frames("euler1d")[1], _SCORED_CELLS)
    ratios = errors_by_modes(lrnr.hypermodes(model, rtol=0), cells)
    return {
        "Settings": name(settings),
        "L1, %": percent(l1, 2),
        "Modes above 1e-2": len(lrnr.hypermodes(model, rtol=_LARGE_MODE)),
        "Above 5e-5": len(lrnr.hypermodes(model, rtol=PAPER_THRESHOLD)),
        "For 1.5 times the error": modes_needed(ratios),
    }


def main(argv: Sequence[str] | None = None) -> None:
    """Print two Markdown tables, and write them as JSON."""
    parser = new_parser("reduction", __doc__, jobs=False)
    parser.add_argument("--steps", type=int, default=2500, help="of each fit (default 2500)")
    parser.add_argument("--recover", type=int, default=0, help="also truncate with these steps")
    options = parser.parse_args(argv)
    steps = 50 if options.quick else options.steps
    results = {
        "truncation": [
            truncated(settings, steps, options.recover)
            for settings in (QUICK if options.quick else TRUNCATED)
        ],
        "hypermodes": [
            narrowed(settings, steps) for settings in (QUICK if options.quick else NARROWED)
        ],
    }
    for rows in results.values():
        print(markdown_table(list(rows[0]), [list(row.values()) for row in rows]), end="\n\n")
    write_json(results, options.out / "reduction.json")


if __name__ == "__main__":
    main()
