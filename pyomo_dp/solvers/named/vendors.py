"""The vendor's own model behind one of Pyomo's older persistent interfaces.

Those can change a number only by removing its constraint and adding it again, which takes 100 µs
and loses the basis. Their `solve` spends 2 to 3 ms on logs and results, which is ten times what a
small LP needs. They also call some stops with an incumbent an error.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ...common.arrays import Floats

_INFINITE = 1e20  # to all three


class Vendor(ABC):
    """Rows and columns are the vendor's own objects or names. Only `duals` takes curved rows."""

    kinds_solved_again: tuple[str, ...] = ("LP", "QP")

    def __init__(self, model: Any) -> None:
        self.model = model

    def columns(self, variables: list[Any]) -> list[Any]:
        """The quickest way to refer to what Pyomo holds for each variable."""
        return variables

    def rows(self, linear_constraints: list[Any]) -> list[Any]:
        """Likewise, until a constraint is removed."""
        return linear_constraints

    @abstractmethod
    def solves_again(self) -> bool:
        """Solve with the settings of the last solve. Whether it is optimal."""

    def is_at_a_limit(self) -> bool:
        """Needed only of a vendor that solves integer programs again."""
        return False

    @abstractmethod
    def change_entries(self, rows: list[Any], columns: list[Any], entries: list[float]) -> None: ...

    @abstractmethod
    def change_sides(self, rows: list[Any], sides: list[float]) -> None: ...

    @abstractmethod
    def change_costs(self, columns: list[Any], costs: list[float]) -> None: ...

    @abstractmethod
    def change_bounds(self, columns: list[Any], lower: Floats, upper: Floats) -> None: ...

    @abstractmethod
    def interrupt(self) -> None: ...

    @abstractmethod
    def was_interrupted(self) -> bool: ...

    @abstractmethod
    def values(self, columns: list[Any]) -> list[float] | None:
        """None if it has no feasible point."""

    @abstractmethod
    def duals(self, rows: list[Any], are_quadratic: bool) -> list[float]: ...

    @abstractmethod
    def status(self) -> str: ...

    def incumbent_and_bound(self) -> tuple[float, float] | None:
        """Where Pyomo's are not to be trusted, or Pyomo is not asked."""
        return None


class Gurobi(Vendor):
    kinds_solved_again = ("LP", "QP", "MILP", "MIQP")

    def solves_again(self) -> bool:
        from gurobipy import GRB

        self.model.optimize()
        return bool(self.model.Status == GRB.OPTIMAL)

    def is_at_a_limit(self) -> bool:
        return self.status().endswith("_LIMIT")

    def change_entries(self, rows: list[Any], columns: list[Any], entries: list[float]) -> None:
        for row, column, entry in zip(rows, columns, entries, strict=True):
            self.model.chgCoeff(row, column, entry)

    def change_sides(self, rows: list[Any], sides: list[float]) -> None:
        self.model.setAttr("RHS", rows, sides)

    def change_costs(self, columns: list[Any], costs: list[float]) -> None:
        self.model.setAttr("Obj", columns, costs)

    def change_bounds(self, columns: list[Any], lower: Floats, upper: Floats) -> None:
        self.model.setAttr("LB", columns, lower.tolist())
        self.model.setAttr("UB", columns, upper.tolist())

    def interrupt(self) -> None:
        self.model.terminate()

    def was_interrupted(self) -> bool:
        return self.status() == "INTERRUPTED"

    def values(self, columns: list[Any]) -> list[float] | None:
        return self.model.getAttr("X", columns) if self.model.SolCount else None

    def duals(self, rows: list[Any], are_quadratic: bool) -> list[float]:
        return self.model.getAttr("QCPi" if are_quadratic else "Pi", rows)

    def status(self) -> str:
        from gurobipy import GRB

        names = {getattr(GRB.Status, name): name for name in dir(GRB.Status) if name.isupper()}
        return names.get(self.model.Status, f"status {self.model.Status}")

    def incumbent_and_bound(self) -> tuple[float, float] | None:
        return (self.model.ObjVal, self.model.ObjBound) if self.model.IsMIP else None


def words_of(error: Exception) -> str:
    """Outside the main thread, an error of Gurobi's can have a number and no message."""
    if str(error) or type(error).__name__ != "GurobiError":
        return str(error)
    from gurobipy import GRB

    names = {getattr(GRB.Error, name): name for name in dir(GRB.Error) if name.isupper()}
    return names.get(number := getattr(error, "errno", None), f"error {number}")


def aborter_of(model: Any) -> Any:
    """What stops a CPLEX model from another thread."""
    import cplex

    return model.get_aborter() or model.use_aborter(cplex.Aborter())


class Cplex(Vendor):
    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._aborter = aborter_of(model)
        for silence in (model.set_log_stream, model.set_warning_stream, model.set_error_stream):
            silence(None)

    def columns(self, variables: list[Any]) -> list[Any]:
        return list(self.model.variables.get_indices(variables))

    def rows(self, linear_constraints: list[Any]) -> list[Any]:
        return [self.model.linear_constraints.get_indices(name) for name in linear_constraints]

    def solves_again(self) -> bool:
        self.model.solve()
        return bool(self.model.solution.get_status() == self.model.solution.status.optimal)

    def change_entries(self, rows: list[Any], columns: list[Any], entries: list[float]) -> None:
        triplets = zip(rows, columns, entries, strict=True)
        self.model.linear_constraints.set_coefficients(list(triplets))

    def change_sides(self, rows: list[Any], sides: list[float]) -> None:
        self.model.linear_constraints.set_rhs(list(zip(rows, sides, strict=True)))

    def change_costs(self, columns: list[Any], costs: list[float]) -> None:
        self.model.objective.set_linear(list(zip(columns, costs, strict=True)))

    def change_bounds(self, columns: list[Any], lower: Floats, upper: Floats) -> None:
        self.model.variables.set_lower_bounds(list(zip(columns, _clipped(lower), strict=True)))
        self.model.variables.set_upper_bounds(list(zip(columns, _clipped(upper), strict=True)))

    def interrupt(self) -> None:
        self._aborter.abort()

    def was_interrupted(self) -> bool:
        known = self.model.solution.status
        stops = known.abort_user, known.MIP_abort_feasible, known.MIP_abort_infeasible
        return self.model.solution.get_status() in stops

    def values(self, columns: list[Any]) -> list[float] | None:
        solution = self.model.solution
        if solution.get_solution_type() == solution.type.none:
            return None
        return list(map(solution.get_values().__getitem__, columns))

    def duals(self, rows: list[Any], are_quadratic: bool) -> list[float]:
        # It has none for quadratic rows, and a missing dual is not zero.
        if are_quadratic:
            return [np.nan] * len(rows)
        return list(map(self.model.solution.get_dual_values().__getitem__, rows))

    def status(self) -> str:
        return str(self.model.solution.get_status_string())


class Xpress(Vendor):
    def columns(self, variables: list[Any]) -> list[Any]:
        return [variable.index for variable in variables]

    def solves_again(self) -> bool:
        self.model.lpOptimize()
        self.model.postSolve()
        return bool(self.model.attributes.solstatus.name == "OPTIMAL")

    def change_entries(self, rows: list[Any], columns: list[Any], entries: list[float]) -> None:
        self.model.chgMCoef(rows, columns, entries)

    def change_sides(self, rows: list[Any], sides: list[float]) -> None:
        self.model.chgRHS(rows, sides)

    def change_costs(self, columns: list[Any], costs: list[float]) -> None:
        self.model.chgObj(columns, costs)

    def change_bounds(self, columns: list[Any], lower: Floats, upper: Floats) -> None:
        sides = ["L"] * len(columns) + ["U"] * len(columns)
        self.model.chgBounds(columns * 2, sides, _clipped(np.append(lower, upper)))

    def interrupt(self) -> None:
        self.model.interrupt()

    def was_interrupted(self) -> bool:
        return self.status() == "CTRLC"

    def values(self, columns: list[Any]) -> list[float] | None:
        if self.model.attributes.solstatus.name not in ("OPTIMAL", "FEASIBLE"):
            return None
        return list(map(self.model.getSolution().__getitem__, columns))

    def duals(self, rows: list[Any], are_quadratic: bool) -> list[float]:
        return self.model.getDuals(rows)

    def status(self) -> str:
        from xpress import StopType

        attributes = self.model.attributes
        is_stopped = attributes.solvestatus.name == "STOPPED"
        return str((StopType(attributes.stopstatus) if is_stopped else attributes.solstatus).name)

    def incumbent_and_bound(self) -> tuple[float, float] | None:
        return self.model.attributes.objval, self.model.attributes.bestbound


def _clipped(bounds: Floats) -> list[float]:
    return np.clip(bounds, -_INFINITE, _INFINITE).tolist()


def vendor_of(family: str, interface: Any) -> Vendor | None:
    model = getattr(interface, "_solver_model", None)
    if family == "xpress" and not hasattr(model, "chgMCoef"):  # its names before version 9.8
        return None
    kinds: dict[str, type[Vendor]] = {"gurobi": Gurobi, "cplex": Cplex, "xpress": Xpress}
    return kinds[family](model) if family in kinds and model is not None else None
