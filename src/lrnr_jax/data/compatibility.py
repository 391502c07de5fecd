"""Whether data has the axes, fields and parameters of a model, or of other data."""

from typing import Protocol

from lrnr_jax.data.snapshots import Snapshots


class Named(Protocol):
    """`Snapshots`, a `Model` or a `FastLRNR`."""

    @property
    def axes(self) -> tuple[str, ...]: ...

    @property
    def fields(self) -> tuple[str, ...]: ...

    @property
    def parameter_names(self) -> tuple[str, ...]: ...


def check_snapshots(data: object, name: str = "data") -> None:
    """Refuse anything but `Snapshots`."""
    if not isinstance(data, Snapshots):
        raise ValueError(f"{name} must be Snapshots, not {type(data).__name__}; see lrnr.read")


def matched(reference: Named, data: Snapshots, name: str = "data") -> Snapshots:
    """`data` with the fields of `reference`, or an error if the two cannot be compared.

    Further fields are left out. Names may differ, since many formats store none, but the same
    names in another order are taken for a mistake.
    """
    check_snapshots(data, name)
    if set(reference.fields) < set(data.fields):
        data = data.select(reference.fields)
    owner = "the training data" if isinstance(reference, Snapshots) else "the model"
    for kind, ours, theirs in (
        ("axes", reference.axes, data.axes),
        ("fields", reference.fields, data.fields),
        ("parameters", reference.parameter_names, data.parameter_names),
    ):
        reordered = ours != theirs and set(ours) == set(theirs)
        if len(ours) != len(theirs) or reordered:
            raise ValueError(
                f"{name} has the {kind} {list(theirs)}, but {owner} has {list(ours)}; pass the "
                "same ones in the same order"
            )
    return data
