"""A case's `buildings`: one file or several, of boxes or of outlines."""

from dataclasses import replace

from ..problem.buildings import Building, Buildings
from ..tables.buildings import read_boxes
from ..tables.features import is_geojson
from ..tables.outlines import read_outlines
from ..tables.quantities import CaseUnits
from ..tables.table_format import TableFormat
from .sections import Section
from .table_settings import table_formats


def read_buildings(
    section: Section, units: CaseUnits, location: tuple[float, float] | None
) -> Buildings:
    found: list[Building] = []
    for form in table_formats(section, "buildings"):
        if not is_geojson(form.file):
            found += read_boxes(form, units)
        elif replace(form, encoding=None) != TableFormat(form.file):
            raise section.error(f"{form.file} is GeoJSON, which takes no setting but `encoding`")
        else:
            found += read_outlines(form.file, form.encoding, units, location)
    return Buildings(found)
