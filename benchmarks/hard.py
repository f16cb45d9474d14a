"""Synthetic jobs that would each take minutes or days, in a different part of the package.

Each function gives the arguments of `dp.solve`.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_dp as dp
from models import epidemic, reservoir, river

Arguments = dict[str, Any]


def _still() -> Any:
    m = pyo.ConcreteModel()
    m.x = dp.State(bounds=(0, 1))
    m.next_x = dp.NextState(m.x)
    m.stay = pyo.Constraint(expr=m.next_x == m.x)
    return m


def market_split(rows: int = 6, columns: int = 50) -> Arguments:
    """One hard MILP: halve each row of weights with one choice of columns."""
    m, weights = _still(), np.random.default_rng(0).integers(0, 100, (rows, columns)).tolist()
    m.chosen = pyo.Var(range(columns), within=pyo.Binary)
    m.miss = pyo.Var(range(rows), range(2), bounds=(0, 5000))

    def split(m: Any, i: int) -> Any:
        total = sum(weight * m.chosen[j] for j, weight in enumerate(weights[i]))
        return total + m.miss[i, 0] - m.miss[i, 1] == sum(weights[i]) // 2

    m.split = pyo.Constraint(range(rows), rule=split)
    m.cost = pyo.Objective(expr=sum(m.miss.values()) + m.x)
    return {"stages": m, "horizon": 1, "grid": 4}


def highs() -> Arguments:
    return market_split() | {"solver": "highs"}


def scip() -> Arguments:
    return market_split() | {"solver": "scip", "solver_options": {"limits/totalnodes": -1}}


def glpk() -> Arguments:
    """In a process of its own."""
    return market_split() | {"solver": "glpk"}


def ipopt() -> Arguments:
    """With a tolerance that it cannot meet, and steps that hardly move."""
    m = _still()
    m.u = pyo.Var(range(20), bounds=(0, 5))
    m.budget = pyo.Constraint(expr=sum(m.u.values()) >= 1 + m.x)
    m.cost = pyo.Objective(expr=sum(pyo.exp((1 + k) * m.u[k]) for k in m.u))
    crawling = {"mu_strategy": "monotone", "mu_linear_decrease_factor": 1 - 1e-9}
    crawling |= {"mu_superlinear_decrease_power": 1 + 1e-9, "mu_allow_fast_monotone_decrease": "no"}
    options = crawling | {"max_iter": 10**9, "acceptable_iter": 0, "tiny_step_tol": 0.0}
    return {"stages": m, "horizon": 1, "grid": 4, "solver": "ipopt", "solver_options": options}


def branch_and_bound() -> Arguments:
    """Small enough for the kernel, at very many nodes."""
    return market_split(3, 20) | {"horizon": 100, "grid": 5001}


def many_lps() -> Arguments:
    return reservoir.build(20_001, 50, 52) | {"solver": "highs"}


def walk() -> Arguments:
    """Each program crosses very many cells, which the guess at its effort does not know."""
    return epidemic.build(1_000_001)


def fine_tolerance() -> Arguments:
    options = {"start": reservoir.START, "tolerance": 1e-12, "solver": "highs"}
    return reservoir.build(2, 30, 52) | options


def many_dams() -> Arguments:
    return river.build(30, 12) | {"method": "cuts"}


def many_stages() -> Arguments:
    m = _still()
    m.price = pyo.Param(mutable=True)
    m.cost = pyo.Objective(expr=m.price * m.x)
    return {"stages": dp.Stages(m, {"price": np.linspace(1, 2, 1_000_000)}), "grid": 5}


def large_program() -> Arguments:
    """Building it takes the time."""
    m, goods = _still(), range(1000)
    m.demand = dp.Noise(outcomes=np.linspace(0, 1, 300))
    m.made = pyo.Var(goods, bounds=(0, 1))
    m.short = dp.Recourse(goods, bounds=(0, 5))
    m.meet = pyo.Constraint(goods, rule=lambda m, k: m.short[k] >= m.demand - m.x * m.made[k])
    m.cost = pyo.Objective(expr=sum(m.made.values()) + 3 * sum(m.short.values()))
    return {"stages": m, "horizon": 2, "grid": 3}
