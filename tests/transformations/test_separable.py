"""The separable form of a random objective has the objective's values."""

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import block
from pytest import approx

import pyomo_dp as dp
from pyomo_dp.algebra.evaluation import evaluate
from pyomo_dp.algebra.term import Term
from pyomo_dp.stage.read import BlockReader
from pyomo_dp.transformations.formulate import Layout, formulate
from pyomo_dp.transformations.separable import separate


def random_stage(rng):
    m = block((1, 2))
    m.u, m.v = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(-2, -1))
    m.w = dp.Noise(outcomes=[1, 2], observed=True)
    factors = [m.u, -m.v, m.u - m.v, 3 * m.u + m.w, m.u + m.x - 0.5, -2 * m.v + m.y, m.w * m.u]
    shapes = [
        lambda a, b: a**2,
        lambda a, b: a * a + a * b + b * b,
        lambda a, b: a * (a - 3),
        lambda a, b: a * b,
        lambda a, b: -((-a) ** 3),
        lambda a, b: a**1.5 - pyo.sqrt(b),
        lambda a, b: 2 / a + 1 / b**2 - 1 / (-b),
        lambda a, b: 2**a - pyo.log10(b),
    ]
    weights = [1, 0.3, m.w, m.x / 7, m.w - 1.5, -1]
    cost = 0
    for _ in range(rng.integers(1, 4)):
        a, b = (factors[k] for k in rng.integers(len(factors), size=2))
        cost += weights[rng.integers(len(weights))] * shapes[rng.integers(len(shapes))](a, b)
    m.cost = pyo.Objective(expr=cost)
    return BlockReader(m).stage


def value_of(separable, count, inputs):
    """Each added variable follows from its row."""
    linear, inputs = separable.linear, dict(inputs)
    for variable, row in zip(linear.variables[count:], linear.rows, strict=True):
        inputs[variable.name] = -evaluate([row.body], inputs | {variable.name: 0.0}, 1).item()
    for variable in linear.variables:
        assert variable.lower <= inputs[variable.name] <= variable.upper
    total = evaluate([linear.objective], inputs, 1).item()
    for name, (weight, (power, is_exponential)) in separable.curves.items():
        z = inputs[name]
        curve = np.exp(z) if is_exponential else abs(z) ** power if power else np.log(z)
        total += evaluate([weight], inputs, 1).item() * curve
    return total


@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_same_function_or_is_refused(seed):
    rng, taken = np.random.default_rng(seed), 0
    for _ in range(100):
        stage = random_stage(rng)
        program = formulate(stage, Layout(), 1.0, None)
        if isinstance(separable := separate(program, stage), Term):
            continue
        names = (*program.parameters, *program.columns)
        inputs = dict(zip(names, rng.uniform(1, 2, len(names)), strict=True))
        inputs["v"] = -rng.uniform(1, 2)
        wanted = evaluate([program.objective], inputs, 1).item()
        assert value_of(separable, len(program.variables), inputs) == approx(wanted, rel=1e-10)
        taken += 1
    assert taken > 15
