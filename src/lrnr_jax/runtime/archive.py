"""The format of models and checkpoints: a folder of Orbax arrays, with a JSON description.

Writing is atomic, and reading runs no code from the folder.
"""

import hashlib
import json
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from lrnr_jax.common.arguments import newer_format
from lrnr_jax.common.atomic import drafted, recover, spare
from lrnr_jax.common.types import Json, PathLike

if TYPE_CHECKING:
    from orbax.checkpoint import Checkpointer

FORMAT_VERSION = 3  # the newest that this release reads
DESCRIPTION = "lrnr.json"
_MESSAGE_CHARACTERS = 200  # How much of another library's error a message quotes.
# More than Orbax writes to describe one array.
_BYTES_PER_ENTRY = 2048
_PIECE_BYTES = 2**20


def write_archive(
    path: PathLike,
    kind: str,
    facts: Mapping[str, object],
    arrays: Mapping[str, ArrayLike],
    *,
    overwrite: bool = False,
    version: int = 1,
) -> None:
    """Write `arrays` and the JSON-able `facts`. If that fails, what was at `path` is intact.

    In a cluster the first host writes, and on the others this does nothing.
    """
    if jax.process_index():
        return
    path = Path(path).absolute()
    check_archive(path, overwrite)
    host = {name: np.asarray(array) for name, array in arrays.items()}
    description: Json = {
        "format_version": version,
        "kind": kind,
        "facts": facts,
        "arrays": {name: [a.dtype.name, a.shape] for name, a in host.items()},
    }
    description["sha256"] = _digest(description, host)
    with drafted(path) as draft:
        draft.mkdir()
        _check_room(draft, sum(a.nbytes + _BYTES_PER_ENTRY for a in host.values()))
        try:
            # Orbax refuses empty arrays; the description alone restores those.
            _checkpointer().save(draft / "arrays", {k: a for k, a in host.items() if a.size})
        except ValueError as error:
            raise OSError(f"{path} could not be written: {_one_line(error)}") from error
        (draft / DESCRIPTION).write_text(json.dumps(description, indent=1), encoding="utf-8")


def check_archive(path: Path, overwrite: bool) -> None:
    """Refuse to replace an archive without `overwrite`, and anything else even with it."""
    recover(path)
    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        if not (path / DESCRIPTION).is_file():
            raise FileExistsError(f"{path} exists and was not saved by lrnr; choose another path")
        if not overwrite:
            raise FileExistsError(f"{path} exists; choose another path, or set `overwrite`")


def read_archive(path: PathLike) -> tuple[str, Json, dict[str, np.ndarray]]:
    """The kind, facts and arrays that `write_archive` stored."""
    path = Path(path).absolute()
    if not path.exists():
        if not spare(path).exists():
            raise FileNotFoundError(f"{path} does not exist")
        path = spare(path)
    if not (path / DESCRIPTION).is_file():
        raise ValueError(f"{path} has no {DESCRIPTION}; give a folder that lrnr.save wrote")
    try:
        description = json.loads((path / DESCRIPTION).read_text(encoding="utf-8"))
        version = description["format_version"]
        if version <= FORMAT_VERSION:
            arrays = _restore(path, description["arrays"])
            if description.pop("sha256") != _digest(description, arrays):
                raise ValueError("its checksum does not match")
            return description["kind"], description["facts"], arrays
    except PermissionError:
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is damaged or incomplete ({_one_line(error)}); copy or save it again"
        ) from error
    raise newer_format(path, version, FORMAT_VERSION)


def archive_exists(path: Path) -> bool:
    """Whether `read_archive` would find something at `path`."""
    return path.exists() or spare(path).exists()


def _check_room(folder: Path, size: int) -> None:
    """Raise the `OSError` that writing `size` bytes would cause: a full disk, a quota or a limit.

    Orbax writes from many threads, and on such an error each would print its own traceback.
    """
    with tempfile.TemporaryFile(dir=folder) as trial:
        for start in range(0, size, _PIECE_BYTES):
            trial.write(bytes(min(_PIECE_BYTES, size - start)))


def _restore(path: Path, listed: Json) -> dict[str, np.ndarray]:
    import orbax.checkpoint as ocp

    filled = {name: 0 for name, (_, shape) in listed.items() if all(shape)}
    as_numpy = {name: ocp.RestoreArgs(restore_type=np.ndarray) for name in filled}
    stored = _checkpointer().restore(
        path / "arrays", args=ocp.args.PyTreeRestore(filled, restore_args=as_numpy)
    )
    return {
        name: np.asarray(stored[name]) if name in filled else np.zeros(shape, dtype)
        for name, (dtype, shape) in listed.items()
    }


def _checkpointer() -> "Checkpointer":
    """An Orbax checkpointer for this process alone: every host holds all of the arrays."""
    import orbax.checkpoint as ocp

    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=me, active_processes={me}, barrier_sync_key_prefix=f"lrnr{me}"
    )
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _digest(description: Mapping[str, object], arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:_MESSAGE_CHARACTERS] or type(error).__name__
