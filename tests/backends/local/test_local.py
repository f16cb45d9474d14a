"""The local method: its inner LP, enumeration, the binary program, and the choice between them."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from oracles import optimum_of
from problems import block, fixed_cost, shop
from pytest import approx
from scipy.optimize import linprog

import pyomo_dp as dp
from models import dubins
from pyomo_dp.grids import Grid
from pyomo_dp.kernels.envelope import interpolate


def inner_lp(axes, values, point):
    """The paper's LP over the corners of the cell that holds the point."""
    if any(
        not axis[0] - 1e-12 <= x <= axis[-1] + 1e-12 for axis, x in zip(axes, point, strict=True)
    ):
        return math.inf
    cell = [
        np.clip(np.searchsorted(a, x) - 1, 0, len(a) - 2) for a, x in zip(axes, point, strict=True)
    ]
    corners = [c for c in itertools.product(*[(i, i + 1) for i in cell]) if np.isfinite(values[c])]
    if not corners:
        return math.inf
    matrix = [[*(axis[i] for axis, i in zip(axes, c, strict=True)), 1] for c in corners]
    result = linprog([values[c] for c in corners], A_eq=np.transpose(matrix), b_eq=[*point, 1])
    return result.fun if result.status == 0 else math.inf


def text(solution):
    return " ".join(str(solution).split())


@pytest.mark.long
@pytest.mark.parametrize("dimension", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("holes", [0, 0.25])
def test_the_inner_kernel_agrees_with_linprog(dimension, holes):
    rng = np.random.default_rng(dimension)
    axes = tuple(
        np.cumsum(rng.uniform(0.5, 1, 4) if k % 2 else np.ones(4)) for k in range(dimension)
    )
    values = rng.integers(0, 3, (4,) * dimension) + rng.normal(size=(4,) * dimension) * (
        dimension != 4
    )
    values[rng.random(values.shape) < holes] = np.inf
    # Whole, half and random positions: nodes, faces, ties and ordinary points.
    position = np.where(
        rng.random((60, dimension)) < 0.4,
        rng.integers(0, 7, (60, dimension)) / 2,
        rng.uniform(0, 3, (60, dimension)),
    )
    points = np.column_stack(
        [np.interp(p, range(4), a) for p, a in zip(position.T, axes, strict=True)]
    )
    expected = [inner_lp(axes, values, point) for point in points]
    found, nodes, weights = interpolate(Grid(axes), values.ravel(), points)
    assert found == approx(expected, abs=1e-9)
    feasible = np.isfinite(found)
    mixed = (weights[..., None] * Grid(axes).points()[nodes]).sum(axis=1)
    assert mixed[feasible] == approx(points[feasible])
    assert interpolate(Grid(axes), values.ravel(), points, weights=False)[0] == approx(
        expected, abs=1e-9
    )


class Bumpy:
    """Integer actions, linear dynamics, and a terminal term that is far from convex."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.n = n = 1 + seed % 2
        self.axes = [np.sort([0, 1, *rng.uniform(0.1, 0.9, 4 - n)]) for _ in range(n)]
        self.push, self.prices = rng.uniform(-0.3, 0.3, (n, 2)), rng.uniform(-0.3, 0.3, 2)
        self.noise, self.chances = rng.uniform(-0.2, 0.2, 2), np.array([0.3, 0.7])
        self.observed, self.risk = seed % 3 == 0, dp.CVaR(0.5, 0.6) if seed % 4 == 2 else None
        self.state = rng.uniform(0.1, 0.9, n)

    def solve(self, **options):
        m = pyo.ConcreteModel()
        m.x = dp.State(range(self.n), bounds=(0, 1))
        m.y = dp.NextState(m.x)
        m.u = pyo.Var([0, 1], within=pyo.Integers, bounds=(-1, 1))
        m.w = dp.Noise(outcomes=self.noise, probabilities=self.chances, observed=self.observed)
        u = np.array([m.u[0], m.u[1]])
        m.move = pyo.Constraint(
            range(self.n), rule=lambda m, i: m.y[i] == m.x[i] + self.push[i] @ u + m.w
        )
        m.limit = pyo.Constraint(expr=m.u[0] + m.u[1] <= 3 * m.x[0] - 0.5)
        m.cost = pyo.Objective(expr=self.prices @ u + pyo.cos(9 * m.x[0]) + m.w * m.u[0])
        grid, terminal = {"x": self.axes}, pyo.sin(7 * sum(m.y.values()))
        return dp.solve(m, horizon=2, grid=grid, terminal=terminal, risk=self.risk, **options)

    def brute_force(self):
        def measured(totals):
            if np.isinf(totals).any() or not self.risk:
                return self.chances @ totals
            tail = (totals + np.maximum(totals - totals[:, None], 0) @ self.chances / 0.5).min()
            return 0.4 * self.chances @ totals + 0.6 * tail

        def bellman(values, x):
            totals = np.array(
                [
                    [
                        self.prices @ u
                        + np.cos(9 * x[0])
                        + w * u[0]
                        + inner_lp(self.axes, values, x + self.push @ u + w)
                        for w in self.noise
                    ]
                    for u in itertools.product((-1, 0, 1), repeat=2)
                    if sum(u) <= 3 * x[0] - 0.5
                ]
            )
            return measured(totals.min(axis=0)) if self.observed else min(map(measured, totals))

        nodes = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)
        last = np.sin(7 * nodes.sum(axis=-1))
        return bellman(np.apply_along_axis(lambda x: bellman(last, x), -1, nodes), self.state)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(8))
def test_enumeration_the_binary_program_and_brute_force_agree(seed):
    model = Bumpy(seed)
    expected, state = model.brute_force(), {"x": model.state}
    enumerated = model.solve()
    assert "by enumeration" in text(enumerated)
    assert enumerated.value(state) == approx(expected, abs=1e-9)
    assert optimum_of(enumerated.subproblem(state)) == approx(expected, abs=1e-6)
    assert model.solve(solver="highs").value(state) == approx(expected, abs=1e-7)
    if seed < 2:
        assert model.solve(solver="scip").value(state) == approx(expected, abs=1e-6)
        assert model.solve(solver="highs", actions={"u[0]": 3}).value(state) == approx(
            expected, abs=1e-7
        )


def one_action(cost, bounds=(-2, 2)):
    m = block((0, 1))
    m.u = pyo.Var(bounds=bounds)
    m.stay = pyo.Constraint(expr=m.y == m.x)
    m.cost = pyo.Objective(expr=cost(m.u, m.x))
    return m


TRIGONOMETRIC = [f"{a}{f}{h}" for a in ("", "a") for f in ("sin", "cos", "tan") for h in ("", "h")]
UNARY = ["ceil", "floor", "exp", "log", "log10", "sqrt", *TRIGONOMETRIC]


@pytest.mark.parametrize("name", UNARY)
def test_every_unary_function_with_undefined_points_infeasible(name):
    def defined(u):
        try:
            return getattr(math, name)(u + 0.25) - 0.3 * u
        except ValueError:
            return math.inf

    m = one_action(lambda u, x: getattr(pyo, name)(u + x) - 0.3 * u)
    solution = dp.solve(m, horizon=1, grid=2, actions={"u": 17})
    assert solution.value({"x": 0.25}) == approx(min(map(defined, np.linspace(-2, 2, 17))))


@pytest.mark.parametrize("name", UNARY[2:])
def test_scip_takes_every_smooth_function(name):
    low, high = (1.2, 2) if name == "acosh" else (0.1, 0.7)
    m = one_action(lambda u, x: getattr(pyo, name)(u) * (x - 2) + u, (low, high))
    best = min(-1.5 * getattr(math, name)(u) + u for u in np.linspace(low, high, 4001))
    solution = dp.solve(m, horizon=1, grid=2, method="local", solver="scip")
    assert solution.value({"x": 0.5}) == approx(best, abs=1e-6)


@pytest.mark.parametrize(
    ("cost", "best"),
    [
        (lambda u, x: 1 / u, -1),
        (lambda u, x: u**0.5 + 2**u, 1),
        (lambda u, x: -abs(u - x), -2.5),
        (lambda u, x: pyo.Expr_if(u > 0, pyo.log(u) - 1, 5), -1),
        (lambda u, x: pyo.Expr_if(pyo.inequality(0, u, 1), -u, 0), -1),
        (lambda u, x: pyo.Expr_if(u == 1, -3, u), -3),
        (lambda u, x: pyo.Expr_if(pyo.sqrt(u) <= 1, 1, 0) + u, 1),
    ],
)
def test_arithmetic_and_conditions(cost, best):
    solution = dp.solve(one_action(cost), horizon=1, grid=2, actions={"u": 5})
    assert solution.value({"x": 0.5}) == approx(best)


def test_rounding_does_not_push_a_next_state_off_a_face_or_an_edge():
    m = block((0, 0.3))
    m.u = pyo.Var(bounds=(0, 0.2))
    m.move = pyo.Constraint(expr=m.y == m.x + m.u)
    m.cost = pyo.Objective(expr=-m.u)
    solution = dp.solve(
        m, horizon=1, grid=4, actions={"u": [0.0, 0.2]}, terminal=1e-9 / abs(m.y - 0.1)
    )
    assert 0.1 + 0.2 > 0.3
    assert solution.policy({"x": 0.1}) == {"u": 0.2}
    assert solution.value({"x": 0}) == approx(-0.2, abs=1e-7)


def test_the_search_finds_the_deeper_of_two_valleys_in_two_actions():
    m = one_action(lambda u, x: 0)
    m.v = pyo.Var(bounds=(-2, 2))
    m.cost.expr = (m.u**2 - 1) ** 2 + 0.01 * m.u + (m.v - m.u * m.x) ** 2
    solution = dp.solve(m, horizon=1, grid=2)
    u = min(np.roots([4, 0, -4, 0.01]))
    assert "search, not a proof" in text(solution)
    assert solution.policy({"x": 0.3}) == approx({"u": u, "v": 0.3 * u}, abs=1e-6)


def test_the_search_looks_again_for_a_narrow_feasible_set():
    m = one_action(lambda u, x: pyo.cos(u))
    m.window = pyo.Constraint(expr=(0.101, m.u, 0.105))
    assert dp.solve(m, horizon=1, grid=2).policy({"x": 0})["u"] == approx(0.105, abs=1e-8)


@pytest.mark.parametrize("options", [{"actions": {"u": [-1.0, 1.0]}}, {"solver": "highs"}, {}])
def test_a_periodic_state_wraps(options):
    m = block((0, 8), periodic=True)
    m.u = pyo.Var(bounds=(-1, 1))
    m.turn = pyo.Constraint(expr=m.y == m.x + m.u)
    solution = dp.solve(m, horizon=2, grid=9, terminal=abs(abs(m.y - 3) - 4), **options)
    assert solution.value({"x": 1}) == approx(0, abs=1e-8)
    assert solution.value({"x": -7}) == approx(0, abs=1e-8)
    assert solution.simulate({"x": 1}).y.iloc[-1] == approx(7)


def test_the_dubins_car_as_a_minlp():
    arguments = dubins.build(horizon=1, points=7, angles=5)
    solution, state = dp.solve(**arguments), {"x": 0.1, "y": -0.3, "heading": 6.2}
    m = arguments["stages"]
    m.steering.fix(solution.policy(state)["steering"])
    m.speed.fix(solution.policy(state)["speed"])
    program = pyo.TransformationFactory("dp.local").create_using(
        m, grid=arguments["grid"](1), values=arguments["terminal"], state=state
    )
    assert optimum_of(program) == approx(solution.value(state), abs=1e-6)


@pytest.mark.parametrize("solver", [None, "highs"])
def test_integer_states_mix_only_when_thinned(solver):
    m = block((0, 4), within=pyo.Integers)
    m.stay = pyo.Constraint(expr=m.y == m.x)
    options = {"horizon": 1, "terminal": m.y**2, "solver": solver}
    assert dp.solve(m, grid=3, **options).value({"x": 1}) == approx(1)
    thinned = dp.solve(m, grid={"x": 3}, **options)
    assert thinned.value({"x": 1}) == approx(2)
    assert thinned.bounds({"x": 1}) == (-math.inf, math.inf)
    m.stay.set_value(2 * m.y == m.x)
    assert dp.solve(m, **options).to_frame().value.tolist() == approx([0, math.inf, 1, math.inf, 4])


def test_auto_says_which_route_and_why():
    assert "convex, since the model is proven linear-convex" in text(
        dp.solve(shop(), horizon=1, grid=2)
    )
    assert "MILP by HiGHS (enumeration needs a formula for 'sold'" in text(
        dp.solve(shop(), horizon=1, grid=2, method="local")
    )
    assert "enumeration, compiled (4 combinations" in text(dp.solve(fixed_cost(True), horizon=1))
    m = one_action(lambda u, x: 0)
    m.v = pyo.Var([0, 1], bounds=(0, 1))
    m.cost.expr = pyo.sin(m.u) * m.v[0] - m.v[1] ** 2
    solution = dp.solve(m, horizon=1, grid=2)
    assert "MINLP by SCIP (there are too many actions" in text(solution)
    assert solution.value({"x": 0}) == approx(-2, abs=1e-6)


def test_a_solver_that_stops_at_a_gap_is_reported():
    rng, m = np.random.default_rng(0), block((0, 1))
    sizes = rng.integers(50, 100, (3, 40))
    m.take = pyo.Var(range(40), within=pyo.Binary)
    take = np.array(list(m.take.values()))
    m.room = pyo.Constraint(range(3), rule=lambda m, k: sizes[k] @ take <= 1000 + m.x)
    m.worth = pyo.Objective(expr=(sizes.sum(axis=0) + 10) @ take, sense=pyo.maximize)
    with pytest.warns(dp.ModelWarning, match="stopped at a relative gap"):
        solution = dp.solve(
            m, horizon=1, grid=2, solver="highs", solver_options={"mip_rel_gap": 0.2}
        )
    assert "stopped at a relative gap" in text(solution)


def test_solvers_that_cannot_choose_a_cell_are_refused():
    with pytest.raises(dp.SolverError, match=r"only local optima.*'highs', 'scip'"):
        dp.solve(fixed_cost(False), horizon=1, solver="ipopt")
    with pytest.raises(dp.ModelError, match="'x' is integer"):
        dp.solve(fixed_cost(False), horizon=1, method="convex")


def test_a_solver_gets_binaries_for_an_expr_if_on_decisions():
    solution = dp.solve(fixed_cost(True), horizon=3, solver="scip")
    assert solution.value({"x": 0}) == approx(67 / 16)


@pytest.mark.parametrize("explicit", [True, False])
def test_every_call_works_on_a_local_solution(explicit):
    solution, start = dp.solve(fixed_cost(explicit), horizon=3), {"x": 0}
    assert solution.marginal({"x": 1}) == approx({"x": (194 - 67) / 32})
    assert solution.to_frame(stage=0).u.tolist() == [3, 0, 0, 0]
    paths = list(itertools.product([0, 1, 1, 2], repeat=3))
    runs = solution.simulate(start, noise={"d": paths})
    assert runs[runs.stage == 2].cumulative.mean() == approx(67 / 16)
    frame = solution.evaluate_policy()
    assert frame.policy_value.tolist() == approx(frame.value.tolist())
    assert solution.error_bound().value == 0
    if not explicit:
        assert optimum_of(solution.subproblem(start)) == approx(67 / 16)
