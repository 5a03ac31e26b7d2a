"""A case's [domain]: a box or a Gmsh mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..problem.boxes import BOX_FACES, UNGRADED, check_box
from ..runtime.checks import check_whole_number, point_text
from .sections import Section

if TYPE_CHECKING:
    from .gmsh import GmshFile

BOX_KEYS, MESH_KEYS = ["box", "vertices", "grading"], ["mesh", "refine"]
MOST_REFINEMENTS = 10


@dataclass(frozen=True, eq=False)
class Box:
    lower: np.ndarray
    upper: np.ndarray
    counts: list[int]
    grading: Sequence[float]
    names = BOX_FACES

    @property
    def vertices(self) -> int:
        return self.counts[0] * self.counts[1] * self.counts[2]

    def __str__(self) -> str:
        return f"a box from {point_text(self.lower)} to {point_text(self.upper)}"


class RefinedFile:
    def __init__(self, file: "GmshFile", refine: int) -> None:
        self.file, self.refine = file, refine
        self.lower, self.upper, self.names = file.lower, file.upper, file.names
        # Refining leaves about one new vertex for every six new cells.
        self.vertices = file.vertices + file.cells * (8**refine - 1) // 6

    def __str__(self) -> str:
        refined = f", refined {self.refine} time(s)" if self.refine else ""
        return (
            f"{self.file.path}{refined}, from {point_text(self.lower)} to {point_text(self.upper)}"
        )


Domain = Box | RefinedFile


def read_domain(case: Section) -> Domain:
    domain = case.section("domain", BOX_KEYS + MESH_KEYS)
    if stray := [key for key in (BOX_KEYS if "mesh" in domain else MESH_KEYS) if key in domain]:
        raise domain.error(f"'{stray[0]}' is out of place: give box and vertices, or else a mesh")
    if "mesh" in domain:
        refine = domain.get("refine", 0)
        with domain.naming_errors():
            check_whole_number("refine", refine, least=0)
        if refine > MOST_REFINEMENTS:
            raise domain.error(f"refine = {refine} needs more memory than any machine has")
        from .gmsh import inspect  # here, because it starts PETSc

        return RefinedFile(inspect(domain.path("mesh")), refine)
    corners, vertices, grading = domain["box"], domain["vertices"], domain.get("grading", UNGRADED)
    if not isinstance(corners, list) or len(corners) != 2:
        raise domain.error("box must be two corners, as in [[0, 0, 0], [1, 1, 1]]")
    with domain.naming_errors():
        check_box(corners[0], corners[1], vertices, grading)
    return Box(np.array(corners[0], float), np.array(corners[1], float), vertices, grading)
