"""A run's folder: locked before training, never shared, and overwritten only on request."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from lrnr_jax.common.atomic import UNSUPPORTED, is_draft, replace_text, stored_json
from lrnr_jax.common.notices import warn
from lrnr_jax.common.types import Json
from lrnr_jax.evaluation.scoreboard import FORMAT_VERSION, scoreboard, verdict_lines
from lrnr_jax.run.origin import RECORD

LOCK = ".lock"
METRICS = "metrics.json"
PAGE = "report.html"
SETTINGS = "config.toml"
# A checkpoint has the second name for a moment, while it is being replaced.
_CHECKPOINTS = ("checkpoint", ".checkpoint.old")


def has_checkpoint(folder: Path) -> bool:
    """Whether the run in `folder` got as far as a checkpoint."""
    return any((folder / name).exists() for name in _CHECKPOINTS)


def check_free(folder: Path, *, overwrite: bool, resume: bool) -> None:
    """Refuse a folder whose contents the run would replace without being asked to."""
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file; give `out` a folder")
    held = {p.name for p in folder.iterdir()} - {LOCK} if folder.exists() else set()
    if overwrite or not held:
        return
    if not resume:
        raise FileExistsError(
            f"{folder} is not empty; choose another `out`, or add `overwrite` or `resume`"
        )
    begun = SETTINGS in held or any(map(is_draft, held))
    if not has_checkpoint(folder) and ("model" in held or not begun):
        raise FileExistsError(
            f"{folder} holds no unfinished run to resume; choose another `out`, or use `overwrite`"
        )


@contextmanager
def claimed(folder: Path, *, overwrite: bool, resume: bool) -> Iterator[None]:
    """Lock `folder` for one run. The system releases the lock if the process is killed."""
    check_free(folder, overwrite=overwrite or (folder / LOCK).exists(), resume=resume)
    lock = FileLock(folder / LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise FileExistsError(
            f"another run is using {folder}; wait for it, or choose another `out`"
        ) from None
    except (OSError, NotImplementedError) as error:  # Old filelock raises the latter for ENOSYS.
        if isinstance(error, OSError) and error.errno not in UNSUPPORTED:
            raise OSError(
                f"cannot write to {folder} ({error.strerror}); choose another `out`"
            ) from None
        warn(f"the file system of {folder} has no locks, so start no other run in that folder")
    try:
        check_free(folder, overwrite=overwrite, resume=resume)
        if overwrite:
            _clear(folder)
        yield
    finally:
        lock.release()


def write_metrics(metrics: Json, folder: Path) -> None:
    """Replace metrics.json in one step."""
    replace_text(folder / METRICS, json.dumps(metrics, indent=1) + "\n")


def read_metrics(folder: Path) -> Json:
    """A run's metrics.json, of this release or an earlier one."""
    path = folder / METRICS
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist; give a run's folder, or add `data`")
    with stored_json(path, FORMAT_VERSION, "lrnr fit with --resume writes it again") as metrics:
        # A missing or malformed entry then fails here with a message, not later with a traceback.
        scoreboard(metrics)
        verdict_lines(metrics)
        for key in ("title", "status", "steps", "seconds", "compile_seconds", "size", "config"):
            metrics[key]
        return metrics


def clear_report(folder: Path) -> None:
    """Remove the metrics, page and figures of an earlier report, and leave the user's own."""
    names = [METRICS, PAGE]
    with suppress(OSError, ValueError, LookupError, TypeError):
        listed = json.loads((folder / METRICS).read_text(encoding="utf-8"))["figures"]
        names += [Path(name).name for name in listed]
    for name in names:
        (folder / name).unlink(missing_ok=True)


def _clear(folder: Path) -> None:
    """Remove what a run wrote, and leave the user's own files."""
    archives = [folder / name for name in ("model", ".model.old", *_CHECKPOINTS)]
    for path in archives:
        if path.exists() and not (path / "lrnr.json").exists():
            raise FileExistsError(f"{path} was not written by lrnr; choose another `out`")
    for path in filter(Path.exists, archives):
        shutil.rmtree(path)
    clear_report(folder)
    for name in (SETTINGS, RECORD):
        (folder / name).unlink(missing_ok=True)
