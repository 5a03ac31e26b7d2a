"""The PETSc options of the outer solve that a user leaves unsaid."""

from collections.abc import Mapping

from petsc4py import PETSc

from ..solvers.columns import iteration

COLUMNS_PC, REPRESENTER_PC, DIRECT_PC = "spacetime.ColumnSchwarzPC", "spacetime.RepresenterPC", "lu"
NEARLY_EXACT = (REPRESENTER_PC, DIRECT_PC)
# With any option that begins so, the preconditioner is the user's choice.
CHOOSES_PC = ("pc_", "columns_", "representers_", "inner_")
# MUMPS pivots, and works on any number of ranks. Weak weights make it need room for that, in
# percent of its own estimate.
DIRECT_SOLVE = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
# The paper's.
TOLERANCES = {"ksp_rtol": 1e-6, "ksp_atol": 1e-300, "ksp_max_it": 1000}
ONE_LEVEL_SOLVE = {"ksp_type": "gmres", "ksp_gmres_restart": 50}
# The Krylov methods that PETSc lets precondition on either side.
RIGHT_PRECONDITIONED = {"gmres", "lgmres", "dgmres", "pgmres", "bcgs", "bcgsl", "tfqmr", "cgs"}

# PETSc's FGMRES(30) fills 48 vectors by its sixth iteration. ColumnSchwarzPC seldom
# gains from them, so it starts with GCR(1), and gets FGMRES only if progress is slow.
LEAN_SOLVE = {"ksp_type": "gcr", "ksp_gcr_restart": 1}

# The loosest tolerance and the most iterations of each solve that a weak H1-L2 penalty takes.
INNER_LIMITS = {"inner_ksp_rtol": 1e-3, "inner_ksp_max_it": 200}
MOST_INNER_IN_ALL = 5000
# On Example 2 it takes under a tenth more iterations than 30, with a third of the vectors.
INNER_RESTART = 10


def pc_name(chosen: Mapping[str, object]) -> str:
    kind = chosen.get("pc_type", "python")
    is_meant = any(key.startswith("representers_") for key in chosen)
    own = REPRESENTER_PC if is_meant else COLUMNS_PC
    return str(chosen.get("pc_python_type", own) if kind == "python" else kind)


def chooses_pc(chosen: Mapping[str, object]) -> bool:
    return any(key.startswith(CHOOSES_PC) for key in chosen)


def pc_options(name: str) -> dict[str, object]:
    return {"pc_type": name} if name == DIRECT_PC else {"pc_python_type": name}


def default_options(
    chosen: Mapping[str, object], is_slow: bool, is_tensor: bool
) -> dict[str, object]:
    """The options that go with those the user chose.

    `is_tensor` tells that the matrix is the plain tensor operator, and the preconditioner's too.
    """
    defaults: dict[str, object] = {"ksp_type": "fgmres", "pc_type": "python", **TOLERANCES}
    if chosen.get("pc_type", "python") == "python":
        defaults["pc_python_type"] = pc_name(chosen)
    elif (
        pc_name(chosen) == DIRECT_PC and chosen.get("pc_factor_mat_solver_type", "mumps") == "mumps"
    ):
        defaults |= DIRECT_SOLVE
    names_method = any(key.startswith(("ksp_type", "ksp_gmres")) for key in chosen)
    if pc_name(chosen).endswith(".SchwarzPC") and str(chosen.get("schwarz_levels", 1)) == "1":
        defaults |= ONE_LEVEL_SOLVE
    elif pc_name(chosen) == COLUMNS_PC and not names_method and not is_slow:
        is_single = chosen.get("columns_precision", "single") == "single"
        names_gcr = any(key.startswith("ksp_gcr") for key in chosen)
        defaults |= iteration.OPTIONS if is_tensor and is_single and not names_gcr else LEAN_SOLVE
    if chosen.get("ksp_type", defaults["ksp_type"]) in RIGHT_PRECONDITIONED:
        defaults["ksp_pc_side"] = "right"
    return defaults


def inner_options(chosen: Mapping[str, object], prefix: str) -> dict[str, object]:
    """The options of the solves that a weak H1-L2 penalty takes, whose names may begin inner_."""
    inner = {key: value for key, value in chosen.items() if key.startswith("inner_ksp_")}
    for key in inner:
        PETSc.Options(prefix).hasName(key)  # so that it counts as used
    renamed = {key.removeprefix("inner_"): inner[key] for key in inner if key not in INNER_LIMITS}
    options = {"ksp_type": "fgmres", "ksp_max_it": MOST_INNER_IN_ALL, **chosen, **renamed}
    if pc_name(chosen) == COLUMNS_PC and options["ksp_type"] == "fgmres":
        options.setdefault("ksp_gmres_restart", INNER_RESTART)
    return options
