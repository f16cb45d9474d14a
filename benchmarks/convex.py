"""The convex method against the obvious ways to write it."""

import time

import numpy as np
import piqp
import pyomo.environ as pyo
from scipy import sparse

import pyomo_dp as dp
from models import linear_convex, reservoir

from .measure import (
    Figure,
    Figures,
    apart,
    check_agreement,
    node_count,
    peak_megabytes,
    timed,
    timed_solve,
)


def full_program_by_piqp(solution: dp.Solution, t: int, samples: int) -> list[float]:
    """Seconds at some nodes of a stage, with every weight in the program and B u written once."""
    b, noise = linear_convex.data()
    here, after = solution._solved.tables[t : t + 2]
    leaves, size, actions = len(noise), len(after.nodes), b.shape[1]
    link = np.vstack([after.nodes.points().T, np.ones(size)])
    matrix = sparse.block_array(
        [
            [b, -np.eye(2), None],
            [None, np.tile(-np.eye(3, 2), (leaves, 1)), sparse.block_diag([link] * leaves)],
        ]
    )
    hessian = sparse.diags(np.repeat([2.0, 0.0], [actions, 2 + leaves * size]))
    cost = np.concatenate([np.zeros(actions + 2), np.tile(after.values[0] / leaves, leaves)])
    lower = np.repeat([-linear_convex.LIMIT, -np.inf, 0], [actions, 2, leaves * size])
    upper = np.repeat([linear_convex.LIMIT, np.inf], [actions, 2 + leaves * size])
    solver, seconds = piqp.SparseSolver(), []
    solver.setup(
        sparse.csc_matrix(hessian),
        cost,
        sparse.csc_matrix(matrix),
        np.zeros(matrix.shape[0]),
        x_l=lower,
        x_u=upper,
    )
    for node in np.random.default_rng(t).choice(len(here.nodes), samples):
        [x] = here.nodes.points(node, node + 1)
        targets = np.column_stack([linear_convex.A @ x + noise[:, None], np.ones(leaves)])
        started = time.perf_counter()
        solver.update(b=np.append([0, 0], targets))
        assert solver.solve() == piqp.PIQP_SOLVED
        seconds.append(time.perf_counter() - started)
        check_agreement(here.values[0, node], solver.result.info.primal_obj + np.abs(x).sum(), 1e-5)
    return seconds


def thousand_actions() -> Figures:
    timed_solve(linear_convex.build(41, actions=5), workers=1)  # loads the kernels
    seconds, solution = timed_solve(linear_convex.build(81), workers=1)
    ours = seconds / node_count(solution)
    sizes = [len(table.nodes) for table in solution._solved.tables[:-1]]
    theirs = np.average(
        [np.mean(full_program_by_piqp(solution, t, 8)) for t in range(5)], weights=sizes
    )
    yield f"per node at 81^2: {1e3 * ours:.2f} ms; the full program by PIQP: {1e3 * theirs:.0f} ms"
    yield Figure("times as fast", theirs / ours, at_least=200)
    seconds, solution = timed_solve(linear_convex.build(81, price=1e-3), workers=1)
    yield f"with control a thousand times as cheap: {1e3 * seconds / node_count(solution):.2f} ms"


def cost_per_node(points: int) -> tuple[float, float]:
    timed_solve(linear_convex.build(41, actions=5), workers=1)
    seconds, solution = timed_solve(linear_convex.build(points), workers=1)
    return seconds / node_count(solution), peak_megabytes()


def finer_grid() -> Figures:
    (coarse, _), (fine, megabytes) = apart(cost_per_node, 21), apart(cost_per_node, 161)
    yield f"per node: {1e3 * coarse:.2f} ms at 21^2, {1e3 * fine:.2f} ms at 161^2"
    yield Figure("ratio", fine / coarse, at_most=1.5)
    yield Figure("peak MB at 161^2", megabytes, at_most=1000)


def reservoir_model(points: int) -> pyo.ConcreteModel:
    """A week's full program, with mutable Params for the water, the demand and the next values."""
    m, nodes = pyo.ConcreteModel(), np.linspace(0, reservoir.CAPACITY, points)
    m.water, m.demand = pyo.Param(initialize=0, mutable=True), pyo.Param(initialize=0, mutable=True)
    m.later = pyo.Param(range(points), initialize=0, mutable=True)
    m.weight = pyo.Var(range(points), bounds=(0, None))
    m.release = pyo.Var(bounds=(0, reservoir.TURBINE))
    m.spill, m.shortfall = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.thermal = pyo.Var(range(3), bounds=lambda _, k: (0, reservoir.PLANT_LIMITS[k]))
    m.convex = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    m.balance = pyo.Constraint(
        expr=sum(nodes[i] * m.weight[i] for i in m.weight) + m.release + m.spill == m.water
    )
    m.power = pyo.Constraint(expr=m.release + sum(m.thermal.values()) + m.shortfall == m.demand)
    fuel = sum(price * m.thermal[k] for k, price in enumerate(reservoir.PLANT_COSTS))
    m.cost = pyo.Objective(
        expr=fuel + reservoir.SHORTFALL_COST * m.shortfall + pyo.sum_product(m.later, m.weight)
    )
    return m


def reservoir_by_pyomo(points: int, outcomes: int, weeks: int) -> list[float]:
    """One model, and one persistent solver."""
    nodes, table = np.linspace(0, reservoir.CAPACITY, points), reservoir.inflows(outcomes, weeks)
    m, solver = reservoir_model(points), pyo.SolverFactory("highs")

    def optimum(water: float) -> float:
        m.water = water
        results = solver.solve(m, load_solutions=False)
        pyo.assert_optimal_termination(results)
        return results.problem.upper_bound

    values = list(reservoir.FINAL_WATER_VALUE * (reservoir.CAPACITY - nodes))
    for week in reversed(range(weeks)):
        m.demand = reservoir.DEMAND[week]
        m.later.store_values(dict(enumerate(values)))
        values = [np.mean([optimum(x + inflow) for inflow in table[week]]) for x in nodes]
    return values


def reservoir_lp() -> Figures:
    size = 101, 10, 12
    theirs, values = timed(lambda: reservoir_by_pyomo(*size))
    yield (
        "101 nodes, 10 outcomes, 12 weeks; "
        f"a loop over persistent SolverFactory('highs'): {theirs:.1f} s"
    )
    for solver in (None, "highs"):
        ours, solution = timed_solve(reservoir.build(*size), 3, workers=1, solver=solver)
        check_agreement(solution.to_frame(0, actions=False).value, values)
        yield Figure(
            f"times as fast with solver={solver!r} ({ours:.2f} s)", theirs / ours, at_least=20
        )


BENCHMARKS = thousand_actions, finer_grid, reservoir_lp
