"""What Pyomo's interfaces do not say of their solvers."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...common.errors import SolverError
from ...numerics.instance import Pattern
from ...numerics.scaled import SOLVER_TOLERANCE
from ..base import ALL_KINDS, Options

_GAP, _ABSOLUTE_GAP = 1e-9, 1e-11  # as for the built-in HiGHS
_LINEAR = ("LP", "MILP")


class TooLarge(SolverError):
    """For the solver's licence."""


class FreeEdition(NamedTuple):
    """The size of program that a vendor's pip package takes without a licence."""

    refusal: str  # a pattern in its error message
    columns: int
    rows: int
    quadratic_columns: int
    together: float = math.inf

    def room(self, pattern: Pattern, for_rows: bool) -> int:
        """How many more columns, or rows, fit. A row with two bounds counts twice."""
        columns, rows = pattern.column_count + 2, 2 * pattern.row_count
        most = self.columns if pattern.kind in _LINEAR else self.quadratic_columns
        own = self.rows - rows if for_rows else most - columns
        return int(min(own, self.together - columns - rows))

    def __str__(self) -> str:
        if self.together < math.inf:
            return f"{self.together:,.0f} variables and constraints together"
        text = f"{self.columns:,} variables and {self.rows:,} constraints"
        if self.quadratic_columns < self.columns:
            text += f", or {self.quadratic_columns} variables with quadratic terms"
        return text


@dataclass(frozen=True)
class Traits:
    """`names` has the solver's own option for each setting of Pyomo's newer interfaces.

    `always`, and `by_kind` of program, are the options with which most answers pass their check
    at the first try. The workers share out the cores, so each solver gets one thread.
    """

    family: str = ""
    kinds: Sequence[str] = ALL_KINDS
    is_global: bool = False  # whether its "optimal" holds for a program that may not be convex
    names: Mapping[str, str] = field(default_factory=dict)
    always: Options = field(default_factory=dict)
    by_kind: Mapping[str, Options] = field(default_factory=dict)
    synonyms: Mapping[str, str] = field(default_factory=dict)
    free_edition: FreeEdition | None = None
    takes_ctrl_c_in_main_thread: bool = False

    def defaults(self, kind: str, given: Options, is_tight: bool) -> dict[str, Any]:
        """Those that the user has not set, in any spelling. Integers' gaps are always tight."""
        found = dict(self.always)
        if kind.startswith("MI"):
            gaps = {"rel_gap": _GAP, "abs_gap": _ABSOLUTE_GAP}
            found |= {self.names[key]: gap for key, gap in gaps.items() if key in self.names}
        if is_tight:
            found |= self.by_kind.get("MI" if kind.startswith("MI") else kind, {})
        return {key: value for key, value in found.items() if self.spelling(key, given) is None}

    def spelling(self, option: str, given: Options) -> str | None:
        """How the user wrote this option, if at all."""
        return next((key for key in given if self._plain(key) == self._plain(option)), None)

    def _plain(self, option: str) -> str:
        plain = re.sub(r"[ _]", "", str(option).lower())
        return self.synonyms.get(plain, plain)


def _names(time_limit: str, rel_gap: str, abs_gap: str, threads: str) -> dict[str, str]:
    return {"time_limit": time_limit, "rel_gap": rel_gap, "abs_gap": abs_gap, "threads": threads}


def _tight(*options: str) -> dict[str, float]:
    return dict.fromkeys(options, SOLVER_TOLERANCE)


_GUROBI = _tight("FeasibilityTol", "OptimalityTol")
_CPLEX = _tight("simplex_tolerances_feasibility", "simplex_tolerances_optimality")
_XPRESS = _tight("feastol", "optimalitytol")
_SCIP = {"numerics/feastol": 1e-9}  # as for the built-in one
_HIGHS = _tight("primal_feasibility_tolerance", "dual_feasibility_tolerance")
_HIGHS_NAMES = _names("time_limit", "mip_rel_gap", "mip_abs_gap", "threads")
_NO_STALLING = {"qp_iteration_limit": 100_000}
_HIGHS_KINDS: dict[str, Options] = {
    "LP": _HIGHS,
    "QP": {"solver": "hipo", "ipm_optimality_tolerance": 1e-10},  # the default stalls on weights
    "MI": _tight("mip_feasibility_tolerance"),
}
# The first whose family is a part of the name.
_KNOWN = (
    Traits(
        "gurobi",
        is_global=True,
        names=_names("TimeLimit", "MIPGap", "MIPGapAbs", "Threads"),
        always={"Threads": 1},
        by_kind={
            "LP": _GUROBI,
            "QP": _GUROBI | {"BarConvTol": 1e-11},
            "NLP": {"QCPDual": 1, "BarQCPConvTol": 1e-9},
            "MI": _GUROBI | _tight("IntFeasTol"),
        },
        free_edition=FreeEdition("size-limited licen|SIZE_LIMIT_EXCEEDED", 2000, 2000, 200),
        takes_ctrl_c_in_main_thread=True,
    ),
    # It refuses a quadratic that is not convex, unless an option tells it to search globally. If
    # one tells it to search locally, its status says so.
    Traits(
        "cplex",
        is_global=True,
        names=_names("timelimit", "mip_tolerances_mipgap", "mip_tolerances_absmipgap", "threads"),
        always={"threads": 1},
        by_kind={
            "LP": _CPLEX,
            "QP": _CPLEX | {"barrier_convergetol": 1e-11},
            "NLP": {"barrier_qcpconvergetol": 1e-9},
            "MI": _CPLEX | _tight("mip_tolerances_integrality"),
        },
        synonyms={"mipgap": "miptolerancesmipgap"},
        free_edition=FreeEdition(r"Error +1016", 1000, 1000, 1000),
    ),
    Traits(
        "xpress",
        is_global=True,
        names=_names("timelimit", "miprelstop", "mipabsstop", "threads"),
        always={"threads": 1, "outputlog": 0},
        by_kind={
            "LP": _XPRESS,
            "QP": _XPRESS | {"bargapstop": 1e-11},
            # By default it skips what would gain less than 1e-5, and counts that as no gap.
            "MI": _XPRESS | _tight("miptol") | {"mipaddcutoff": 0.0, "miprelcutoff": 0.0},
        },
        synonyms={"mipgap": "miprelstop"},
        free_edition=FreeEdition("too many rows and columns", 5000, 5000, 5000, together=5000),
    ),
    Traits("appsi_highs", _LINEAR, True, _HIGHS_NAMES, by_kind=_HIGHS_KINDS),
    Traits("highs", (*_LINEAR, "QP"), True, _HIGHS_NAMES, _NO_STALLING, _HIGHS_KINDS),
    Traits(
        "scip",
        is_global=True,
        names=_names("limits/time", "limits/gap", "limits/absgap", "lp/threads"),
        by_kind={"MI": _SCIP, "NLP": _SCIP},
    ),
    Traits("glpk", _LINEAR, True, {"time_limit": "tmlim"}),
    Traits("cbc", _LINEAR, True, {"time_limit": "sec"}, synonyms={"seconds": "sec"}),
    *(
        Traits(family, is_global=True)
        for family in ("baron", "couenne", "maingo", "antigone", "lindo", "mosek")
    ),
)


def traits_of(name: str) -> Traits:
    return next((known for known in _KNOWN if known.family in name.lower()), Traits())
