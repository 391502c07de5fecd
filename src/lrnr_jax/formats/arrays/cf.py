"""What the attributes of labelled data state, by the CF and UGRID conventions."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lrnr_jax.formats.arrays.variables import Stored
from lrnr_jax.formats.names import geographic_unit, role_of
from lrnr_jax.formats.roles import Stated

# Our own attributes: a variable's exact name, the order of the axes, and an HDF5 scale's role.
NAME_KEY = "lrnr_name"
AXES_KEY = "lrnr_axes"
SCALE_KEY = "lrnr_scale"

_STANDARD_NAMES = {
    "time": "t",
    "longitude": "x",
    "grid_longitude": "x",
    "projection_x_coordinate": "x",
    "latitude": "y",
    "grid_latitude": "y",
    "projection_y_coordinate": "y",
}
# Attributes that name variables which describe others, and so are no fields.
REFERENCES = ("bounds", "climatology", "coordinates", "grid_mapping", "cell_measures")
_MESH_REFERENCES = ("_coordinates", "_connectivity")
# Variables that mark dry cells and say so only by name: ROMS and FVCOM, and then SCHISM.
_WET_WHERE_SET = re.compile(r"(wetdry_)?mask_(rho|u|v|psi)|wet_(nodes|cells)")
_DRY_WHERE_SET = re.compile(r"wetdry_(node|elem|side)|dryFlag(Node|Element|Side)")
# ROMS's dimensions for the sides of its cells.
_STAGGERED = re.compile(r"(xi|eta)_(u|v|psi)|s_w")


class Labelled(NamedTuple):
    """A variable with named dimensions and attributes. Its array comes decoded."""

    dims: tuple[str, ...]
    attrs: Mapping[str, object]
    array: Stored

    def text(self, attribute: str) -> str:
        """An attribute as text; empty if there is none."""
        return str(self.attrs.get(attribute, "")).strip()

    def title(self, default: str) -> str:
        """The exact name, where our own writer had to change it."""
        return str(self.attrs.get(NAME_KEY, default))

    @property
    def is_real(self) -> bool:
        """Whether it holds real numbers."""
        return self.array.dtype.kind in "fiu"


class LabelledFile(NamedTuple):
    """The variables and attributes of a NetCDF file, an xarray object or the like."""

    variables: Mapping[str, Labelled]
    attrs: Mapping[str, object]

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension."""
        return {
            dim: length
            for variable in self.variables.values()
            for dim, length in zip(variable.dims, variable.array.shape, strict=True)
        }

    def contents(self) -> list[str]:
        """Each variable with its dimensions, for a message."""
        return [f"{name}({', '.join(v.dims)})" for name, v in self.variables.items()]

    def is_own(self, name: str) -> bool:
        """Whether a variable is the coordinate of the dimension that has its name."""
        return name in self.variables and self.variables[name].dims == (name,)

    def role(self, name: str) -> str | None:
        """Which of t, x, y and z a variable is stated to be, or else is named like."""
        stated = statement(self.variables[name])
        return stated.role if stated else role_of(name)


def statement(variable: Labelled) -> Stated | None:
    """Which of t, x, y and z a variable's attributes say that it is."""
    axis = variable.text("axis").lower()
    standard = variable.text("standard_name")
    units = variable.text("units")
    if axis in ("t", "x", "y", "z"):
        return Stated(axis, f"its attribute axis is {axis.upper()}")
    if standard in _STANDARD_NAMES:
        return Stated(_STANDARD_NAMES[standard], f"its standard_name is {standard}")
    if " since " in units.lower():
        return Stated("t", f"its unit is {units}")
    if standard == "forecast_period":
        return Stated("t", f"its standard_name is {standard}")
    if geographic := geographic_unit("", units):
        return Stated("x" if geographic == "degrees_east" else "y", f"its unit is {units}")
    if SCALE_KEY in variable.attrs:
        role = variable.text(SCALE_KEY)
        return Stated(role, f"it is attached to the fields as the dimension scale for {role}")
    if "positive" in variable.attrs:
        return Stated("z", f"its attribute positive is {variable.text('positive')}")
    return None


def described(file: LabelledFile) -> set[str]:
    """The variables that describe cells or other variables."""
    names = {name for name in file.variables if file.is_own(name)}
    names.update(str(file.attrs.get("coordinates", "")).split())
    for name, variable in file.variables.items():
        for attribute in variable.attrs:
            if attribute in REFERENCES or str(attribute).endswith(_MESH_REFERENCES):
                names.update(variable.text(attribute).split())
        if "cf_role" in variable.attrs:
            names.add(name)
    return names & file.variables.keys()


def is_staggered(variable: Labelled) -> bool:
    """Whether a field is stated to lie on the sides of the cells."""
    return (
        variable.text("location").startswith("edge")
        or variable.text("stagger") in ("X", "Y", "Z")
        or any(map(_STAGGERED.fullmatch, variable.dims))
    )


def wet_mask(name: str, variable: Labelled, *, changing: bool) -> Stored | None:
    """An array that is 0 at dry cells, if the variable marks those.

    Atmospheres have masks of land and water too, and values on both. Theirs do not change.
    """
    meanings = variable.text("flag_meanings").lower().split()
    flags = np.atleast_1d(np.asarray(variable.attrs.get("flag_values", ()))).tolist()
    flag = dict(zip(meanings, flags, strict=False))
    if flag.keys() == {"dry", "wet"} or (changing and flag.keys() == {"land", "water"}):
        dry = flag.get("dry", flag.get("land"))
    elif _WET_WHERE_SET.fullmatch(name):
        dry = 0
    elif _DRY_WHERE_SET.fullmatch(name):
        dry = 1
    else:
        return None
    array = variable.array
    return Stored(array.shape, np.dtype(bool), lambda key: np.asarray(array.take(key) != dry))
