"""Compile the "first" or the "second" half of the kernels, by solving a tiny model with each."""

import sys

import pyomo.environ as pyo
from problems import block

import pyomo_dp as dp


def solve(cost, **options):
    m = block()
    m.u = pyo.Var(bounds=(0, 1))
    m.move = pyo.Constraint(expr=m.y == 0.5 * m.x + m.u)
    m.cost = pyo.Objective(expr=cost(m.u))
    return dp.solve(m, horizon=1, grid=3, workers=1, **options)


if sys.argv[1] == "first":
    solve(lambda u: u**2)
else:
    solve(lambda u: u**2, method="local")
    solve(pyo.sin)
    solve(pyo.sin, actions={"u": 3})
    solve(lambda u: u**2, solver="piqp")
