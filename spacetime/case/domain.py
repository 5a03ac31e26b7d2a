"""A case's [domain]: a box, a Gmsh mesh or a MODFLOW model."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import factorial, prod

import numpy as np

from ..flow.aquifer import Aquifer
from ..flow.modflow import read_modflow
from ..problem.boxes import box_faces, check_box
from ..runtime.checks import check_whole_number, point_text
from ..tables.units import factor, plain_unit
from .gmsh import GmshMesh, inspect
from .sections import Section

BOX_KEYS, MESH_KEYS = ["box", "vertices", "grading"], ["mesh", "refine"]
KEYS = [*BOX_KEYS, *MESH_KEYS, "modflow", "unit"]
MOST_REFINEMENTS = 10


@dataclass(frozen=True, eq=False)
class BoxDomain:
    lower: np.ndarray
    upper: np.ndarray
    counts: list[int]
    grading: Sequence[float] | None
    empty = frozenset[str]()

    @property
    def vertices(self) -> int:
        return prod(self.counts)

    @property
    def names(self) -> dict[str, int]:
        return box_faces(len(self.counts))

    def __str__(self) -> str:
        ratios = self.grading or [1]
        return (
            f"a box from {point_text(self.lower)} to {point_text(self.upper)}, with "
            f"{' x '.join(map(str, self.counts))} vertices"
            + (f" and the grading {point_text(ratios)}" if set(ratios) != {1} else "")
        )


class RefinedFile:
    def __init__(self, file: GmshMesh, refine: int) -> None:
        self.file, self.refine = file, refine
        self.lower, self.upper, self.names = (
            file.points.min(axis=0),
            file.points.max(axis=0),
            file.names,
        )
        self.empty = {name for name, marker in file.names.items() if marker not in file.surfaces}
        # Refining leaves about one new vertex for every six new tetrahedra, or two triangles.
        axes = len(self.lower)
        new_cells = len(file.cells) * (2 ** (axes * refine) - 1)
        self.vertices = len(file.points) + new_cells // factorial(axes)

    def __str__(self) -> str:
        refined = f", refined {self.refine} time(s)" if self.refine else ""
        return (
            f"{self.file.path}{refined}, from {point_text(self.lower)} to {point_text(self.upper)}"
        )


class ModflowDomain(RefinedFile):
    def __init__(self, aquifer: Aquifer, refine: int) -> None:
        mesh = GmshMesh(aquifer.model.folder, {}, aquifer.points, aquifer.cells, {}, {})
        super().__init__(mesh, refine)
        self.aquifer = aquifer

    def __str__(self) -> str:
        is_wet = self.aquifer.model.is_wet
        return f"{is_wet.sum():,} wet cells in {len(is_wet)} layer(s) of {super().__str__()}"


Domain = BoxDomain | RefinedFile


def read_domain(case: Section) -> Domain:
    domain = case.section("domain", KEYS)
    has_file = "mesh" in domain or "modflow" in domain
    others = BOX_KEYS + (["mesh"] if "modflow" in domain else []) if has_file else MESH_KEYS
    if stray := [key for key in others if key in domain]:
        raise domain.error(
            f"'{stray[0]}' is out of place: give box and vertices, or else a mesh, or else modflow"
        )
    if has_file:
        refine = domain.get("refine", 0)
        with domain.naming_errors():
            check_whole_number("refine", refine, least=0)
        if refine > MOST_REFINEMENTS:
            raise domain.error(f"refine = {refine} needs more memory than any machine has")
        if "modflow" in domain:
            return ModflowDomain(Aquifer(read_modflow(domain.path("modflow"))), refine)
        return RefinedFile(inspect(domain.path("mesh")), refine)
    corners, vertices, grading = domain["box"], domain["vertices"], domain.get("grading", None)
    if not isinstance(corners, list) or len(corners) != 2:
        raise domain.error("box must be two corners, as in [[0, 0, 0], [1, 1, 1]], or [[0], [1]]")
    with domain.naming_errors():
        check_box(corners[0], corners[1], vertices, grading)
    return BoxDomain(np.array(corners[0], float), np.array(corners[1], float), vertices, grading)


def length_unit(case: Section, stated: Domain) -> str | None:
    domain = case.section("domain", KEYS)
    own = stated.aquifer.model.length_unit if isinstance(stated, ModflowDomain) else None
    if (unit := domain.get("unit", own)) is None:
        return None
    if not isinstance(unit, str) or factor(unit, "m") is None:
        raise domain.error(f'unit must be a length, such as "m" or "ft", not {unit!r}')
    if own is not None and not np.isclose(factor(unit, own) or 0, 1):
        raise domain.error(f"unit is {unit}, but the MODFLOW model is in {own}")
    return plain_unit(unit)
