"""Stages that differ only in numbers share their programs, and give what each would alone."""

import os
import pickle
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from varying import Varying

import pyomo_dp as dp
from pyomo_dp.algebra.evaluation import evaluate
from pyomo_dp.driver.arguments import read_problem
from pyomo_dp.recursion.sharing import families
from pyomo_dp.stage.family import Member, template
from pyomo_dp.stage.identity import fingerprints
from pyomo_dp.stage.model import Stage
from pyomo_dp.stage.sequence import read_stages

SEEDS = int(os.environ.get("PYOMO_DP_SEEDS", 16))


def programs(problem):
    return len({operator.programs for operator in problem.operators})


def routes(problem):
    return [(type(operator.route), operator.route.kind) for operator in problem.operators]


def check_reading(model):
    alone = read_problem(model.apart())
    assert all(type(stage) is Stage for stage in alone.stages)
    for source in (model.blocks(), model.stages()):
        shared = read_problem(source)
        assert shared.identity() == alone.identity()
        assert shared.classification == alone.classification
        assert routes(shared) == routes(alone)
        for stage, expected in zip(shared.stages, alone.stages, strict=True):
            assert repr(stage.reports) == repr(expected.reports)
            assert stage.mentioned == expected.mentioned


def check_values(model):
    expected = dp.solve(model.apart(), **model.options, workers=1)
    start = {"x": 2, "w": model.data.spread[0] + 1} if model.is_markov else {"x": 2}
    values = expected.to_frame(actions=False).value.tolist()
    for source in (model.blocks(), model.stages()):
        solution = dp.solve(source, **model.options, workers=1)
        assert solution.to_frame(actions=False).value.tolist() == approx(values, rel=1e-6, abs=1e-6)
        assert solution.value(start) == approx(expected.value(start), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_random_stages_are_read_as_each_is_alone(seed):
    check_reading(Varying(seed))


@pytest.mark.parametrize("seed", [0, 1, 4])
def test_random_stages_have_the_values_that_they_have_alone(seed):
    check_values(Varying(seed, count=5))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(100, 100 + SEEDS))
def test_many_random_stages(seed):
    check_reading(Varying(seed, count=12))
    check_values(Varying(seed, count=6))


def blocks(rule, numbers):
    def stage(b, t):
        b.x = dp.State(bounds=(0, 4))
        b.y = dp.NextState(b.x)
        b.u = pyo.Var(bounds=(-1, 1))
        b.move = pyo.Constraint(expr=b.y == b.x + b.u)
        rule(b, numbers[t])

    rule.model = m = pyo.ConcreteModel()
    m.stage = pyo.Block(range(len(numbers)), rule=stage)
    return m.stage


def priced(b, price):
    b.cost = pyo.Objective(expr=price * b.u)


def test_stages_that_differ_in_cost_share_constraints_and_programs():
    problem = read_problem(blocks(priced, [2.0, 3.0, -4.0, 5.0, 2.0]))
    assert programs(problem) == 1
    assert len({id(stage.constraints) for stage in problem.stages}) == 1
    assert problem.stages[0] is problem.stages[4]
    assert [str(stage.cost) for stage in problem.stages] == ["2*u", "3*u", "-4*u", "5*u", "2*u"]


def test_bounds_outcomes_and_probabilities_that_vary_are_shared():
    def rule(b, k):
        b.w = dp.Noise(outcomes=[0, k], probabilities=[1 / k, 1 - 1 / k], observed=True)
        b.sold = pyo.Var(bounds=(0, k / 2))
        b.market = pyo.Constraint(expr=b.sold <= b.w)
        b.profit = pyo.Objective(expr=b.sold, sense=pyo.maximize)

    sizes = np.arange(3.0, 10)
    solution = dp.solve(blocks(rule, sizes), grid=2)
    assert programs(solution._problem) == 1
    assert solution.value({"x": 1}) == approx(((1 - 1 / sizes) * sizes / 2).sum())
    assert solution.policy({"x": 1}, 2, noise={"w": 5})["sold"] == approx(2.5)
    assert solution.duals({"x": 1}, 2, noise={"w": 1}) == approx({"move": 0, "market": 1})


@pytest.mark.parametrize(("unit", "shift"), [(1e-10, 0), (1e10, 0), (1, 1e9)])
def test_numbers_that_vary_may_be_in_any_units(unit, shift):
    floors, rates = [1, 0, 2.5, 0.5, 3, 1.5], [2, 3, 2.5, 1e20, 4, 3.5]

    def stage(b, t):
        b.x = dp.State(bounds=(shift, shift + 4 * unit))
        b.y = dp.NextState(b.x, bounds=(shift + floors[t] * unit, None))
        b.u = pyo.Var(bounds=(-4 * unit, rates[t] * unit))
        b.move = pyo.Constraint(expr=b.y == b.x + b.u)
        b.cost = pyo.Objective(expr=(2 + t) * (b.y - shift) / unit)

    m = pyo.ConcreteModel()
    m.stage = pyo.Block(range(6), rule=stage)
    solution = dp.solve(m.stage, grid=9)
    assert programs(solution._problem) < 6
    assert solution.value({"x": shift}) == approx(np.dot(floors, range(2, 8)), rel=1e-6)


def test_a_variant_of_a_member_is_a_stage_of_its_own():
    solution = dp.solve(blocks(priced, [2.0, 3.0, 4.0]), grid=5)
    operator, future = solution._problem.operators[2], solution._solved.future(2)
    variant = replace(operator.stage, cost=-10 * operator.stage.cost)
    assert type(variant) is Stage and variant.constraints is operator.stage.constraints
    assert operator.apply(np.array([[2.0]]), future, 2).values == approx(-4)
    assert operator.for_stage(variant).apply(np.array([[2.0]]), future, 2).values == approx(-40)


def test_a_solution_of_shared_stages_survives_pickling():
    solution = dp.solve(blocks(priced, [2.0, 3.0, 4.0]), grid=5)
    assert pickle.loads(pickle.dumps(solution)).value({"x": 2}) == approx(-7)


def test_members_are_convex_though_their_template_is_not_proven_so():
    def rule(b, k):
        b.cost = pyo.Objective(expr=k * b.u * b.u + 2 * b.u * b.x + b.x * b.x / (k - 1))

    assert read_problem(blocks(rule, [2.5, 3.0, 4.0, 5.0])).method == "convex"


def test_one_member_that_is_not_convex_is_named():
    def rule(b, k):
        b.cost = pyo.Objective(expr=b.u * b.u + k * b.u * b.x + b.x * b.x)

    problem = read_problem(blocks(rule, [0.5, 1.5, 3.0, 0.25]))
    assert problem.method == "local"
    assert problem.classification.reason.startswith("stage 2: ")


def test_a_coefficient_that_varies_does_not_cost_a_stage_its_enumeration():
    def rule(b, k):
        b.u.domain = pyo.Integers
        b.z = pyo.Var()
        b.gives = pyo.Constraint(expr=k[0] * b.z == b.u)
        b.cost = pyo.Objective(expr=k[1] * b.z)

    numbers = [(size, price) for size in (2.0, 4.0) for price in (3.0, 5.0, 7.0)]
    alone = read_problem([blocks(rule, numbers)[0]])
    problem = read_problem(blocks(rule, numbers))
    assert routes(problem) == routes(alone) * 6 and programs(problem) <= 2


def ranged(b, k):
    b.least = pyo.Param(mutable=True, initialize=k)
    b.c = pyo.Constraint(expr=(b.least, b.u, 0.5))


@pytest.mark.parametrize(
    ("change", "numbers", "message"),
    [
        (priced, [2.0, 3.0, np.nan, 4.0], r"Objective 'stage\[2\].cost' holds a NaN"),
        (priced, [2.0, np.inf, 3.0, np.nan], r"Objective 'stage\[1\].cost' holds a NaN"),
        (lambda b, k: b.u.setlb(k), [0.1, 0.2, 1.5, 0.3], r"'stage\[2\].u' has no value within"),
        (lambda b, k: b.x.setlb(k), [0.1, 0.2, 0.3, 5.0], r"'stage\[3\].x' has no value within"),
        (lambda b, k: b.x.fix(1) if k else None, [0, 0, 1], r"State 'stage\[2\].x' is fixed"),
        (
            ranged,
            [0.1, 0.2, 0.7],
            r"'stage\[2\].c' asks for a value between 0.7 and 0.5",
        ),
        (
            lambda b, k: b.add_component("c", pyo.Constraint(expr=b.u <= b.model().stage[0].u + k)),
            [0.1, 0.2, 0.3],
            r"'stage\[0\].u' is outside the stage",
        ),
        (lambda b, k: b.deactivate() if k else None, [0, 1, 0], r"'stage\[1\]' is deactivated"),
    ],
)
def test_a_fault_in_any_block_is_found(change, numbers, message):
    with pytest.raises(dp.ModelError, match=message):
        read_problem(blocks(change, numbers))


def with_params(b, k):
    m = b.model()
    if not hasattr(m, "price"):
        m.price = pyo.Param(range(4), mutable=True, initialize=dict(enumerate([2, 3, 5, 7])))
    b.cost = pyo.Objective(expr=m.price[b.index()] * b.u + m.price[0] * b.x)


def with_a_fixed_var(b, k):
    b.level = pyo.Var()
    b.level.fix(k)
    b.limit = pyo.Constraint(expr=b.u <= b.level)


def with_a_part(b, k):
    b.part = pyo.Block()
    b.part.w = dp.Noise(outcomes=[k, 2 * k], observed=True)
    b.v = dp.Noise(outcomes=[0, 1], observed=True)
    b.part.z = pyo.Var(["a", "b"], bounds=(0, k * b.part.w))
    b.cost = pyo.Objective(expr=b.v - sum(b.part.z.values()))


def with_functions(b, k):
    test = pyo.Expr_if(b.x <= k, 2 * k, b.x)
    b.cost = pyo.Objective(expr=(pyo.exp if k < 3 else pyo.cosh)(b.u / k) + test + b.x**k)


def with_an_idle_var(b, k):
    b.idle = pyo.Var(bounds=(min(k, 3), 9))
    b.maybe = pyo.Var(bounds=(-1, 1))
    b.k = pyo.Param(mutable=True, initialize=k)
    b.cost = pyo.Objective(expr=(b.k - 2) * b.maybe + pyo.Expr_if(b.k <= 3, b.u, b.x))


def with_shared_terms(b, k):
    long = pyo.exp(sum(pyo.sin(j * b.u + b.x) for j in range(2, 12)))
    b.named = pyo.Expression(expr=k * pyo.cos(b.u) + pyo.cos(b.x))
    b.cost = pyo.Objective(expr=k * long - 0.5 * long + k * k * b.named + b.named)


def with_data_that_cancel(b, k):
    b.a, b.b = (pyo.Param(mutable=True, initialize=k) for _ in range(2))
    b.limit = pyo.Constraint(expr=b.u * pyo.exp((b.a - b.b) * b.x + b.a) <= 9)


def with_deactivated_parts(b, k):
    b.other = pyo.Objective(expr=b.x)
    b.other.deactivate()
    b.unit = pyo.Block(
        [1, 2], rule=lambda own, j: own.add_component("c", pyo.Constraint(expr=b.u <= j * k))
    )
    b.unit[1 if k < 3 else 2].deactivate()
    b.moves = pyo.Reference(b.u)


def with_other_parts(b, k):
    b.u.domain = pyo.NonNegativeReals if k < 3 else pyo.Integers
    b.limit = pyo.Constraint(expr=b.u <= k)
    b.cost = pyo.Objective(expr=b.u)
    if k == 2:
        b.limit.deactivate()


@pytest.mark.parametrize(
    "rule",
    [
        with_params,
        with_a_fixed_var,
        with_a_part,
        with_functions,
        with_an_idle_var,
        with_shared_terms,
        with_data_that_cancel,
        with_deactivated_parts,
        with_other_parts,
    ],
)
def test_blocks_that_look_alike_are_each_read_as_written(rule):
    stages = blocks(rule, [1.5, 2.0, 3.5, 4.0])
    read = read_problem(stages).stages
    assert rule is with_functions or any(isinstance(stage, Member) for stage in read)
    for stage, block in zip(read, stages.values(), strict=True):
        [alone] = read_problem([block]).stages
        assert fingerprints(stage) == fingerprints(alone)
        assert repr(stage.reports) == repr(alone.reports)


def random_expression(rng, leaves, depth):
    if depth == 0 or rng.random() < 0.15:
        return leaves[rng.integers(len(leaves))]
    a, b = (random_expression(rng, leaves, depth - 1) for _ in range(2))
    forms = [
        lambda: a + b,
        lambda: a - 0.3 * b,
        lambda: a * b,
        lambda: a * b,
        lambda: a / (4 + pyo.sin(b)),
        lambda: a / (5 + leaves[0]),
        lambda: abs(a) + a,
        lambda: a**2 - b,
        lambda: (2 + pyo.cos(a)) ** leaves[1],
        lambda: pyo.Expr_if(leaves[rng.integers(4)] <= 1, a, b),
    ]
    return forms[rng.integers(len(forms))]()


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_template_is_each_of_its_members_for_any_expression(seed):
    data = np.random.default_rng(seed).choice([-2, 0, 0.5, 1, 2.5, 3], (12, 2))

    def rule(b, numbers):
        rng = np.random.default_rng(seed)
        b.p = pyo.Param([0, 1], mutable=True, initialize=dict(enumerate(numbers)))
        leaves = [b.p[0], b.p[1], b.x, b.u, 0.7 * b.u + numbers[0]]
        b.cost = pyo.Objective(expr=random_expression(rng, leaves, 3))

    stages, point = blocks(rule, data.tolist()), {"x": 1.3, "u": -0.4}
    read = read_stages(stages, None).stages
    templates = {}
    for members in families(read).values():
        stage, numbers = template(members)
        templates |= {own: (stage, row) for own, row in zip(members, numbers, strict=True)}
    for stage, block in zip(read, stages.values(), strict=True):
        assert fingerprints(stage) == fingerprints(read_stages(block, 1).stages[0])
        shared, numbers = templates.get(stage, (stage, ()))
        [[cost]] = evaluate([shared.cost], point | dict(zip(shared.data, numbers, strict=True)), 1)
        block.x.value, block.u.value = point.values()
        assert cost == approx(pyo.value(block.cost), rel=1e-12, abs=1e-12)
