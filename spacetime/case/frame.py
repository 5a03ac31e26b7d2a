"""A case's one frame, and how positions in lengths, in degrees or on a map's grid get into it."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..problem.geography import project
from ..runtime.checks import some_of
from ..runtime.errors import InputError, notice
from ..tables.column_units import (
    ask_unit,
    check_units_noted,
    given_unit,
    heading_of,
    shared_unit,
    unit_of,
    unknown_unit,
)
from ..tables.degrees import read_degrees
from ..tables.map_grids import (
    CRS_NAME,
    is_covered,
    metres_in_unit,
    stated_crs,
    system_of,
    to_degrees,
)
from ..tables.numbers import read_numbers
from ..tables.roles import best_layout
from ..tables.summaries import assume
from ..tables.table import Table
from ..tables.table_format import TableFormat
from ..tables.units import factor, plain_unit

IN_DEGREES = ("longitude", "latitude", "z")
WIDEST_SITE = 50e3  # metres
FAR_ON_A_GRID = 1e5  # metres from the origin
# Metres: where the lowest of a table's heights draws a notice, and where a refusal.
HIGH, TOO_HIGH = 30.0, 100.0
ABOVE_SEA = re.compile(r"(?i)(?<![a-z])(m?asl|a?msl|navd\w*|aod|m?o?slm|nhn)(?![a-z])|sea[ _]level")
ABOVE_GROUND = re.compile(r"(?i)(?<![a-z])m?agl(?![a-z])|above[ _]ground")
ANGULAR = re.compile(r"(?i)(^|[\W_])(lat|lon|long|lng|latitude|longitude|deg|degrees?)($|[\W_])|°")
UPWARD = {"z", "z2", "w", "height"}


@dataclass(frozen=True)
class Frame:
    """The case states a part of it, and the sensors' table the rest."""

    axes: str = "xyz"  # those that the mesh has
    length: str | None = None  # the mesh's unit
    converts_lengths: bool = False  # whether the case states that itself
    is_outdoors: bool = False
    is_on_ground: bool = False  # whether z = 0 is the ground
    has_sensors: bool = False
    centre: tuple[float, float] | None = None  # the first sensor's degrees, which are x = y = 0
    location: tuple[float, float] | None = None  # the longitude and latitude under [outdoors]
    crs: str | None = None  # the sensors' grid
    is_on_unnamed_grid: bool = False
    # Outdoors, the sensors' units also hold for each later table that states none.
    plan_unit: str = "m"
    height_unit: str = "m"

    @property
    def anchor(self) -> tuple[float, float] | None:
        """The longitude and latitude of x = y = 0, about which every file is projected."""
        return self.centre or self.location


def axes_of(form: TableFormat, roles: Collection[str], frame: Frame) -> Sequence[str]:
    """Of a table that has both, those that `columns` names, or else those of the sensors."""
    layouts = [tuple(frame.axes), IN_DEGREES] if frame.is_outdoors else [tuple(frame.axes)]
    return best_layout(form, roles, layouts[::-1] if frame.centre and not form.crs else layouts)


def coordinates(
    table: Table, axes: Sequence[str], frame: Frame, may_have_gaps: bool = False
) -> tuple[np.ndarray, Frame]:
    """The points, and the frame as it is if these are the sensors."""
    places, is_angular = list(map(table.place, axes)), axes[0].startswith("longitude")
    crs = stated_crs(table, places[:2]) or (None if is_angular else frame.crs)
    if crs and not frame.is_outdoors:
        if table.form.crs or system_of(crs).is_geographic:
            raise InputError(f"{table.form.file} is in {crs}; that needs [outdoors]")
        notice(f"{table.form.file} is in {crs}, so the mesh is taken to be, with +y as north")
        crs = None
    if is_angular:
        crs = crs if crs and system_of(crs).is_geographic else "EPSG:4326"
        flat = np.array([read_degrees(table, axis, may_have_gaps) for axis in axes[:2]])
    else:
        flat = read_numbers(table, places[:2], may_have_gaps, are_places=True)
    if len(axes) < 3:
        tell_of_unused(table, {"y", "z"} - set(frame.axes), frame)
        factors, frame = length_factors(table, frame, axes)
        return (flat * factors).T, frame
    is_on_grid = crs is not None and not system_of(crs).is_geographic
    lengths = axes if is_on_grid or crs is None else axes[2:]
    check_heights(table, places[2], axes[2], frame)
    factors, frame = length_factors(table, frame, lengths, crs)
    heights = read_numbers(table, places[2:], may_have_gaps, are_places=True) * factors[-1]
    if not may_have_gaps:  # a beam may end high up
        check_heights(table, places[2], axes[2], frame, heights)
    if crs is None:
        flat = flat * factors[:2]
        if frame.is_outdoors and not may_have_gaps:
            frame = _in_lengths(table, axes, flat, frame)
    else:
        flat = flat * grid_factors(table, axes[:2], crs, factors[:2]) if is_on_grid else flat
        is_known = ~np.isnan(flat).any(axis=0)
        degrees = to_degrees(crs, *flat)
        if is_on_grid and (is_outside := is_known & ~is_covered(crs, *degrees)).any():
            cause = f"this is not where {crs} is used; x must be the easting, and y the northing"
            raise table.row_error(is_outside.argmax(), cause)
        if not frame.has_sensors:
            east, north = degrees[:, is_known.argmax()].tolist()
            frame = replace(frame, centre=(east, north), crs=crs if is_on_grid else None)
        flat[:, is_known] = from_map(table, crs, flat[:, is_known], frame)
        _check_extent(table, flat)
    return np.vstack([flat, heights]).T, replace(frame, has_sensors=True)


def from_map(table: Table, crs: str, flat: np.ndarray, frame: Frame) -> np.ndarray:
    """To metres east and north, as rows."""
    if frame.anchor is None:
        system = "degrees" if system_of(crs).is_geographic else crs
        raise InputError(
            f"{table.form.file} is in {system}, and the sensors are not. Give them in degrees or "
            "with their `crs`, or set the `latitude` and `longitude` of x = y = 0 under [outdoors]."
        )
    return project(frame.anchor, *to_degrees(crs, *flat))


def length_factors(
    table: Table, frame: Frame, axes: Sequence[str], crs: str | None = None
) -> tuple[np.ndarray, Frame]:
    """For these axes, as a column; and the frame with the units that it lacked."""
    units, file = _length_units(table, axes), table.form.file
    is_on_grid = crs is not None and not system_of(crs).is_geographic
    for k, (axis, unit) in enumerate(zip(axes, units, strict=True)):
        place = table.place(axis)
        if ANGULAR.search(unit if axis in table.form.units else f"{table.titles[place]} {unit}"):
            raise InputError(
                f"{file}: '{table.titles[place]}' is in degrees, which are no lengths. Project the "
                "positions into the mesh's coordinates, or use [outdoors], which takes degrees."
            )
        if plain_unit(unit) and factor(unit, "m") is None:
            raise unknown_unit(table, place, axis, "length", unit)
        if plain_unit(unit) or given_unit(table, place, axis) is not None:
            continue
        taken = frame.length or "m"
        if frame.is_outdoors:
            taken = units[k] = frame.height_unit if axis in UPWARD else frame.plan_unit
        check_units_noted(table, place, axis, taken)
        if is_on_grid and axis in UPWARD and taken == "m" and metres_in_unit(str(crs)) != 1:
            raise ask_unit(table, place, axis, "states no unit, on a map that is in feet")
        if frame.converts_lengths and not is_on_grid:  # which has its own unit
            check_unit_of_fellows(table, axis, axes, taken)
            if taken != frame.length:
                assume(
                    f"{file.name} states no unit, and is taken to be in {taken}, as the sensors are"
                )
    units = list(map(plain_unit, units))
    stated = sorted(set(units) - {""})
    if stated and frame.length is None:
        frame = replace(frame, length=stated[0])
        if factor(stated[0], "m") != 1:
            notice(
                f"{file} is in {stated[0]}, so the mesh is taken to be; if not, set `unit` "
                "under [domain]"
            )
    if frame.is_outdoors and not frame.has_sensors:
        plan, height = (units[0] or "m") if len(axes) > 1 else "m", units[-1] or "m"
        frame = replace(frame, plan_unit=plan, height_unit=height)
    factors = np.array([[factor(unit, frame.length or "") if unit else 1] for unit in units], float)
    if not frame.converts_lengths and not np.allclose(factors, 1):
        taken = str(frame.length)
        raise InputError(
            f"{file}: lengths must have one unit, not {some_of(sorted({*stated, taken}))}. "
            "Set the mesh's `unit` under [domain], and they are converted."
        )
    return factors, frame


def check_unit_of_fellows(table: Table, role: str, fellows: Sequence[str], taken: str) -> None:
    """For a component with no unit, beside others that have one. An upward one often differs."""
    place = table.place(role)
    for fellow in (each for each in fellows if each in table.roles):
        unit = unit_of(table, table.place(fellow), fellow)
        if not np.isclose(factor(unit, taken) or 1, 1, rtol=1e-9):
            fact = f"states no unit, beside a column in {unit}"
            if UPWARD.isdisjoint([role, fellow]):
                raise ask_unit(table, place, role, fact)
            assume(
                f"{table.form.file.name}: '{table.titles[place]}' {fact}, and is taken to be "
                f"in {taken}"
            )


def _length_units(table: Table, axes: Sequence[str]) -> list[str]:
    shared = shared_unit(table, lambda text: factor(text, "m"))
    units = [unit_of(table, table.place(axis), axis, shared=shared) for axis in axes]
    return [CRS_NAME.sub("", unit).strip(" ,;&") for unit in units]


def tell_of_unused(table: Table, roles: Collection[str], frame: Frame) -> None:
    """Of columns that lie along an axis that the mesh lacks."""
    for place in sorted(place for role in roles for place in table.roles.get(role, ())):
        assume(
            f"the domain has only {' and '.join(frame.axes)}, so '{table.titles[place]}' in "
            f"{table.form.file.name} is not used"
        )


def grid_factors(table: Table, axes: Sequence[str], crs: str, to_metres: np.ndarray) -> np.ndarray:
    """To the grid's own unit, in which a column that states none is."""
    is_stated = np.array([[bool(plain_unit(unit))] for unit in _length_units(table, axes)])
    factors = np.where(is_stated, to_metres / metres_in_unit(crs), 1)
    return np.where(abs(factors - 1) < 1e-5, 1, factors)  # "ft" also stands for the survey foot


def check_heights(
    table: Table, place: int, role: str, frame: Frame, heights: np.ndarray | None = None
) -> None:
    """Heights above sea level would put the site in the sky. With none, it goes by the title."""
    heading = heading_of(table, place, role)
    if not frame.is_on_ground or ABOVE_GROUND.search(heading):
        return
    cure = (
        "Heights count from the ground, so subtract its elevation. If they do, set units = "
        f'{{ {role} = "{plain_unit(unit_of(table, place, role)) or frame.height_unit} agl" }}.'
    )
    if ABOVE_SEA.search(heading):
        raise InputError(f"{table.form.file}: '{table.titles[place]}' is above sea level. {cure}")
    if heights is None:
        return
    if (lowest := heights.min()) > TOO_HIGH:
        raise table.error(
            [place], heights == lowest, f"is the lowest, and seems to be above sea level. {cure}"
        )
    if lowest > HIGH:
        assume(f"{table.form.file.name} has no height below {lowest:.3g} m. {cure[:-1]}")


def _in_lengths(table: Table, axes: Sequence[str], flat: np.ndarray, frame: Frame) -> Frame:
    """Checks that they can be lengths on an open site."""
    file = table.form.file
    if frame.centre is not None:
        raise InputError(f"{file} needs latitude and longitude, as the sensors have, or its `crs`")
    is_fine = not np.allclose(flat, flat.round(3), rtol=0, atol=1e-9)
    is_stated = given_unit(table, table.place(axes[0]), axes[0]) is not None
    if is_fine and not is_stated and 0 < np.ptp(flat, axis=1).max() < 0.5 and abs(flat).max() < 360:
        x, y = (table.titles[table.place(axis)] for axis in axes[:2])
        raise table.row_error(
            0,
            f"'{x}' and '{y}' seem to be degrees: as metres, all rows are within "
            f'{np.ptp(flat, axis=1).max():.1g} m. Set columns = {{ longitude = "{x}", latitude '
            f'= "{y}" }}, or units = {{ x = "m" }} if they are metres.',
        )
    _check_extent(table, flat - flat[:, :1])
    if frame.has_sensors:
        return frame
    if "latitude" in table.roles and "x" not in table.form.columns:
        notice(f"{file} has degrees too, which are left out; name them in `columns` to use them")
    if is_far := bool(abs(flat).max() > FAR_ON_A_GRID):
        assume(
            f"{file.name} seems to be on a map's grid, whose north is taken for true north. With "
            "its EPSG code as `crs`, the wind's direction is placed exactly"
        )
    return replace(frame, is_on_unnamed_grid=is_far)


def _check_extent(table: Table, offsets: np.ndarray) -> None:
    if (is_far := np.hypot(*offsets) > WIDEST_SITE).any():
        raise table.row_error(
            is_far.argmax(),
            f"this is over {WIDEST_SITE / 1e3:g} km from the first sensor, which is the limit. "
            "Mend the position, or give each site a case of its own.",
        )
