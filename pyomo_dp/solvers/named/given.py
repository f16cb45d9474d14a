"""What the user gave as `solver=`: its name, its options, and an interface to solve with."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.appsi.base import Solver as AppsiSolver
from pyomo.contrib.solver.common.base import SolverBase

from ..base import Options
from .traits import traits_of

# The same solver with the same options, but able to keep a model.
_PERSISTENT = {
    "gurobi": "gurobi_persistent",
    "gurobi_direct": "gurobi_persistent",
    "gurobi_direct_v2": "gurobi_persistent_v2",
    "cplex_direct": "cplex_persistent",
    "xpress": "xpress_persistent",
    "xpress_direct": "xpress_persistent",
    "xpress_direct_v2": "xpress_persistent_v2",
}
# Of objects that load a library, and so have no path to a program that a name would lose.
_IN_PROCESS = {
    *_PERSISTENT,
    *_PERSISTENT.values(),
    *("appsi_gurobi", "appsi_highs", "highs", "scip_direct", "scip_persistent"),
}
_SETTINGS = {"mip_gap": "rel_gap"}  # appsi's word, and that of pyomo.contrib.solver
# Settings that say how the results are to be handed over, or that become options.
_REPLACED = {
    *("load_solution", "load_solutions", "raise_exception_on_nonoptimal_result", "report_timing"),
    *("solver_options", "time_limit", "mip_gap", "rel_gap", "abs_gap", "threads"),
}
# Kept, since asking for a licence is slow, and Pyomo miscounts Gurobi's when one goes unused.
_SAMPLES: dict[str, Any] = {}


def solver_name(solver: Any) -> str:
    """One that `pyo.SolverFactory` knows, if it knows the object's class or a base of it."""
    if isinstance(solver, str):
        return solver
    classes = _registered()
    name = next((classes[kind] for kind in type(solver).__mro__ if kind in classes), "")
    if name and name != "asl" and not name.startswith("_"):
        return name
    # One class serves all AMPL solvers, and the others with a "_" are helpers of a public name.
    return str(getattr(solver, "name", type(solver).__name__))


def _registered() -> dict[type, str]:
    found = {}
    for name in pyo.SolverFactory:
        found[kind := pyo.SolverFactory.get_class(name)] = name
        # The newer interfaces are registered inside a wrapper.
        if isinstance(kind, type) and issubclass(kind, SolverBase | AppsiSolver):
            found[kind.__bases__[-1]] = name
    return found


def own_options(solver: Any) -> dict[str, Any]:
    """What is set on the object, as the solver's own options."""
    if isinstance(solver, SolverBase):
        options = solver.config.solver_options.value()
    elif isinstance(solver, AppsiSolver):
        options = dict(appsi_options(solver))
    else:
        options = dict(getattr(solver, "options", None) or {})
        options.pop("solver", None)  # an AMPL interface keeps its program's name there
        return options
    traits = traits_of(solver_name(solver))
    for setting, value in solver.config.items():
        name = traits.names.get(_SETTINGS.get(setting, setting))
        if name and value is not None and traits.spelling(name, options) is None:
            options[name] = value
    return options


def merged_options(solver: Any, options: Options) -> dict[str, Any]:
    """The object's own, where `options` do not override them."""
    traits, own = traits_of(solver_name(solver)), own_options(solver)
    return {key: own[key] for key in own if traits.spelling(key, options) is None} | dict(options)


def appsi_options(solver: Any) -> dict[str, Any]:
    """The very dict, such as `gurobi_options`."""
    names = [name for name in dir(type(solver)) if name.endswith("_options")]
    return getattr(solver, names[0]) if names else {}


def is_replaceable(solver: Any) -> bool:
    """Whether its name and `own_options` say all that there is to say of the object."""
    if solver_name(solver) not in _IN_PROCESS or type(solver) not in _registered():
        return False
    if any(map(callable, (vars(solver).get(name) for name in dir(type(solver))))):
        return False  # a method was replaced
    if not isinstance(solver, SolverBase | AppsiSolver):
        is_program = hasattr(solver, "executable") and type(solver).__name__ != "GUROBIFILE"
        return not is_program and not getattr(solver, "_manage_env", False)
    usual = (solver.CONFIG if isinstance(solver, SolverBase) else type(solver)().config).value()
    settings = solver.config.value().items()
    return all(key in _REPLACED or value == usual.get(key) for key, value in settings)


def interface_for(name: str) -> Any:
    """Persistent if it can be, and then only a sample of its class. None if it is not installed."""
    if name in _SAMPLES:
        return _SAMPLES[name]
    candidates = [_PERSISTENT.get(name), name]
    if name == "cplex":  # its program may have a full licence, where the pip package has none
        candidates.append("cplex_persistent")
    for candidate in candidates:
        is_known = candidate == name or candidate in pyo.SolverFactory
        if is_known and is_available(interface := pyo.SolverFactory(candidate)):
            return _SAMPLES.setdefault(name, interface) if keeps_a_model(interface) else interface
    return None


def keeps_a_model(interface: Any) -> bool:
    return hasattr(interface, "set_instance")


def is_available(interface: Any) -> bool:
    try:
        if isinstance(interface, SolverBase | AppsiSolver) and not is_wrapped(interface):
            return bool(interface.available())
        return bool(interface.available(exception_flag=False))
    except Exception:  # each interface refuses in its own way
        return False


def is_wrapped(interface: Any) -> bool:
    """Whether one of the newer interfaces is dressed up as an old one."""
    return hasattr(interface, "license_is_valid")
