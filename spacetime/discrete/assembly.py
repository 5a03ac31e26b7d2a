"""Spatial matrices, each assembled once for as long as its mesh and coefficients stay the same."""

import hashlib
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from tsfc.ufl_utils import extract_firedrake_constants

from ..runtime.errors import InputError

# By mesh, then by the form's signature: the values that went in, and the matrix.
_assembled: WeakKeyDictionary[fd.MeshGeometry, dict[str, tuple[bytes, PETSc.Mat]]]
_assembled = WeakKeyDictionary()


def spatial_matrix(form: ufl.Form) -> PETSc.Mat:
    """The form's matrix, which is shared and must not be changed."""
    mesh = form.ufl_domain()
    of_mesh, values = _assembled.setdefault(mesh, {}), _fingerprint(form)
    earlier_values, matrix = of_mesh.get(form.signature(), (None, None))
    if not all(mesh.comm.allgather(values == earlier_values)):
        # Forms on the boundary get the same pattern as all others.
        assembled = fd.assemble(form, mat_type="aij", allocation_integral_types=("cell",))
        # The copy leaves behind Firedrake's references to the mesh, which would keep it alive.
        matrix = assembled.petscmat.copy()
        if not np.isfinite(matrix.norm()):
            raise InputError(
                "the diffusivity, the velocity or the decay is not finite all over the mesh"
            )
        of_mesh[form.signature()] = values, matrix
    return matrix


def forget(mesh: fd.MeshGeometry) -> None:
    _assembled.pop(mesh, None)


def _fingerprint(form: ufl.Form) -> bytes:
    digest = hashlib.sha1(usedforsecurity=False)
    constants = extract_firedrake_constants(form)
    for each in (form.ufl_domain().coordinates, *form.coefficients(), *constants):
        for part in each.dat:
            digest.update(part.data_ro.tobytes())
    return digest.digest()
