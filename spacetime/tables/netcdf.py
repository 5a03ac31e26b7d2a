"""A netCDF file with CF's conventions, as a table in time at one point of its grid."""

from typing import Any

import numpy as np
import pyarrow as pa

from ..runtime.errors import InputError, notice
from .cells import Cells, Score, no_titles
from .table_format import TableFormat
from .titles import likely_role_of

NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")  # how such files begin
ROLES = ("u", "v", "w", "speed", "direction")


def netcdf_cells(form: TableFormat, score: Score, wanted: str) -> Cells:
    import netCDF4  # here, because most cases have no such file

    try:
        with netCDF4.Dataset(form.file) as file:
            clocks = [v for v in file.variables.values() if " since " in getattr(v, "units", "")]
            # A forecast also has the time at which it was made.
            time = max(clocks, key=lambda each: (each.ndim == 1) * each.size, default=None)
            if time is None or time.ndim != 1:
                raise InputError(f'{form.file} has no times, with units such as "hours since ..."')
            dates: Any = netCDF4.num2date(
                *(time[:], time.units, getattr(time, "calendar", "standard")),
                only_use_cftime_datetimes=False,
                only_use_python_datetimes=True,
            )
            columns: dict[str, Any] = {"time": [f"{each.isoformat()}Z" for each in dates]}
            along, picked = time.dimensions[0], dict[str, int]()
            for variable in file.variables.values():
                if along in variable.dimensions and (title := _title(form, file, variable)):
                    for name in set(variable.dimensions) - {along, *picked}:
                        picked[name] = 0 if form.is_for_times else _index(form, file, name)
                    at = tuple(picked.get(name, slice(None)) for name in variable.dimensions)
                    columns[title] = np.ma.filled(variable[at].astype(float), np.nan).astype(str)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, AttributeError) as error:
        raise InputError(f"{form.file} is no netCDF file that can be read: {error}") from None
    if not score(list(columns)):
        raise no_titles(form, wanted, [list(columns)])
    for name in form.where.keys() & picked.keys():  # for `where` to find
        columns[name] = [str(form.where[name][0])] * len(dates)
    cells = [pa.chunked_array([each], pa.string()) for each in columns.values()]
    return Cells(list(columns), cells, np.arange(1, len(dates) + 1), [], ",")


def _title(form: TableFormat, file: Any, variable: Any) -> str | None:
    """Its name or else its standard name, with its height and unit. None if it is of no use."""
    names = (variable.name, getattr(variable, "standard_name", ""))
    is_named = variable.name in form.columns.values()
    known = [each for each in names if likely_role_of(each) in ROLES]
    if not (known or is_named):
        return None
    # The standard name tells a direction's sense.
    name = variable.name if is_named else known[-1] if "direction" in names[1] else known[0]
    heights = file.get_variables_by_attributes(standard_name="height", units="m")
    coordinates = [*variable.dimensions, *getattr(variable, "coordinates", "").split()]
    own = [each for each in heights if each.size == 1 and each.name in coordinates]
    at = f" at {own[0][...].item():g} m" if own and not is_named else ""
    return f"{name}{at} ({getattr(variable, 'units', '')})"


def _index(form: TableFormat, file: Any, name: str) -> int:
    """Along this dimension: the nearest to what `where` has, or else to the site."""
    size = len(file.dimensions[name])
    axis = np.asarray(file[name][:] if name in file.variables else range(size))
    site = dict(zip(("longitude", "latitude"), form.near or (), strict=False))
    role = likely_role_of(name)
    wanted = form.where[name][0] if form.where.get(name) else site.get(str(role))
    if wanted is None:
        if size == 1:
            return 0
        raise InputError(
            f"{form.file} has {size} values of {name}, from {axis[0]} to {axis[-1]}. Choose one, "
            f"with where = {{ {name} = ... }}."
        )
    if axis.dtype.kind not in "fiu":
        return axis.tolist().index(wanted)
    offsets = axis - float(wanted)
    offsets = abs((offsets + 180) % 360 - 180 if role == "longitude" else offsets)
    # A degree is about the cell of the coarsest reanalyses.
    reach = np.abs(np.diff(axis)).max(initial=1) if role in ("longitude", "latitude") else 1e-3
    if offsets.min() > reach:
        raise InputError(f"{form.file} has {name} from {axis[0]} to {axis[-1]}, but not {wanted}")
    if size > 1:
        notice(f"{form.file} is read at the {name} {axis[offsets.argmin()]}")
    return int(offsets.argmin())
