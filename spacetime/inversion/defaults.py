"""The PETSc options of the outer solve that a user leaves unsaid."""

from collections.abc import Mapping

DEFAULT_PC = "spacetime.ColumnSchwarzPC"
# The paper's.
TOLERANCES = {"ksp_rtol": 1e-6, "ksp_atol": 1e-300, "ksp_max_it": 1000}
ONE_LEVEL_SOLVE = {"ksp_type": "gmres", "ksp_gmres_restart": 50}
# The Krylov methods that PETSc lets precondition on either side.
RIGHT_PRECONDITIONED = {"gmres", "lgmres", "dgmres", "pgmres", "bcgs", "bcgsl", "tfqmr", "cgs"}

# PETSc's FGMRES(30) fills 48 vectors by its sixth iteration. The default preconditioner seldom
# gains from them, so it starts with the 3 of GCR(1), and gets FGMRES only if progress is slow.
LEAN_SOLVE = {"ksp_type": "gcr", "ksp_gcr_restart": 1}

INNER_SOLVE = {"inner_ksp_type": "fgmres", "inner_ksp_rtol": 1e-3, "inner_ksp_max_it": 100}


def pc_name(chosen: Mapping[str, object]) -> str:
    kind = chosen.get("pc_type", "python")
    return str(chosen.get("pc_python_type", DEFAULT_PC) if kind == "python" else kind)


def default_options(
    chosen: Mapping[str, object], is_nested: bool, is_slow: bool
) -> dict[str, object]:
    """The options that go with those the user chose."""
    defaults: dict[str, object] = {"ksp_type": "fgmres", "pc_type": "python", **TOLERANCES}
    if chosen.get("pc_type", "python") == "python":
        defaults["pc_python_type"] = DEFAULT_PC
    names_method = any(key.startswith(("ksp_type", "ksp_gmres")) for key in chosen)
    if is_nested:
        defaults |= INNER_SOLVE
    elif pc_name(chosen).endswith(".SchwarzPC") and str(chosen.get("schwarz_levels", 1)) == "1":
        defaults |= ONE_LEVEL_SOLVE
    elif pc_name(chosen) == DEFAULT_PC and not names_method and not is_slow:
        defaults |= LEAN_SOLVE
    if chosen.get("ksp_type", defaults["ksp_type"]) in RIGHT_PRECONDITIONED:
        defaults["ksp_pc_side"] = "right"
    return defaults
