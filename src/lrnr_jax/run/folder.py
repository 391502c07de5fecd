"""A run's folder: claimed before training, and never shared or overwritten unasked."""

import argparse
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from lrnr_jax.common.atomic import is_draft

LOCK = ".lock"


def add_folder(parser: argparse.ArgumentParser, default: Path | None = None) -> None:
    """Add `--out`, `--overwrite` and `--resume`."""
    where = f" (default {default})" if default else ""
    parser.add_argument(
        "--out",
        type=Path,
        default=default,
        required=default is None,
        metavar="RUN",
        help=f"the folder to write{where}",
    )
    again = parser.add_mutually_exclusive_group()
    again.add_argument("--overwrite", action="store_true", help="replace the run that is there")
    again.add_argument("--resume", action="store_true", help="go on from the run's checkpoint")


def check_free(folder: Path, *, overwrite: bool, resume: bool) -> None:
    """Refuse a folder whose contents the run would replace without being asked to."""
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file; give --out a folder")
    held = {p.name for p in folder.iterdir()} - {LOCK} if folder.exists() else set()
    if overwrite or not held:
        return
    if not resume:
        raise FileExistsError(
            f"{folder} is not empty; choose another --out, or add --overwrite or --resume"
        )
    if not held & {"checkpoint", ".checkpoint.old"} and (
        "model" in held or not any(name == "config.toml" or is_draft(name) for name in held)
    ):
        raise FileExistsError(
            f"{folder} holds no unfinished run to resume; choose another --out, or use --overwrite"
        )


@contextmanager
def claimed(folder: Path, *, overwrite: bool, resume: bool) -> Iterator[None]:
    """Hold `folder` for one run. The system releases the lock if the process is killed."""
    check_free(folder, overwrite=overwrite or (folder / LOCK).exists(), resume=resume)
    lock = FileLock(folder / LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise FileExistsError(
            f"another run is using {folder}; wait for it, or choose another --out"
        ) from None
    except OSError as error:
        raise OSError(
            f"cannot write to {folder} ({error.strerror}); choose another --out"
        ) from None
    try:
        check_free(folder, overwrite=overwrite, resume=resume)
        if overwrite:
            _clear(folder)
        yield
    finally:
        lock.release()


def _clear(folder: Path) -> None:
    """Remove what a run wrote, and leave the user's own files."""
    names = ["metrics.json", "config.toml", "report.html"]
    with suppress(OSError, ValueError, LookupError, TypeError):
        listed = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))["figures"]
        names += [Path(name).name for name in listed]
    for name in ("model", "checkpoint", ".model.old", ".checkpoint.old"):
        if (folder / name / "lrnr.json").exists():
            shutil.rmtree(folder / name)
        elif (folder / name).exists():
            raise FileExistsError(f"{folder / name} was not written by lrnr; choose another --out")
    for name in names:
        (folder / name).unlink(missing_ok=True)
