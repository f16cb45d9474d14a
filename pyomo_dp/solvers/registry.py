"""The solvers that the package knows, and which of them suit a kind of program."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any

from ..common.errors import SolverError, listing
from .base import Options, Solver
from .cyipopt import Cyipopt
from .highs import Highs
from .ipopt import Ipopt
from .named.given import is_replaceable, merged_options, solver_name
from .piqp import Piqp
from .scip import Scip
from .through_pyomo import ThroughPyomo

__all__ = [
    "SOLVERS",
    "check_solver",
    "choose_solvers",
    "open_solver",
    "portable",
    "solver_name",
    "suitable",
]

# In order of preference. Any other name or object goes through Pyomo.
SOLVERS: tuple[type[Solver], ...] = (Highs, Piqp, Ipopt, Cyipopt, Scip)
_OFTEN_INSTALLED = ("glpk", "cbc")


def open_solver(solver: Any, options: Options) -> Solver:
    """The adapter for what the user gave as `solver=`."""
    for adapter in SOLVERS:
        if isinstance(solver, str) and solver == adapter.name:
            return _or_its_substitute(adapter)(options)
    return ThroughPyomo(solver, options)


def portable(solver: Any, options: Options) -> tuple[Any, dict[str, Any]]:
    """With an object's options among the others, so that they are saved; and with its name in its
    place where that says the same, so that it can go to workers."""
    if solver is None or isinstance(solver, str):
        return solver, dict(options)
    name = solver_name(solver)
    is_same = is_replaceable(solver) and all(name != adapter.name for adapter in SOLVERS)
    return name if is_same else solver, merged_options(solver, options)


def choose_solvers(solver: Any, options: Options, kind: str, usual_kind: str) -> list[Solver]:
    """The one to use, and then any that may stand in where it fails.

    A named solver has no stand-in. Nor has the default if there are options, since those are
    written for one solver: that of `usual_kind`, which is kept wherever it will do.
    """
    if solver is not None:
        check_solver(solver, kind)
        return [open_solver(solver, options)]
    if options:
        usual = _by_preference(usual_kind)[0]
        return [(usual if kind in usual.kinds else _by_preference(kind)[0])(options)]
    return [adapter({}) for adapter in _by_preference(kind)]


def _by_preference(kind: str) -> list[type[Solver]]:
    bundled = [_or_its_substitute(adapter) for adapter in SOLVERS if adapter.is_bundled]
    able = [adapter for adapter in bundled if kind in adapter.kinds and _is_there(adapter)]
    if not kind.startswith("MI"):
        able = [adapter for adapter in able if adapter.gives_duals] or able
    return sorted(able, key=lambda adapter: kind in adapter.slow_kinds)


def _or_its_substitute(adapter: type[Solver]) -> type[Solver]:
    if _is_there(adapter):
        return adapter
    others = (own for own in SOLVERS if own.stands_in_for == adapter.name and _is_there(own))
    return next(others, adapter)


def _is_there(adapter: type[Solver]) -> bool:
    """Looking imports nothing."""
    return not adapter.may_be_absent or find_spec(adapter.module) is not None


def suitable(kind: str) -> str:
    solvers = [open_solver(name, {}) for name in (*(s.name for s in SOLVERS), *_OFTEN_INSTALLED)]
    names = (repr(own.name) for own in solvers if kind in own.kinds and own.is_installed())
    return f"Installed solvers that would do: {listing(names)}."


def check_solver(solver: Any, kind: str) -> None:
    if solver is None:
        return
    found = open_solver(solver, {})
    if not found.is_installed():
        raise SolverError(f"Solver {found.name!r} is unknown or not installed. {suitable(kind)}")
    if kind not in found.kinds:
        why = ""
        if kind.startswith("MI") and "NLP" in found.kinds and not found.is_global:
            why = " It gives only local optima and cannot choose a cell."
        raise SolverError(
            f"Solver {found.name!r} cannot take this stage's {kind}.{why} {suitable(kind)}"
        )
