"""Two reservoirs on one river, run by an operator who is averse to risk. The data is synthetic.

All that leaves the upper reservoir reaches the lower one within the stage.
"""

from typing import Any

import pyomo.environ as pyo

import pyomo_dp as dp

DAMS = ("upper", "lower")
CAPACITY = {"upper": 120.0, "lower": 60.0}
TURBINE = {"upper": 40.0, "lower": 60.0}
ENERGY = {"upper": 1.0, "lower": 0.5}  # per unit of water
# A row per joint outcome, and a column per dam.
INFLOWS = ((0.0, 0.0), (15.0, 5.0), (30.0, 10.0), (60.0, 20.0))
CHANCES = (0.15, 0.35, 0.35, 0.15)
DEMAND, THERMAL_LIMIT, THERMAL_COST, SHORTFALL_COST = 60.0, 30.0, 10.0, 100.0


def build(
    horizon: int = 12, points: int = 13, tail: float = 0.25, weight: float = 0.5
) -> dict[str, Any]:
    """`tail` and `weight` are those of `dp.CVaR`."""
    m = pyo.ConcreteModel()
    m.volume = dp.State(DAMS, bounds=lambda _, dam: (0, CAPACITY[dam]))
    m.next_volume = dp.NextState(m.volume)
    m.inflow = dp.Noise(DAMS, outcomes=INFLOWS, probabilities=CHANCES, observed=True)
    m.release = pyo.Var(DAMS, bounds=lambda _, dam: (0, TURBINE[dam]))
    m.spill = pyo.Var(DAMS, within=pyo.NonNegativeReals)
    m.thermal = pyo.Var(bounds=(0, THERMAL_LIMIT))
    m.shortfall = pyo.Var(within=pyo.NonNegativeReals)

    def water(m: Any, dam: str) -> Any:
        from_above = m.release["upper"] + m.spill["upper"] if dam == "lower" else 0
        gain = m.inflow[dam] + from_above - m.release[dam] - m.spill[dam]
        return m.next_volume[dam] == m.volume[dam] + gain

    m.water = pyo.Constraint(DAMS, rule=water)
    hydro = sum(ENERGY[dam] * m.release[dam] for dam in DAMS)
    m.power = pyo.Constraint(expr=hydro + m.thermal + m.shortfall == DEMAND)
    m.cost = pyo.Objective(expr=THERMAL_COST * m.thermal + SHORTFALL_COST * m.shortfall)
    risk = dp.CVaR(tail=tail, weight=weight)
    return {"stages": m, "horizon": horizon, "grid": points, "risk": risk}
