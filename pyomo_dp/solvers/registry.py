"""The solvers that the package knows, and whether one suits a kind of program."""

from __future__ import annotations

import importlib
from typing import Any

from ..common.errors import SolverError, listing
from .through_pyomo import open_solver, solver_name

# The kinds of program that each built-in solver takes, the preferred solver first.
TAKES = {
    "highs": ("LP", "QP", "MILP"),
    "piqp": ("LP", "QP"),
    "ipopt": ("LP", "QP", "NLP"),
    "cyipopt": ("LP", "QP", "NLP"),
    "scip": ("LP", "QP", "NLP", "MILP", "MIQP", "MINLP"),
}
_LINEAR_ONLY = ("glpk", "cbc", "appsi_cbc", "appsi_highs")
_MODULES = {"highs": "highspy", "ipopt": "casadi", "scip": "pyscipopt"}
DEFAULT = {"LP": "highs", "QP": "piqp", "NLP": "ipopt", "MILP": "highs"}


def _is_installed(name: str) -> bool:
    if name not in TAKES:
        return open_solver(name) is not None
    try:
        return bool(importlib.import_module(_MODULES.get(name, name)))
    except ImportError:
        return False


def suitable(kind: str) -> str:
    names = [name for name, kinds in TAKES.items() if kind in kinds]
    names += ["glpk", "cbc"] * (kind in ("LP", "MILP"))
    return (
        f"Installed solvers that would do: {listing(repr(n) for n in names if _is_installed(n))}."
    )


def check_solver(solver: Any, kind: str) -> None:
    if solver is None:
        return
    name = solver_name(solver)
    if not (_is_installed(solver) if isinstance(solver, str) else open_solver(solver) is not None):
        raise SolverError(f"Solver {name!r} is unknown or not installed. {suitable(kind)}")
    takes = ("LP", "MILP") if name in _LINEAR_ONLY else TAKES.get(name, (kind,))
    if kind not in takes:
        local = " It gives only local optima and cannot choose a cell." * ("ipopt" in name)
        raise SolverError(
            f"Solver {name!r} cannot take this stage's {kind}.{local} {suitable(kind)}"
        )
