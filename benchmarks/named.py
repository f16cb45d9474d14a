"""Solvers by name, beside a persistent loop that a Pyomo user would write by hand.

The loop builds one model per stage, moves the state by its bounds, and reads only the objective. It
scales nothing and checks nothing. The data is synthetic.
"""

import contextlib
import io
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

import pyomo_dp as dp

from .measure import Figure, Figures, check_agreement

DEMANDS, CHANCES, CAPACITY = [10, 20, 30], [0.3, 0.5, 0.2], 100
ONE_THREAD = {"threads": 1}
# Without which the loop's values are off in the fifth digit.
ACCURATE: dict[Any, dict[str, float]] = {
    "MILP": {"mipgap": 1e-9},
    ("QP", "xpress_persistent"): {
        "bargapstop": 1e-12,
        "barprimalstop": 1e-10,
        "bardualstop": 1e-10,
    },
}


class Shop(NamedTuple):
    kind: str
    nodes: int
    stages: int

    def ordering(self, m: pyo.ConcreteModel) -> Any:
        """Declare the order, and return its cost."""
        m.order = pyo.Var(bounds=(0, 40))
        if self.kind == "QP":
            return 2 * m.order + 0.03 * m.order**2
        if self.kind == "MILP":
            m.orders = pyo.Var(within=pyo.Binary)
            m.setup = pyo.Constraint(expr=m.order <= 40 * m.orders)
            return 2 * m.order + 15 * m.orders
        return 2 * m.order


SHOPS = [Shop("LP", 101, 6), Shop("QP", 51, 6), Shop("MILP", 21, 6)]


def by_name(shop: Shop, solver: str) -> Any:
    m = pyo.ConcreteModel()
    m.stock = dp.State(bounds=(0, CAPACITY))
    m.next_stock = dp.NextState(m.stock)
    cost = shop.ordering(m)
    m.demand = dp.Noise(outcomes=DEMANDS, probabilities=CHANCES)
    m.sold = dp.Recourse(bounds=(0, m.demand))
    m.balance = pyo.Constraint(expr=m.next_stock == m.stock + m.order - m.sold)
    m.cost = pyo.Objective(expr=cost + 0.1 * m.next_stock - 5 * m.sold)
    solution = dp.solve(
        m, horizon=shop.stages, grid=shop.nodes, solver=solver, workers=1, progress=False
    )
    return lambda: solution.to_frame(stage=0, actions=False)["value"]


def _stage(shop: Shop, nodes: list[float], values: list[float]) -> pyo.ConcreteModel:
    m, outcomes, points = pyo.ConcreteModel(), range(len(DEMANDS)), range(len(nodes))
    m.stock, cost = pyo.Var(), shop.ordering(m)
    m.sold = pyo.Var(outcomes, bounds=lambda _, s: (0, DEMANDS[s]))
    m.weight = pyo.Var(outcomes, points, within=pyo.NonNegativeReals)
    m.rows = pyo.ConstraintList()
    for s in outcomes:
        after = m.stock + m.order - m.sold[s]
        m.rows.add(after == sum(nodes[i] * m.weight[s, i] for i in points))
        m.rows.add(sum(m.weight[s, :]) == 1)
        later = sum(values[i] * m.weight[s, i] for i in points)
        cost += CHANCES[s] * (0.1 * after - 5 * m.sold[s] + later)
    if shop.kind == "MILP":
        m.cell = pyo.Var(outcomes, points[:-1], within=pyo.Binary)
        for s in outcomes:
            m.rows.add(sum(m.cell[s, :]) == 1)
            for i in points:
                m.rows.add(
                    m.weight[s, i] <= sum(m.cell[s, k] for k in points[:-1][max(i - 1, 0) : i + 1])
                )
    m.cost = pyo.Objective(expr=cost)
    return m


def by_hand(shop: Shop, solver: str) -> Any:
    nodes, values = np.linspace(0, CAPACITY, shop.nodes).tolist(), [0.0] * shop.nodes
    options = ONE_THREAD | ACCURATE.get(shop.kind, {}) | ACCURATE.get((shop.kind, solver), {})
    interface = pyo.SolverFactory(solver, options=options)
    for _ in range(shop.stages):
        m, values = _stage(shop, nodes, values), []
        interface.set_instance(m)
        for stock in nodes:
            m.stock.bounds = stock, stock
            interface.update_var(m.stock)
            results = interface.solve(save_results=False, load_solutions=False)
            pyo.assert_optimal_termination(results)
            values.append(results.problem.upper_bound)
    return values


def _least_seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    """Of the processor, in two runs: the first loads the solver's library."""
    times = []
    for _ in range(2):
        started, result = time.process_time(), work()
        times.append(time.process_time() - started)
    return min(times), result


def _compared(vendor: str) -> Figures:
    solver = f"{vendor}_persistent"
    if not pyo.SolverFactory(solver).available(exception_flag=False):
        yield f"skipped: {solver} is not installed"
        return
    for shop in SHOPS:
        with contextlib.redirect_stderr(io.StringIO()):  # CPLEX remarks on its MIP starts
            theirs, expected = _least_seconds(partial(by_hand, shop, solver))
        ours, values = _least_seconds(partial(by_name, shop, solver))
        check_agreement(values(), expected)
        each = 1e3 / (shop.nodes * shop.stages)
        times = f"{ours * each:.2f} ms a program, by hand {theirs * each:.2f} ms"
        yield Figure(f"{shop.kind}, {times}; ratio", ours / theirs, at_most=1.5)


def gurobi() -> Figures:
    return _compared("gurobi")


def cplex() -> Figures:
    return _compared("cplex")


def xpress() -> Figures:
    return _compared("xpress")


BENCHMARKS = [gurobi, cplex, xpress]
