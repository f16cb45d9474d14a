"""Two dams, a regulator and a pendulum. All data are synthetic."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numba
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

import pyomo_dp as dp
from pyomo_dp.common.arrays import Floats

from .task import Task, one_block_each

VOLUMES, TURBINES, SIDE_STREAM = (100, 60), (20, 28), 0.3


@numba.njit
def _week_of_the_dams(price: float, inflows: Floats, later: Floats) -> Floats:
    """Whole flows through the turbines, no spill unless a dam is full, and bilinear values."""
    cells, worth = len(later) - 1, np.zeros_like(later)
    for i, j, k in np.ndindex(cells + 1, cells + 1, len(inflows)):
        upper, best = VOLUMES[0] * i / cells + inflows[k], -np.inf
        for first in range(TURBINES[0] + 1):
            flow = min(first, upper)
            kept = min(upper - flow, VOLUMES[0])
            lower = VOLUMES[1] * j / cells + SIDE_STREAM * inflows[k] + upper - kept
            row = min(int(kept * (cells / VOLUMES[0])), cells - 1)
            up = kept * (cells / VOLUMES[0]) - row
            for second in range(TURBINES[1] + 1):
                onward = min(second, lower)
                place = min(lower - onward, VOLUMES[1]) * (cells / VOLUMES[1])
                column = min(int(place), cells - 1)
                left = later[row, column] + up * (later[row + 1, column] - later[row, column])
                right = (1 - up) * later[row, column + 1] + up * later[row + 1, column + 1]
                power = flow * (0.7 + 0.3 * i / cells) + onward * (0.7 + 0.3 * j / cells)
                best = max(best, price * power + left + (place - column) * (right - left))
        worth[i, j] += best / len(inflows)
    return worth


def head(weeks: int = 52, points: int = 21) -> Task:
    """Two dams in series. The fuller one is, the more power its water gives."""
    season = 2 * np.pi * np.arange(weeks) / 52
    prices = 45 + 15 * np.cos(season) + np.random.default_rng(0).normal(0, 4, weeks)
    inflows = np.outer(9 + 6 * np.sin(season - 2 * np.pi * 8 / 52), [0.5, 0.8, 1, 1.2, 1.5])

    def week(b: Any, t: int) -> None:
        dams = range(2)
        b.water = dp.State(dams, bounds=lambda _, d: (0, VOLUMES[d]))
        b.next_water = dp.NextState(b.water)
        b.river = dp.Noise(outcomes=inflows[t], observed=True)
        b.flow = pyo.Var(dams, bounds=lambda _, d: (0, TURBINES[d]))
        b.spill = pyo.Var(dams, bounds=(0, None))
        arriving = b.river, SIDE_STREAM * b.river + b.flow[0] + b.spill[0]
        b.store = pyo.Constraint(
            dams,
            rule=lambda _, d: b.next_water[d] == b.water[d] + arriving[d] - b.flow[d] - b.spill[d],
        )
        power = sum((0.7 + 0.3 * b.water[d] / VOLUMES[d]) * b.flow[d] for d in dams)
        b.income = pyo.Objective(expr=prices[t] * power, sense=pyo.maximize)

    def by_hand() -> float:
        worth = np.zeros((points, points))
        for t in reversed(range(weeks)):
            worth = _week_of_the_dams(prices[t], inflows[t], worth)
        return float(worth[points // 2, points // 2])

    arguments = {"stages": one_block_each(weeks, week), "grid": points}
    return Task(arguments, {"water": [volume / 2 for volume in VOLUMES]}, by_hand, 0.01)


def _by_listed_actions(places: Sequence[Floats], costs: Floats, stages: int) -> Floats:
    """`places` are the next states as shares of each axis, by node and action. Beyond an axis an
    action is merely dear. Bilinear interpolation is one sparse matrix."""
    side = math.isqrt(len(costs))
    inside = np.all([(own >= 0) & (own <= 1) for own in places], axis=0)
    scaled = [(side - 1) * own.ravel().clip(0, 1) for own in places]
    cells = [own.astype(int).clip(max=side - 2) for own in scaled]
    shares = [(1 - own + cell, own - cell) for own, cell in zip(scaled, cells, strict=True)]
    corners = list(product((0, 1), repeat=2))
    nodes = np.column_stack([(cells[0] + a) * side + cells[1] + b for a, b in corners])
    weights = np.column_stack([shares[0][a] * shares[1][b] for a, b in corners])
    starts = len(corners) * np.arange(len(nodes) + 1)
    moves = sparse.csr_matrix((weights.ravel(), nodes.ravel(), starts), (len(nodes), side**2))
    costs, to_go = costs + 1e3 * ~inside, np.zeros(side**2)
    for _ in range(stages):
        to_go = np.min(costs + (moves @ to_go).reshape(costs.shape), axis=1)
    return to_go.reshape(side, side)


def _mesh(first: float, second: float, points: int, action: float) -> list[Floats]:
    """Both states and the action, each within plus or minus its limit, by node and action."""
    axes = [np.linspace(-limit, limit, points) for limit in (first, second)]
    mesh = np.meshgrid(*axes, np.linspace(-action, action, 21), indexing="ij")
    return [own.reshape(points**2, -1) for own in mesh]


def regulator(stages: int = 50, points: int = 41) -> Task:
    """Linear and quadratic, with bounds on the states and the force."""

    def step(place: Any, speed: Any, force: Any) -> tuple[Any, Any, Any]:
        cost = place**2 + speed**2 + 0.1 * force**2
        return 0.95 * place + 0.2 * speed, 0.95 * speed + 0.2 * force, cost

    m = pyo.ConcreteModel()
    m.place, m.speed = dp.State(bounds=(-2, 2)), dp.State(bounds=(-2, 2))
    m.next_place, m.next_speed = dp.NextState(m.place), dp.NextState(m.speed)
    m.force = pyo.Var(bounds=(-1, 1))
    place, speed, cost = step(m.place, m.speed, m.force)
    m.move = pyo.Constraint(expr=m.next_place == place)
    m.push = pyo.Constraint(expr=m.next_speed == speed)
    m.cost = pyo.Objective(expr=cost)

    def by_hand() -> float:
        *after, costs = step(*_mesh(2, 2, points, 1))
        to_go = _by_listed_actions([own / 4 + 0.5 for own in after], costs, stages)
        return float(to_go[3 * points // 4, points // 2])

    arguments = {"stages": m, "horizon": stages, "grid": points}
    return Task(arguments, {"place": 1, "speed": 0}, by_hand, 0.03)


def pendulum(stages: int = 100, points: int = 101) -> Task:
    """Its motor is too weak to lift it, so it must swing."""
    tick = 0.05

    def step(angle: Any, speed: Any, torque: Any, sin: Any) -> tuple[Any, Any]:
        cost = angle**2 + 0.1 * speed**2 + 0.001 * torque**2
        return speed + tick * (15 * sin(angle) + 3 * torque), cost

    m = pyo.ConcreteModel()
    m.angle, m.speed = dp.State(bounds=(-math.pi, math.pi), periodic=True), dp.State(bounds=(-8, 8))
    m.next_angle, m.next_speed = dp.NextState(m.angle), dp.NextState(m.speed)
    m.torque = pyo.Var(bounds=(-2, 2))
    speed, cost = step(m.angle, m.speed, m.torque, pyo.sin)
    m.push = pyo.Constraint(expr=m.next_speed == speed)
    m.swing = pyo.Constraint(expr=m.next_angle == m.angle + tick * m.next_speed)
    m.cost = pyo.Objective(expr=cost)

    def by_hand() -> float:
        angles, speeds, torques = _mesh(np.pi, 8, points, 2)
        speeds, costs = step(angles, speeds, torques, np.sin)
        turns = ((angles + tick * speeds) / (2 * np.pi) + 0.5) % 1
        return float(_by_listed_actions([turns, speeds / 16 + 0.5], costs, stages)[0, points // 2])

    arguments = {"stages": m, "horizon": stages, "grid": points}
    return Task(arguments, {"angle": -math.pi, "speed": 0}, by_hand, 0.05)
