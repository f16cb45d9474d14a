"""What it costs on average to be safe in a drought.

One reservoir is run for the least mean cost, and then with more and more weight on each month's
worst outcomes. The averse operator burns fuel early to keep water. The data is synthetic.
"""

import pandas as pd
import pyomo.environ as pyo

import pyomo_dp as dp

START = {"volume": 100}


def reservoir() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.volume = dp.State(bounds=(0, 200))
    m.next_volume = dp.NextState(m.volume)
    m.inflow = dp.Noise(outcomes=[0, 40, 90], probabilities=[0.25, 0.45, 0.3], observed=True)
    m.release = pyo.Var(within=pyo.NonNegativeReals)
    m.spill = pyo.Var(within=pyo.NonNegativeReals)
    m.thermal = pyo.Var(bounds=(0, 25))
    m.shortfall = pyo.Var(within=pyo.NonNegativeReals)
    m.water = pyo.Constraint(expr=m.next_volume == m.volume + m.inflow - m.release - m.spill)
    m.power = pyo.Constraint(expr=m.release + m.thermal + m.shortfall == 60)
    m.cost = pyo.Objective(expr=10 * m.thermal + 40 * m.shortfall)
    return m


def outcome(risk: dp.CVaR | None) -> dict[str, str]:
    solution = dp.solve(reservoir(), horizon=12, grid=41, risk=risk)
    # One seed, so that every policy meets the same inflows.
    runs = solution.simulate(START, runs=4000, seed=0)
    years = runs.groupby("run").agg({"cumulative": "last", "shortfall": "sum"})
    return {
        "mean cost": f"{years['cumulative'].mean():.0f}",
        "worst 5%": f"{years['cumulative'].nlargest(len(years) // 20).mean():.0f}",
        "years short": f"{(years['shortfall'] > 1e-6).mean():.1%}",
        "mean volume": f"{runs['volume'].mean():.0f}",
    }


if __name__ == "__main__":
    risks = {"the mean": None} | {
        f"CVaR, weight {weight}": dp.CVaR(tail=0.25, weight=weight) for weight in (0.1, 0.3, 0.6)
    }
    print("Each policy over the same simulated years:\n")
    print(pd.DataFrame({name: outcome(risk) for name, risk in risks.items()}).T.to_string())
