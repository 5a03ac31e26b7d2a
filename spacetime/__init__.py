"""Recover a moving source of a convection-diffusion equation from point readings."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use: importing Firedrake takes seconds and makes PETSc read sys.argv.
_MODULES = {
    "ColumnSchwarzPC": "solvers.column_schwarz",
    "ConvergenceError": "errors",
    "InputError": "errors",
    "Interrupted": "errors",
    "Problem": "problem",
    "Readings": "readings",
    "Regularisation": "problem",
    "Result": "result",
    "SchwarzPC": "solvers.schwarz",
    "Series": "series",
    "Solver": "inversion",
    "StoredResult": "stored_result",
    "TimeGrid": "time_grid",
    "Transport": "transport",
    "box_mesh": "meshes",
    "load": "stored_result",
    "march": "forward",
    "read_gmsh": "reading.gmsh",
    "simulate": "forward",
    "solve": "inversion",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'spacetime' has no attribute '{name}'")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
