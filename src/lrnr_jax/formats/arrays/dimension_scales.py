"""HDF5 datasets whose axes carry dimension scales, as Dedalus and h5py's users write them."""

from collections.abc import Container, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lrnr_jax.common.notices import listing, notice
from lrnr_jax.formats.arrays.cf import SCALE_KEY, Labelled, LabelledFile
from lrnr_jax.formats.arrays.decoding import decoded
from lrnr_jax.formats.arrays.h5items import stored, text
from lrnr_jax.formats.names import doubt_of, role_of, short_name
from lrnr_jax.formats.roles import Reading, undecided
from lrnr_jax.formats.source import DataError, Options

if TYPE_CHECKING:
    import h5py

# HDF5's own record of what is attached to what.
_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS")


def with_scales(
    path: Path, datasets: Mapping[str, "h5py.Dataset"], options: Options
) -> LabelledFile:
    """The datasets as labelled variables, each axis named after the scale that is attached."""
    plain = {name: dataset for name, dataset in datasets.items() if not _is_scale(dataset)}
    plain = _in_group(path, plain, options.group)
    # Dedalus can write a field as the coefficients of its basis.
    if spectral := [n for n, d in plain.items() if not np.all(d.attrs.get("grid_space", True))]:
        notice(
            f"{path}: left out {listing(spectral)}, stored as spectral coefficients; write such "
            "tasks with layout='g'"
        )
        plain = {name: dataset for name, dataset in plain.items() if name not in spectral}

    scales = _Scales(path, options)
    attached = {name: [scales.name_of(*axis) for axis in _axes(d)] for name, d in plain.items()}
    variables = dict(scales.variables)
    for name, dataset in plain.items():
        dims: list[str] = []
        for dim, length in zip(attached[name], dataset.shape, strict=True):
            if dim is None and not any(attached[name]):
                # A dataset with nothing attached can only go by the lengths of the scales.
                fitting = [n for n, v in scales.variables.items() if v.array.size == length]
                dim = fitting[0] if len(fitting) == 1 else None
            dims.append(_unused(dim or f"dim_{length}", dims))
        own = short_name(name)
        variables[name if own in variables else own] = _labelled(path, dataset, tuple(dims))
    return LabelledFile(variables, {})


def _is_scale(dataset: "h5py.Dataset") -> bool:
    return text(dataset.attrs.get("CLASS")) == "DIMENSION_SCALE"


def _axes(dataset: "h5py.Dataset") -> list[tuple[str, list["h5py.Dataset"]]]:
    """The label and the scales of each axis.

    They are read from the attributes, since the library's own calls crash on damaged ones.
    """
    labels = dataset.attrs.get("DIMENSION_LABELS", [""] * dataset.ndim)
    references = dataset.attrs.get("DIMENSION_LIST", [()] * dataset.ndim)
    return [
        (text(label), [dataset.file[reference] for reference in attached])
        for label, attached in zip(labels, references, strict=True)
    ]


def _in_group(
    path: Path, datasets: dict[str, "h5py.Dataset"], group: str | None
) -> dict[str, "h5py.Dataset"]:
    groups = sorted({name.rpartition("/")[0] for name in datasets} - {""})
    if group is not None:
        chosen = {n: d for n, d in datasets.items() if n.startswith(f"{group.strip('/')}/")}
        if not chosen:
            raise DataError(f"`group` is {group!r}, but the groups of {path} are {listing(groups)}")
        return chosen
    if len(set(map(short_name, datasets))) < len(datasets):
        readings = [Reading("that group", {"group": name}) for name in groups]
        raise undecided(f"{path} has fields of the same name in several groups", readings)
    return datasets


def _unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _labelled(path: Path, dataset: "h5py.Dataset", dims: tuple[str, ...]) -> Labelled:
    attrs = {
        name: text(value) if isinstance(value := dataset.attrs[name], bytes) else value
        for name in dataset.attrs
        if name not in _BOOKKEEPING
    }
    return Labelled(dims, attrs, decoded(stored(path, dataset), attrs, f"{path}: {dataset.name}"))


class _Scales:
    """Gives each scale a name as a dimension, and keeps it as that dimension's coordinate."""

    def __init__(self, path: Path, options: Options) -> None:
        self.variables: dict[str, Labelled] = {}
        self._path = path
        self._given = (options.time, *(options.axes or ()))
        self._names: dict[str, str] = {}

    def name_of(self, label: str, attached: list["h5py.Dataset"]) -> str | None:
        """The dimension of a dataset's axis, if it has a scale or a label."""
        scales = [scale for scale in attached if len(scale.shape) == 1]
        if not scales:
            return label or None
        # Dedalus attaches the wall clock and the iteration beside the time.
        scale = min(
            scales,
            key=lambda s: (short_name(s.name) not in self._given, doubt_of(s.name, "t") > 0),
        )
        if scale.name not in self._names:
            spellings = [short_name(scale.name), text(scale.attrs.get("NAME", "")), label]
            named = [n for n in spellings if n in self._given] or list(filter(role_of, spellings))
            # Dedalus's own names are like x_hash_0a1b and 1.0.
            readable = [n for n in spellings if n.isidentifier() and "_hash_" not in n]
            name = _unused((named or readable or spellings)[0], self.variables)
            variable = _labelled(self._path, scale, (name,))
            if role := role_of(label) or role_of(name.rstrip("_")):
                variable = variable._replace(attrs={SCALE_KEY: role, **variable.attrs})
            self._names[scale.name] = name
            self.variables[name] = variable
        return self._names[scale.name]
