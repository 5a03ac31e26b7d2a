"""Recover a moving source of a convection-diffusion equation from point readings."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

# Names load on first use: importing Firedrake takes seconds and makes PETSc read sys.argv.
_MODULES = {
    "Box": "problem.tiled_box",
    "ColumnSchwarzPC": "solvers.columns.preconditioner",
    "ConvergenceError": "runtime.errors",
    "Forecast": "results.saved",
    "InputError": "runtime.errors",
    "Interrupted": "runtime.errors",
    "Leaks": "results.saved",
    "OpenSite": "case.open_site",
    "Posterior": "inversion.posterior",
    "Problem": "problem.statement",
    "Readings": "problem.readings",
    "Regularisation": "problem.regularisation",
    "RepresenterPC": "solvers.representers.preconditioner",
    "Result": "results.saved",
    "SchwarzPC": "solvers.schwarz.preconditioner",
    "SensorPlan": "results.saved",
    "Series": "problem.series",
    "Solver": "inversion.solver",
    "Steady": "problem.time_grid",
    "StoredResult": "results.saved",
    "TimeGrid": "problem.time_grid",
    "Transport": "problem.transport",
    "box_mesh": "problem.meshes",
    "forecast": "forecasting.marching",
    "load": "results.saved",
    "locate": "sites.on_mesh",
    "locate_site": "sites.outdoors",
    "march": "discrete.forward",
    "plan_sensors": "sites.planning.plan",
    "read_gmsh": "case.gmsh",
    "simulate": "discrete.forward",
    "solve": "inversion.solver",
    "space_time_forms": "discrete.space_time_forms",
    "update_site": "sites.monitoring.updating",
}
__all__ = list(_MODULES)
# Firedrake must be the one to start PETSc, or the command line's options are lost.
_START_PETSC = ("solvers.", "discrete.", "inversion.", "sites.on_mesh", "case.gmsh", "forecasting.")


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'spacetime' has no attribute '{name}'")
    if _MODULES[name].startswith(_START_PETSC):
        import_module("firedrake")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
