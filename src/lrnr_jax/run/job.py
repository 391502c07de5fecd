"""A whole run, for `lrnr fit` and the experiments: claim the folder, fit, save, report."""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from lrnr_jax.cli.flags import settings
from lrnr_jax.cli.shell import NOT_GOOD, Reply, keep_compilations
from lrnr_jax.common.atomic import replace_text
from lrnr_jax.data.snapshots import Snapshots
from lrnr_jax.network.model import Model
from lrnr_jax.run.folder import claimed
from lrnr_jax.storage.models import save
from lrnr_jax.training.config_file import as_toml, read_settings
from lrnr_jax.training.fit import FitResult, check_fit, fit

# Draws more figures into a folder, and returns more metrics with their "lines" of text.
Extra = Callable[[Model, Path], dict[str, Any]]


def run_job(
    args: argparse.Namespace,
    train: Snapshots,
    withheld: Snapshots | None,
    title: str,
    *,
    preset: dict[str, Any] | None = None,
    full: bool = False,
    extras: dict[str, Extra] | None = None,
) -> Reply:
    """Fit with the settings in `args` over those of `preset`, and fill the folder `args.out`."""
    folder, saved = args.out, args.out / "config.toml"
    earlier = read_settings(saved) if args.resume and saved.exists() else {}
    earlier.pop("devices", None)
    config = settings(args, preset or {}, earlier)
    check_fit(train, config)
    keep_compilations()

    def train_model() -> FitResult:
        return fit(
            train,
            config,
            checkpoint=folder / "checkpoint",
            resume=args.resume,
            checkpoint_seconds=args.checkpoint_seconds,
        )

    if jax.process_index():
        return Reply("", {}, NOT_GOOD * (train_model().status != "finished"))
    with claimed(folder, overwrite=args.overwrite, resume=args.resume):
        if not (folder / "checkpoint").exists():
            replace_text(saved, as_toml(config))
        result = train_model()
        save(result.model, folder / "model", overwrite=True)
        replace_text(saved, as_toml(result.config))
        metrics = _report(result, train, withheld, title, folder, full, extras or {})
    return _reply(metrics, folder)


def _report(
    result: FitResult,
    train: Snapshots,
    withheld: Snapshots | None,
    title: str,
    folder: Path,
    full: bool,
    extras: dict[str, Extra],
) -> dict[str, Any]:
    from lrnr_jax.evaluation.summary import summarise, write_metrics
    from lrnr_jax.report.figures import draw_fit
    from lrnr_jax.report.page import write_page
    from lrnr_jax.report.reduced import reduction_report

    model, metrics = result.model, summarise(result, train, withheld, title)
    write_metrics(metrics, folder)
    with tempfile.TemporaryDirectory(prefix=".figures-", dir=folder) as scratch:
        drafts = Path(scratch)
        draw_fit(result, train, withheld, drafts)
        if result.status == "finished":
            metrics["reduction"] = reduction_report(model, train, withheld, drafts, full=full)
            metrics |= {name: extra(model, drafts) for name, extra in extras.items()}
        metrics["figures"] = sorted(p.replace(folder / p.name).name for p in list(drafts.iterdir()))
    write_metrics(metrics, folder)
    write_page(folder, model, data=withheld or train)
    return metrics


def _reply(metrics: dict[str, Any], folder: Path) -> Reply:
    from lrnr_jax.evaluation.summary import error_table

    for note in metrics["notes"]:
        warnings.warn(note, stacklevel=1)
    parts = [part for part in metrics.values() if isinstance(part, dict)]
    lines = [
        f"{metrics['steps']:,} steps in {metrics['seconds']:.0f} s, after "
        f"{metrics['compile_seconds']:.0f} s of compiling; {metrics['size']:,} trained numbers",
        "",
        error_table(metrics),
        "",
        *(line for part in parts for line in part.get("lines", ())),
        f"Model, metrics and figures are in {folder}; open {folder / 'report.html'}",
    ]
    return Reply("\n".join(lines), metrics, NOT_GOOD * (metrics["status"] != "finished"))
