"""A discrete distribution has its own probabilities."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from problems import block
from pytest import approx
from scipy import stats

import pyomo_dp as dp


def law(*sets, **arguments):
    m = pyo.ConcreteModel()
    m.w = dp.Noise(*sets, **arguments)
    return m.w.law()


def test_poisson_with_its_tail_in_the_last_outcome():
    exact = [math.exp(-6) * 6**k / math.factorial(k) for k in range(80)]
    last = next(k for k in range(80) if sum(exact[k + 1 :]) <= 1e-9)
    found = law(outcomes=stats.poisson(6))
    assert found.outcomes.ravel().tolist() == list(range(last + 1))
    assert found.table[0] == approx([*exact[:last], sum(exact[last:])], rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("distribution", "mean", "variance"),
    [
        (stats.poisson(1e4), 1e4, 1e4),
        (stats.poisson(mu=3, loc=0.1), 3.1, 3),
        (stats.poisson(0), 0, 0),
        (stats.binom(4, 0.5, 10), 12, 1),
        (stats.geom(0.25), 4, 12),
        (stats.skellam(2, 3), -1, 5),
        (stats.randint(1, 7), 3.5, 35 / 12),
        (stats.hypergeom(10, 5, 2), 1, 4 / 9),
        (stats.poisson_binom([0.5, 0.1]), 0.6, 0.34),
        (stats.rv_discrete(values=([0.5, 1e6 + 0.5], [0.5, 0.5])), 5e5 + 0.5, 25e10),
    ],
)
def test_moments(distribution, mean, variance):
    found = law(outcomes=distribution)
    values, chances = found.outcomes.ravel(), found.table[0]
    assert chances @ values == approx(mean, rel=1e-7)
    assert chances @ (values - mean) ** 2 == approx(variance, rel=1e-6)


def test_members_are_independent():
    found = law([1, 2], outcomes=stats.bernoulli([0.1, 0.5]))
    assert found.outcomes.tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert found.table[0] == approx([0.45, 0.45, 0.05, 0.05])


def test_a_solve_and_draws_from_the_distribution():
    m = block()
    m.w = dp.Noise(outcomes=stats.poisson(8))
    m.cost = pyo.Objective(expr=m.w**2 + m.y)
    solution = dp.solve(m, horizon=1, grid=2)
    assert solution.value({"x": 0}) == approx(72)
    runs = solution.simulate({"x": 0}, runs=400, seed=0, draw="distribution")
    assert runs.w.mean() == approx(8, abs=0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outcomes": stats.zipf(1.5)}, "more than 100,000 outcomes.*samples="),
        ({"outcomes": stats.poisson(-1)}, "out of range"),
        ({"outcomes": stats.poisson}, "needs its parameter mu"),
        ({"outcomes": stats.poisson([1, 2])}, "another number of variables"),
        ({"outcomes": stats.poisson(1), "probabilities": [1]}, "its own probabilities"),
        ({"outcomes": stats.poisson(1), "sampling": "quantile"}, "needs samples="),
        ({"outcomes": stats.norm()}, "needs samples="),
        ({"outcomes": [1, 2], "probabilities": [0.5, 0.499]}, "sum to 0.999. If a tail"),
        ({"outcomes": [1, 2], "probabilities": [0.5, 0.500001]}, "sum to 1.000001"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(dp.ModelError, match=message):
        law(**arguments)


def test_probabilities_may_lack_a_tail():
    counts = np.arange(26)
    found = law(outcomes=counts, probabilities=stats.poisson(8).pmf(counts))
    assert found.table.sum() == approx(1, abs=1e-14)
    assert found.table[0] @ counts == approx(8, abs=1e-5)


NEWER = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")


@NEWER
def test_the_newer_discrete_classes():
    found = law([0, 1], outcomes=stats.Binomial(n=[1, 2], p=0.25))
    assert found.outcomes.tolist() == [[a, b] for a in range(2) for b in range(3)]
    assert found.table[0] * 64 == approx([27, 18, 3, 9, 6, 1])
    made = law(outcomes=stats.make_distribution(stats.poisson)(mu=6))
    assert made.table[0] == approx(law(outcomes=stats.poisson(6)).table[0], rel=1e-6)
    with pytest.raises(dp.ModelError, match="out of range"):
        law(outcomes=stats.Binomial(n=3, p=2))
    with pytest.raises(dp.ModelError, match="another number of variables"):
        law(outcomes=stats.Binomial(n=[1, 2], p=0.25))


@pytest.mark.parametrize("sampling", ["random", "quantile", "sobol"])
def test_the_newer_continuous_classes(sampling):
    normal = stats.Normal(mu=10, sigma=2)
    mixture = stats.Mixture([normal, stats.Uniform(a=0, b=4)], weights=[0.75, 0.25])
    for distribution, mean in ((normal, 10), (2 * normal + 1, 21), (mixture, 8)):
        found = law(outcomes=distribution, samples=512, sampling=sampling)
        assert found.outcomes.mean() == approx(mean, abs=0.5 if sampling == "random" else 0.02)


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_a_newer_class_with_a_parameter_for_each_member(sampling):
    for mu, means in (([0, 100], [0, 100]), (7, [7, 7])):
        found = law([0, 1], outcomes=stats.Normal(mu=mu, sigma=1), samples=256, sampling=sampling)
        assert found.outcomes.mean(axis=0) == approx(means, abs=0.3)
        assert abs(np.corrcoef(found.outcomes.T)[0, 1]) < 0.2


def test_a_newer_class_is_sampled_and_drawn_from():
    with pytest.raises(dp.ModelError, match="needs samples="):
        law(outcomes=stats.Normal())
    with pytest.raises(dp.ModelError, match="the class Normal"):
        law(outcomes=stats.Normal, samples=3)
    m = block()
    m.w = dp.Noise(outcomes=stats.Uniform(a=0, b=4), samples=2, sampling="quantile")
    m.cost = pyo.Objective(expr=m.w**2 + m.y)
    solution = dp.solve(m, horizon=1, grid=2)
    assert solution.value({"x": 0}) == approx(5)
    drawn = solution.simulate({"x": 0}, runs=500, seed=0, draw="distribution").w
    assert drawn.nunique() == 500
    assert drawn.mean() == approx(2, abs=0.2)


@pytest.mark.parametrize(
    "rule",
    [
        lambda m: stats.Normal(mu=m.mean, sigma=1),
        lambda m: stats.Normal() + m.mean,
        lambda m: stats.multivariate_normal([m.mean], [[1]]),
    ],
)
def test_a_distribution_that_takes_no_param_is_refused_with_a_way_out(rule):
    m = pyo.ConcreteModel()
    m.mean = pyo.Param(initialize=3, mutable=True)
    with pytest.raises(dp.ModelError, match=r"only numbers.*stats\.norm\("):
        m.w = dp.Noise(outcomes=rule, samples=3)
    with pytest.raises(TypeError):  # a mistake that has nothing to do with Params
        m.v = dp.Noise(outcomes=lambda m: stats.Normal(mu="three"), samples=3)


def test_labelled_parameters_suit_a_family_that_takes_no_list():
    least = pd.Series({"b": 1, "a": 7})
    found = law(["a", "b"], outcomes=stats.randint(least, least + 1), samples=2)
    assert np.unique(found.outcomes, axis=0).tolist() == [[7, 1]]
