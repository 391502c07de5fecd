"""What attributes and well-known names state: CF, UGRID, SGRID, and the habits of some programs."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lrnr_jax.data.metadata import Metadata
from lrnr_jax.formats.dataset import Contents, Dataset, Variable, sizes_of
from lrnr_jax.formats.roles import Stated, geographic_unit, is_doubtful, role_of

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
# Masks that are known only by name, from ROMS, FVCOM, ParaView and DaVis; and from SCHISM.
_KEEP_WHERE_SET = re.compile(
    r"(wetdry_)?mask_(rho|u|v|psi)|wet_(nodes|cells)|vtkValidPointMask|isValid"
)
_DROP_WHERE_SET = re.compile(r"wetdry_(node|elem|side)|dryFlag(Node|Element|Side)")
# OpenPIV sets `flags` and `mask` for a rejected vector. Elsewhere a mask of 1 may mean "valid".
_PIV_LAYOUTS = ({"u", "v", "flags", "mask"}, {"u", "v", "sig2noise", "mask"})
# ROMS's dimensions for the sides of its cells.
_STAGGERED = re.compile(r"(xi|eta)_(u|v|psi)|s_w")
_MILLISECONDS_PER_DAY = 86_400_000


def interpreted(data: Dataset, where: object) -> Dataset:
    """`data` with the roles that attributes and meshes give to its variables."""
    variables = {n: replace(v, stated=_stated_role(v)) for n, v in data.variables.items()}
    _follow_meshes(variables)
    helpers = _refine_times(variables, where)
    _place_ideal_wrf(variables, data.attrs)
    listed = " ".join([str(data.attrs.get("coordinates", "")), *helpers])
    return replace(data, variables=variables, attrs={**data.attrs, "coordinates": listed})


def describing(file: Contents) -> set[str]:
    """The variables that describe cells or other variables."""
    names = {v.name for v in file if v.is_own or "cf_role" in v.attrs}
    names.update(str(file.data.attrs.get("coordinates", "")).split())
    for variable in file:
        for attribute in variable.attrs:
            if attribute in REFERENCES or str(attribute).endswith(_MESH_REFERENCES):
                names.update(variable.text(attribute).split())
    return names & file.variables.keys()


def is_staggered(variable: Variable) -> bool:
    """Whether a field is stated to lie on the sides of the cells."""
    return (
        variable.text("location").startswith("edge")
        or variable.text("stagger") in ("X", "Y", "Z")
        or any(map(_STAGGERED.fullmatch, variable.dims))
    )


def find_masks(file: Contents) -> list[Variable]:
    """For each variable that marks dry or invalid cells, one that is True at the cells to keep.

    A variable that the user names is a field instead.
    """
    piv = any(layout <= file.variables.keys() for layout in _PIV_LAYOUTS)
    masks = []
    for variable in (v for v in file if v.is_numeric and v.name not in file.options.named):
        meanings = variable.text("flag_meanings").lower().split()
        values = np.atleast_1d(np.asarray(variable.attrs.get("flag_values", ()))).tolist()
        flags = dict(zip(meanings, values, strict=False))
        # Atmospheres have masks of land and water too, and values on both. Theirs do not change.
        changing = file.clock.dim in variable.dims and len(variable.dims) > 1
        if flags.keys() == {"dry", "wet"} or (changing and flags.keys() == {"land", "water"}):
            masks.append(_compared(variable, np.not_equal, flags.get("dry", flags.get("land"))))
        elif _KEEP_WHERE_SET.fullmatch(variable.name):
            masks.append(_compared(variable, np.not_equal, 0))
        elif _DROP_WHERE_SET.fullmatch(variable.name):
            masks.append(_compared(variable, np.not_equal, 1))
        elif piv and variable.name in ("flags", "mask"):
            masks.append(_compared(variable, np.equal, 0))
    return masks


def time_attribute(attrs: Mapping[str, object], given: str | None = None) -> float | None:
    """The number in the attribute that is `given`, or else in one that is named like a time."""
    for name in attrs:
        timelike = role_of(str(name)) == "t" and not is_doubtful(str(name))
        if name == given or (given is None and timelike):
            value = np.asarray(attrs[name])
            if value.size == 1 and value.dtype.kind in "fiu" and np.isfinite(value).all():
                return float(value.ravel()[0])
    return None


def _compared(variable: Variable, compare: np.ufunc, flag: object) -> Variable:
    return replace(variable, dtype=np.dtype(bool), take=lambda k: compare(variable.take(k), flag))


def _stated_role(variable: Variable) -> Stated | None:
    axis = variable.text("axis").lower()
    standard = variable.text("standard_name")
    units = variable.text("units")
    if variable.stated:
        return variable.stated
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
    if "positive" in variable.attrs:
        return Stated("z", f"its attribute positive is {variable.text('positive')}")
    return None


def _follow_meshes(variables: dict[str, Variable]) -> None:
    """Give each field the coordinates that its UGRID or SGRID mesh lists, x first."""
    for name, variable in variables.items():
        mesh = variables.get(variable.text("mesh") or variable.text("grid"))
        if mesh is None:
            continue
        listed = mesh.text(f"{variable.text('location')}_coordinates")
        variables[name] = variable.having(coordinates=f"{variable.text('coordinates')} {listed}")
        for axis, role in zip(listed.split(), "xy", strict=False):
            if axis in variables and not variables[axis].role:
                variables[axis] = replace(variables[axis], stated=Stated(role, "the mesh lists it"))


def _refine_times(variables: dict[str, Variable], where: object) -> list[str]:
    """Replace float32 dates by exact ones that the file also has. Return the variables used.

    FVCOM's float32 days are 5.6 minutes apart. It also stores whole days and milliseconds, and
    like WRF, the dates as text.
    """
    used = []
    for name, rough in variables.items():
        units = rough.text("units")
        if (rough.dtype.str[1:], len(rough.dims)) != ("f4", 1) or " since " not in units:
            continue
        beside = {n: v for n, v in variables.items() if v.dims == rough.dims and v.is_real}
        exact: dict[tuple[str, ...], np.ndarray] = {}
        if {"Itime", "Itime2"} <= beside.keys():
            days, milliseconds = (beside[n].whole(where) for n in ("Itime", "Itime2"))
            exact["Itime", "Itime2"] = days + milliseconds / _MILLISECONDS_PER_DAY
        for other in (n for n, v in beside.items() if v.from_text):
            with suppress(ValueError, OverflowError):
                dates = Metadata(time_units=beside[other].text("units")).dates
                own = Metadata(time_units=units, calendar=rough.text("calendar"))
                exact[other,] = own.numbers(dates(beside[other].whole(where)))
        stored = rough.whole(where)
        for times in exact.values():
            if (abs(times - stored) <= np.spacing(abs(stored).astype(np.float32))).all():
                refined = Variable.of(times, rough.dims, rough.attrs)
                variables[name] = replace(refined, stated=rough.stated)
                used += [name for names in exact for name in names]
                break
    return used


def _place_ideal_wrf(variables: dict[str, Variable], attrs: Mapping[str, object]) -> None:
    """In WRF's idealised cases all longitudes and latitudes are 0, and DX and DY give the grid."""
    maps = [name for name in variables if re.fullmatch(r"XL(AT|ONG)(_[UV])?", name)]
    if not (maps and {"DX", "DY"} <= attrs.keys()):
        return
    for variable in (variables[name] for name in maps if variables[name].size):
        first = tuple(0 if dim == "Time" else slice(None) for dim in variable.dims)
        if np.ptp(variable.take(first)):
            return
    for name in maps:
        del variables[name]
    sizes = sizes_of(variables.values())
    for stem, role in (("west_east", "x"), ("south_north", "y")):
        key = f"D{role.upper()}"
        for dim in {stem, f"{stem}_stag"} & sizes.keys():
            metres = (np.arange(sizes[dim]) + 0.5 * (dim == stem)) * float(str(attrs[key]))
            axis = Variable.of(metres, [dim], {"units": "m"})
            variables[dim] = replace(axis, stated=Stated(role, f"{key} gives its spacing"))
    for name, variable in variables.items():
        if "XLONG" in variable.text("coordinates"):
            flat = [dim for dim in variable.dims if dim.startswith(("west", "south"))]
            variables[name] = variable.having(coordinates=" ".join(flat))
