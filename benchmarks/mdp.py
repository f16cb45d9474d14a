"""A synthetic Markov decision process, beside QuantEcon's DiscreteDP."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from scipy import sparse

import pyomo_dp as dp

from .measure import Figure, Figures, check_agreement, timed, timed_solve

STATES, ACTIONS, OUTCOMES, DISCOUNT = 10_000, 20, 10, 0.95
# DiscreteDP's default, policy iteration, factorises its matrix, which takes minutes at full size.
FEWER_STATES = 2_000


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


def _theirs(tables: Tables, method: str) -> tuple[float, NDArray[np.float64]]:
    """With its matrix building, from arrays."""
    options = {"method": method, "epsilon": 1e-7, "max_iter": 10_000}
    discrete_dp(random_tables(10, 2, 2), DISCOUNT).solve(**options)  # it compiles
    return timed(lambda: discrete_dp(tables, DISCOUNT).solve(**options).v)


def _ours(m: pyo.ConcreteModel) -> tuple[float, NDArray[np.float64]]:
    arguments = {"stages": m, "horizon": math.inf, "discount": DISCOUNT, "workers": 1}
    seconds, solution = timed_solve(arguments, repeats=3)
    return seconds, solution.to_frame(actions=False).value.to_numpy()


def random_process() -> Figures:
    for states, methods in [
        (STATES, ["value_iteration", "modified_policy_iteration"]),
        (FEWER_STATES, ["policy_iteration"]),
    ]:
        tables = random_tables(states, ACTIONS, OUTCOMES)
        building, m = timed(partial(block, tables))
        seconds, values = _ours(m)
        yield f"{states:,} states: {seconds:.2f} s, after {building:.0f} s for Pyomo's Params"
        for method in methods:
            theirs, expected = _theirs(tables, method)
            check_agreement(values, expected)
            what, ratio = f"DiscreteDP's {method}, {theirs:.2f} s, over ours", theirs / seconds
            # Modified policy iteration is done before the Params' entries can be read once.
            yield f"{what}: {ratio:.2f}" if "modified" in method else Figure(what, ratio, 1)


BENCHMARKS = (random_process,)
