"""Bounds of 1e9 or 1e20 that stand for "no limit", and big-Ms, change no result."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import block, needs
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, milp

import pyomo_dp as dp

WIDTHS = [1e7, 1e10, 1e20]
ONE = {"x": 1}


def stage(*constraints_of, **variables):
    """Its state stays, and each constraint is a function of the block."""
    m = block((1, 2))
    for name, variable in variables.items():
        m.add_component(name, variable)
    m.rows = pyo.ConstraintList()
    for rule in (lambda m: m.y == m.x, *constraints_of):
        m.rows.add(rule(m))
    return m


def solved(m, cost, **options):
    m.cost = pyo.Objective(expr=cost)
    return dp.solve(m, horizon=1, grid=2, **options)


@pytest.mark.filterwarnings("ignore:No node of the first stage is feasible")
@pytest.mark.parametrize("integers", [0, 2])
@pytest.mark.parametrize("seed", range(12))
def test_random_programs_with_loose_bounds(seed, integers):
    rng = np.random.default_rng(seed)
    matrix, demands = rng.integers(-3, 4, (4, 4)), rng.integers(-4, 5, 4) + 0.5
    matrix[(matrix == 0).all(axis=1), 0] = 1
    costs, is_integer = rng.integers(1, 6, 4), np.arange(4) < integers
    rows = LinearConstraint(matrix, demands, np.inf)
    best = milp(costs, constraints=rows, integrality=is_integer, bounds=Bounds(0, 1000)).fun

    domains = [pyo.Integers if integer else pyo.Reals for integer in is_integer]
    m = stage(u=pyo.Var(range(4), bounds=(0, WIDTHS[seed % 3]), within=lambda _, j: domains[j]))
    for row, need in zip(matrix.tolist(), demands.tolist(), strict=True):
        m.rows.add(pyo.sum_product(row, m.u, index=range(4)) >= need * m.x)
    solution = solved(m, pyo.sum_product(costs.tolist(), m.u, index=range(4)))
    assert solution.value(ONE) == approx(math.inf if best is None else best)


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("how", ["nodes", "compiled", "tolerance"])
def test_a_newsvendor_whose_stock_has_no_real_limit(use_kernel, width, how):
    """Order 3 for 3.1, and then fill up to 3 again for 1.1 or 3.1."""
    m = block((0, width))
    m.u, m.w = pyo.Var(bounds=(0, width)), dp.Noise(outcomes=[1, 3])
    m.move = pyo.Constraint(expr=m.y == m.x + m.u - m.w)
    m.cost = pyo.Objective(expr=m.u + 0.1 * m.y)
    options = {"grid": [0.0, 1, 2, 3, 4, 5, 6, width]}
    use_kernel(how == "compiled")
    if how == "tolerance":
        options = {"tolerance": 1e-6, "start": {"x": 0}}
    solution = dp.solve(m, horizon=2, **options)
    assert solution.value({"x": 0}) == approx(5.2)
    assert solution.bounds({"x": 0}) == approx((5.2, 5.2))


@pytest.mark.parametrize("width", WIDTHS)
def test_curves_between_wide_bounds(width):
    m = stage(u=pyo.Var(bounds=(0, width)))
    solution = solved(m, m.u - 3 * pyo.log(m.u))
    assert solution.bounds(ONE) == approx((3 - 3 * math.log(3),) * 2)
    m = stage(lambda m: pyo.log(m.u) >= m.x, u=pyo.Var(bounds=(0, width)))
    assert solved(m, m.u).value(ONE) == approx(math.e)


@pytest.mark.parametrize("width", WIDTHS)
def test_a_search_between_wide_bounds(width):
    m = stage(lambda m: m.u**2 <= 4 * m.x, u=pyo.Var(bounds=(-width, width)))
    assert solved(m, (m.u - 3) ** 2, method="local").policy(ONE)["u"] == approx(2)


@pytest.mark.parametrize("width", [1e5, *WIDTHS])
@pytest.mark.parametrize(
    "rows",
    [
        (lambda m: m.u >= m.v + m.x, lambda m: m.v >= m.u + 1),
        (lambda m: m.u**2 <= m.x, lambda m: m.u >= 2 + m.v**2),
    ],
)
def test_rows_that_contradict_each_other(rows, width):
    m = stage(*rows, u=pyo.Var(bounds=(-width, width)), v=pyo.Var(bounds=(-width, width)))
    with pytest.warns(dp.ModelWarning, match="No node of the first stage is feasible"):
        assert solved(m, m.u).value(ONE) == math.inf


@pytest.mark.parametrize("solver", [None, "piqp"])
@pytest.mark.parametrize("integer", [False, True])
def test_a_wide_bound_that_is_meant(solver, integer):
    """A tiny need makes the bound look like a formality, but the gain lies there."""
    within = pyo.Binary if integer and solver is None else pyo.UnitInterval
    m = stage(
        lambda m: m.u + m.v >= 1e-3 * m.x,
        lambda m: m.gain <= 1e-10 * m.u + m.z,
        u=pyo.Var(bounds=(0, 1e10)),
        v=pyo.Var(bounds=(0, None)),
        gain=pyo.Var(bounds=(0, 5)),
        z=pyo.Var(within=within),
    )
    assert solved(m, m.v + 0.5 * m.z - m.gain, solver=solver).value(ONE) == approx(-1.5)


@pytest.mark.parametrize("solver", [None, "highs", "scip", needs("cbc"), needs("glpk")])
@pytest.mark.parametrize("big", [1e9, 1e20])
def test_a_fixed_charge(big, solver):
    m = stage(
        lambda m: m.u <= big * m.z,
        lambda m: m.u + m.short >= 3 * m.x,
        u=pyo.Var(bounds=(0, big)),
        short=pyo.Var(bounds=(0, big)),
        z=pyo.Var(within=pyo.Binary),
    )
    assert solved(m, m.u + 5 * m.z + 4 * m.short, solver=solver).value(ONE) == approx(8)


def either_or(big):
    m = stage(
        lambda m: m.u <= 2 * m.x + big * m.z,
        lambda m: m.u >= 7.3 - big * (1 - m.z),
        lambda m: m.distance >= m.u - 5,
        lambda m: m.distance >= 5 - m.u,
        u=pyo.Var(bounds=(0, big)),
        distance=pyo.Var(bounds=(0, None)),
        z=pyo.Var(within=pyo.Binary),
    )
    return solved(m, m.distance)


def test_either_or():
    assert either_or(1e9).value(ONE) == approx(2.3)


def test_a_big_m_that_swallows_its_constraint_is_named():
    with pytest.raises(dp.SolverError, match="big-M"):
        either_or(1e15).value(ONE)


@pytest.mark.parametrize("unit", [1e-6, 1e-10])
def test_a_curved_row_is_all_that_limits_a_variable(unit):
    m = stage(lambda m: (unit * m.u) ** 2 <= m.x, u=pyo.Var(bounds=(0, None)))
    assert solved(m, -m.u).value(ONE) == approx(-1 / unit)


def test_rows_that_are_nearly_parallel_are_not_unbounded():
    m = stage(
        lambda m: m.u <= m.v + m.x,
        lambda m: m.v <= (1 - 1e-8) * m.u,
        u=pyo.Var(bounds=(0, None)),
        v=pyo.Var(bounds=(0, None)),
    )
    assert solved(m, -m.u).value(ONE) == approx(-1e8)


def test_an_optimum_far_out_beside_a_binary():
    m = stage(u=pyo.Var(bounds=(0, None)), z=pyo.Var(within=pyo.Binary))
    solution = solved(m, 1e-12 * m.u - pyo.log(m.u) + m.z, solver="scip")
    assert solution.value(ONE) == approx(1 - math.log(1e12))


def test_a_small_difference_of_large_variables():
    m = stage(
        lambda m: m.u == 1e8 * m.x,
        lambda m: m.v >= m.u + 0.01,
        lambda m: m.t >= m.v - m.u,
        **{name: pyo.Var(bounds=(0, 1e9)) for name in "uvt"},
    )
    assert solved(m, m.t).value(ONE) == approx(0.01, rel=2e-6)  # 1e8 is held to 1.5e-8


@pytest.mark.parametrize("solver", [None, "scip"])
def test_the_policy_beside_a_penalty_that_is_paid(solver):
    m = stage(
        lambda m: m.short >= m.x,
        lambda m: m.u + m.v >= 4.5 * m.x,
        u=pyo.Var(bounds=(0, 10), within=pyo.Integers),
        v=pyo.Var(bounds=(0, 10)),
        short=pyo.Var(bounds=(0, None)),
    )
    policy = solved(m, 1e12 * m.short + m.u + 3 * m.v, solver=solver).policy(ONE)
    assert policy == approx({"u": 5, "v": 0, "short": 1}, abs=1e-6)


def test_a_cut_from_the_far_end_holds_near_zero():
    """The newsvendor again, with a backlog that is too dear to be used."""
    m = block((-1e12, 1e12))
    m.u, m.w = pyo.Var(bounds=(0, 1e12)), dp.Noise(outcomes=[1, 3])
    m.held = dp.Recourse(bounds=(0, None))
    m.move = pyo.Constraint(expr=m.y == m.x + m.u - m.w)
    m.stock = pyo.Constraint(expr=m.held >= 0.1 * m.y)
    m.backlog = pyo.Constraint(expr=m.held >= -9 * m.y)
    m.cost = pyo.Objective(expr=m.u + m.held)
    solution = dp.solve(m, horizon=2, grid=[-1e12, 0, 1, 2, 3, 4, 5, 6, 1e12])
    assert solution.bounds({"x": 0}) == approx((5.2, 5.2), rel=1e-4)
