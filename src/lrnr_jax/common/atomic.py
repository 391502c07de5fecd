"""Atomic writing of files and folders (completely or not at all), and reading of stored JSON."""

import errno
import glob
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lrnr_jax.common.arguments import newer_format
from lrnr_jax.common.notices import warn
from lrnr_jax.common.types import Json

# The error codes of a file system without `flock` or `fsync`, as on some clusters. 524 is the
# Linux kernel's ENOTSUPP, which has no name in `errno`.
UNSUPPORTED = {errno.EINVAL, errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, 524}


class OutputExistsError(FileExistsError, ValueError):
    """An output would overwrite something. Earlier releases raised one base class or the other."""


@contextmanager
def drafted(path: Path, *, first_wins: bool = False) -> Iterator[Path]:
    """Yield a temporary path for a file or folder. After the block, this draft replaces `path`.

    The draft is on disk before the old contents are removed. If writing fails, they stay intact,
    and the `OSError` names `path`. With `first_wins`, the draft is dropped if `path` now exists.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        recover(path)
        with tempfile.TemporaryDirectory(prefix=_draft_prefix(path), dir=path.parent) as scratch:
            draft = Path(scratch, "draft")
            yield draft
            for written in (*draft.rglob("*"), draft):
                _sync(written)
            if first_wins and path.exists():
                return
            # A rename replaces a file in one step, but not a folder.
            if path.is_dir():
                path.rename(spare(path))
            draft.replace(path)
            _sync(path.parent)
    except OSError as error:
        if error.errno is None:  # Not a system error: it has its own message.
            raise
        raise type(error)(
            f"{path} could not be written ({os.strerror(error.errno)}); check the disk's space "
            "and your permissions, or choose another path"
        ) from error
    finally:
        if os.access(path.parent, os.W_OK | os.X_OK):
            recover(path)


def replace_text(path: Path, text: str) -> Path:
    """Write a UTF-8 file in one step, and return its path."""
    with drafted(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")
    return path


@contextmanager
def stored_json(path: Path, newest: int, fix: str) -> Iterator[Json]:
    """Yield a JSON file with a format version. An error in the block is reported as damage."""
    try:
        contents = json.loads(path.read_text(encoding="utf-8"))
        if (version := contents["format_version"]) <= newest:
            yield contents
            return
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({type(error).__name__}: {error}); {fix}") from None
    raise newer_format(path, version, newest)


def spare(path: Path) -> Path:
    """The path where an old folder is kept while a new one replaces it."""
    return path.with_name(f".{path.name}.old")


def recover(path: Path) -> None:
    """Finish or undo the replacement of a folder, in case the writing process was killed."""
    if not spare(path).is_dir():
        return
    if path.exists():
        shutil.rmtree(spare(path))
    else:
        spare(path).rename(path)


def remove_drafts(path: Path) -> None:
    """Delete the drafts of `path` that killed writers left. No other writer may be running."""
    for leftover in path.parent.glob(f"{glob.escape(_draft_prefix(path))}*"):
        shutil.rmtree(leftover, ignore_errors=True)


def is_draft(name: str) -> bool:
    """Whether `name` is the name of a temporary folder of `drafted`."""
    return name.startswith(".") and ".part" in name


def _draft_prefix(path: Path) -> str:
    # The name is cut so that, with its additions, it stays under the usual 255 bytes.
    return f".{path.name[:50]}.part-"


def _sync(path: Path) -> None:
    if path.is_dir() and os.name == "nt":  # Windows cannot open a folder.
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise
        warn(
            "this file system does not support fsync, so a crash of the machine could lose what "
            "was written last"
        )
    finally:
        os.close(descriptor)
