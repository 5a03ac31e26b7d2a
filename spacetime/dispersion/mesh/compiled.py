"""The C kernels of this room."""

from importlib.resources import files

import numpy as np
from mpi4py import MPI

from ...solvers.tensor.compiler import Library, simd_header


def _library(names: tuple[str, ...], dtype: type[np.floating], comm: MPI.Comm) -> Library:
    sources = [(files(__package__) / "kernels" / name).read_text() for name in names]
    return Library("\n".join([simd_header(dtype), *sources]), dtype, comm)


def marching_kernels(dtype: type[np.floating], comm: MPI.Comm) -> Library:
    return _library(("march.c",), dtype, comm)


def interpolation_kernels(comm: MPI.Comm) -> Library:
    return _library(("points.c",), np.float32, comm)
