"""Spatial matrices, each assembled once for as long as its mesh and coefficients stay the same."""

import hashlib
import weakref

import numpy as np
import scipy.sparse as sp
import ufl
from tsfc.ufl_utils import extract_firedrake_constants

from ..problem.meshes import Mesh
from ..problem.tiled_box import Box
from ..runtime.errors import InputError
from .box_space import BoxSpace
from .mesh_space import MeshSpace
from .space import Space

# By mesh, then by the form's signature and side: the values that went in, and the matrix.
# A mesh goes by its id, because those on different communicators can compare equal.
_assembled: dict[int, dict[tuple[str, bool], tuple[bytes, sp.csr_array]]] = {}


def space_on(mesh: Mesh) -> Space:
    return BoxSpace(mesh) if isinstance(mesh, Box) else MeshSpace(mesh)


def spatial_matrix(space: Space, form: ufl.Form, transposed: bool = False) -> sp.csr_array:
    """The owned rows of the form's matrix, which are shared and must not be changed."""
    if id(space.mesh) not in _assembled:
        weakref.finalize(space.mesh, _assembled.pop, id(space.mesh), None)
    of_mesh, key = _assembled.setdefault(id(space.mesh), {}), (form.signature(), transposed)
    values = _fingerprint(space, form)
    if all(space.comm.allgather(key in of_mesh and of_mesh[key][0] == values)):
        return of_mesh[key][1]
    matrix = space.assemble_matrix(form, transposed)
    if not all(space.comm.allgather(np.isfinite(matrix.data.sum()))):
        raise InputError(
            "the diffusivity, the velocity, the decay or a term is not finite all over the mesh"
        )
    for _, other in list(of_mesh.values())[:1]:
        if np.array_equal(matrix.indices, other.indices):
            matrix.indices = other.indices
    of_mesh[key] = values, matrix
    return matrix


def forget(mesh: Mesh) -> None:
    _assembled.get(id(mesh), {}).clear()


def _fingerprint(space: Space, form: ufl.Form) -> bytes:
    digest = hashlib.sha1(usedforsecurity=False)
    constants = [constant.values() for constant in extract_firedrake_constants(form)]
    for values in (*space.inputs(form), *constants):
        digest.update(values.tobytes())
    return digest.digest()
