"""A synthetic Markov decision process, beside QuantEcon's DiscreteDP."""

import math
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from scipy import sparse

import pyomo_dp as dp

from .measure import Figure, Figures, check_agreement, timed, timed_solve

STATES, ACTIONS, OUTCOMES, DISCOUNT = 10_000, 20, 10, 0.95
# Whether each is a target. The last takes about as long as one pass over the Params' entries.
METHODS = {"policy_iteration": True, "value_iteration": True, "modified_policy_iteration": False}


class Tables(NamedTuple):
    """By state and action, and the last two also by outcome."""

    reward: NDArray[np.float64]
    successor: NDArray[np.int64]
    chance: NDArray[np.float64]


def random_tables(states: int, actions: int, outcomes: int, seed: int = 0) -> Tables:
    rng = np.random.default_rng(seed)
    return Tables(
        rng.normal(size=(states, actions)),
        rng.integers(states, size=(states, actions, outcomes)),
        rng.dirichlet(np.ones(outcomes), size=(states, actions)),
    )


def block(tables: Tables) -> pyo.ConcreteModel:
    def param(array: NDArray[Any]) -> pyo.Param:
        return pyo.Param(*map(range, array.shape), initialize=dict(np.ndenumerate(array)))

    states, actions, outcomes = tables.chance.shape
    m = pyo.ConcreteModel()
    m.reward, m.successor, m.chance = map(param, tables)
    m.state = dp.State(bounds=(0, states - 1), within=pyo.Integers)
    m.next_state = dp.NextState(m.state)
    m.action = pyo.Var(bounds=(0, actions - 1), within=pyo.Integers)
    m.luck = dp.Noise(
        outcomes=range(outcomes),
        probabilities=[m.chance[m.state, m.action, k] for k in range(outcomes)],
    )
    m.move = pyo.Constraint(expr=m.next_state == m.successor[m.state, m.action, m.luck])
    m.total = pyo.Objective(expr=m.reward[m.state, m.action], sense=pyo.maximize)
    return m


def discrete_dp(tables: Tables, discount: float) -> Any:
    """In its sparse form, with a row for each pair of a state and an action."""
    from quantecon.markov import DiscreteDP

    states, actions, outcomes = tables.chance.shape
    pairs = np.arange(states * actions)
    places = pairs.repeat(outcomes), tables.successor.ravel()
    chances = sparse.csr_matrix((tables.chance.ravel(), places), (len(pairs), states))
    return DiscreteDP(tables.reward.ravel(), chances, discount, *np.divmod(pairs, actions))


def random_process() -> Figures:
    """Each side begins with the tables in its own form: Params, or arrays."""
    small, tables = random_tables(10, 2, 2), random_tables(STATES, ACTIONS, OUTCOMES)
    for method in METHODS:  # so that neither is timed while it compiles
        discrete_dp(small, DISCOUNT).solve(method)
    dp.solve(block(small), horizon=math.inf, discount=DISCOUNT)

    building, m = timed(lambda: block(tables))
    seconds, solution = timed_solve(
        {"stages": m, "horizon": math.inf, "discount": DISCOUNT}, repeats=2, workers=1
    )
    yield f"dp.solve: {seconds:.2f} s, after {building:.1f} s in which Pyomo builds its Params"
    values = solution.to_frame(actions=False).value
    for method, has_target in METHODS.items():
        theirs, result = timed(
            lambda method=method: discrete_dp(tables, DISCOUNT).solve(
                method, epsilon=1e-7, max_iter=10_000
            )
        )
        check_agreement(values, result.v)
        yield f"DiscreteDP by {method}: {theirs:.2f} s"
        if has_target:
            yield Figure("times as long as dp.solve", theirs / seconds, at_least=1)


BENCHMARKS = (random_process,)
