"""Refuse by name an option that a solver would ignore, or that its interface fails on."""

from __future__ import annotations

import contextlib
import re
import subprocess
from typing import Any

import pyomo.environ as pyo
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from ...common.errors import SolverError
from ..base import Options
from ..highs import new_highs
from .given import keeps_a_model, solver_name
from .traits import traits_of

# CBC prints one of these, and goes on.
_CBCS_COMPLAINTS = re.compile(
    r"^.*(?:(?:No|Short|Multiple) match|is illegal for|valid range is|Possible options for).*", re.M
)
_SECONDS_TO_ASK = 10


def refusal(solver: str, option: str, value: object, reason: object) -> SolverError:
    why = str(reason).strip("<>:;. \n")
    return SolverError(
        f"{solver} refuses the option {option}={value!r}: {why}. Check solver_options."
    )


def check_options(interface: Any, options: Options) -> None:
    """HiGHS and CBC only log a bad option, where Pyomo shows nobody. The others raise."""
    name = solver_name(interface)
    traits = traits_of(name)
    if spelled := traits.spelling(traits.names.get("time_limit", ""), options):
        try:
            float(options[spelled])
        except (TypeError, ValueError):
            raise refusal(name, spelled, options[spelled], "it is no number") from None
    if "highs" in traits.family and keeps_a_model(interface):
        new_highs(options)
    if traits.family == "cbc":
        program = (
            interface.config.executable if keeps_a_model(interface) else interface.executable()
        )
        for option, value in options.items():
            if complaint := _cbcs_complaint(str(program), option, value):
                raise refusal("CBC", option, value, complaint)


def _cbcs_complaint(program: str, option: str, value: object) -> str:
    command = [program, f"-{option}", *filter(None, [str(value).strip()]), "-quit"]
    with contextlib.suppress(OSError, subprocess.SubprocessError):  # the solve will report these
        said = subprocess.run(
            command, input="", capture_output=True, text=True, timeout=_SECONDS_TO_ASK, check=False
        )
        if found := _CBCS_COMPLAINTS.search(said.stdout):
            return found[0].partition(" - ? ")[0]
    return ""


def blame_an_option(interface: Any, options: Options, error: Exception) -> None:
    """Raise a refusal, if one option alone makes the least of LPs fail with this very error."""
    name = solver_name(interface)
    for option, value in options.items():
        failure = _failure(name, {option: value})
        is_same = type(failure) is type(error) and str(error) in ("", str(failure))
        if is_same and _failure(name, {}) is None:
            reason = error.args[0] if isinstance(error, KeyError) and error.args else failure
            raise refusal(name, option, value, reason) from error


def _failure(name: str, options: Options) -> Exception | None:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2))
    m.row, m.cost = pyo.Constraint(expr=m.x >= 1), pyo.Objective(expr=m.x)
    try:
        solver = pyo.SolverFactory(name)
        if isinstance(solver, PersistentSolver):
            solver.set_instance(m)
        solver.solve(m, options=dict(options), load_solutions=False)
    except Exception as error:  # each interface refuses in its own way
        return error
    return None
