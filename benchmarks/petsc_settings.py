"""PETSc's options for each preconditioner that an expert would try, and the kinds of matrix to try it on."""


def _boomeramg(prefix: str = "", is_aggressive: bool = False) -> dict[str, object]:
    """hypre's defaults are for 2-D. These are its usual settings for 3-D, with a symmetric smoother."""
    tuning = {
        "coarsen_type": "HMIS",
        "interp_type": "ext+i",
        "P_max": 4,
        "agg_nl": int(is_aggressive),
        "no_CF": 1,
    }
    tuning |= {"relax_type_down": "l1-Gauss-Seidel", "relax_type_up": "backward-l1-Gauss-Seidel"}
    return {f"{prefix}pc_type": "hypre"} | {
        f"{prefix}pc_hypre_boomeramg_{key}": v for key, v in tuning.items()
    }


def _direct(kind: str, package: str) -> dict[str, object]:
    return {"pc_type": kind, "pc_factor_mat_solver_type": package, "mat_mumps_icntl_14": 100}


def _split(schur: str) -> dict[str, object]:
    options = {
        "detect_saddle_point": 1,
        "type": "schur",
        "schur_fact_type": "upper",
        "schur_precondition": schur,
    }
    inner = {f"fieldsplit_{block}_ksp_type": "preonly" for block in ("0", "1", "1_lsc")}
    return (
        {"pc_type": "fieldsplit"} | inner | {f"pc_fieldsplit_{key}": value for key, value in options.items()}
    )


_CG, _GMRES = {"ksp_type": "cg"}, {"ksp_type": "gmres", "ksp_gmres_restart": 60}
_VELOCITY, _PRESSURE = "fieldsplit_0_", "fieldsplit_1_"
SETTINGS = {
    "cg, BoomerAMG": _CG | _boomeramg(),
    "cg, aggressive BoomerAMG": _CG | _boomeramg(is_aggressive=True),
    "cg, GAMG": _CG | {"pc_type": "gamg"},
    "cg, ICC": _CG | {"pc_type": "icc"},
    "cg, Jacobi": _CG | {"pc_type": "jacobi"},
    "CHOLMOD": _CG | _direct("cholesky", "cholmod"),
    "MUMPS, LDL": _GMRES | _direct("cholesky", "mumps"),
    "MUMPS": _GMRES | _direct("lu", "mumps"),
    "gmres, BoomerAMG": _GMRES | _boomeramg(),
    "bcgs, ILU": {"ksp_type": "bcgs", "pc_type": "ilu"},
    "Schur, for Stokes": _GMRES | _split("selfp") | _boomeramg(_VELOCITY) | {f"{_PRESSURE}pc_type": "jacobi"},
    "Schur, for Darcy": _GMRES | _split("selfp") | _boomeramg(_PRESSURE) | {f"{_VELOCITY}pc_type": "jacobi"},
    "Schur, LSC": _GMRES
    | _split("self")
    | _boomeramg(_VELOCITY)
    | _boomeramg(f"{_PRESSURE}lsc_")
    | {f"{_PRESSURE}pc_type": "lsc"},
}
SUITED = {
    "symmetric": list(SETTINGS)[:7],
    "general": ["gmres, BoomerAMG", "bcgs, ILU", "MUMPS"],
    "saddle": ["Schur, LSC", "Schur, for Stokes", "Schur, for Darcy", "bcgs, ILU", "MUMPS"],
}
