"""Many unobserved outcomes."""

import numpy as np
import pyomo.environ as pyo

import pyomo_dp as dp
from models import car_rental

from .measure import Figure, Figures, check_agreement, timed_solve


def endless_car_rental() -> Figures:
    seconds, solution = timed_solve(car_rental.build(), workers=1)
    yield f"441 states, 14,641 outcomes: {solution._solved.tally.counts['sweeps']} sweeps"
    yield Figure("seconds", seconds, at_most=60)


def weekly_hydro(clip: bool) -> pyo.ConcreteModel:
    """The release is chosen before the synthetic inflow comes. What overflows is clipped, or else
    is a Recourse, which gives an LP of the same value."""
    m = pyo.ConcreteModel()
    m.volume = dp.State(bounds=(0, 1000))
    m.next_volume = dp.NextState(m.volume, clip=clip)
    m.inflow = dp.Noise(outcomes=np.random.default_rng(0).lognormal(4, 0.5, 20))
    m.release = pyo.Var(bounds=(0, 90))
    m.thermal = pyo.Var(range(4), bounds=(0, 30))
    m.spill = dp.Recourse(bounds=(0, None))
    after = m.volume - m.release + m.inflow
    m.water = pyo.Constraint(expr=m.next_volume == (after if clip else after - m.spill))
    m.stored = pyo.Constraint(expr=m.release <= m.volume)
    m.power = pyo.Constraint(expr=m.release + sum(m.thermal.values()) == 110)
    m.cost = pyo.Objective(expr=sum(c * m.thermal[k] for k, c in enumerate((20, 45, 90, 500))))
    return m


def clipped_hydro() -> Figures:
    (clipped, first), (chosen, second) = (
        timed_solve({"stages": weekly_hydro(clip), "horizon": 52, "grid": 101}, 3, workers=1)
        for clip in (True, False)
    )
    check_agreement(first.to_frame(actions=False).value, second.to_frame(actions=False).value)
    yield f"52 weeks, 101 nodes, 20 outcomes: {clipped:.2f} s clipped, {chosen:.2f} s as an LP"
    yield Figure("ratio", clipped / chosen, at_most=10)


BENCHMARKS = (endless_car_rental, clipped_hydro)
