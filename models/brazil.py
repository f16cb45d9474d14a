"""The Brazilian hydrothermal system: four regions' stored energy, month by month.

    python -m models.brazil FOLDER

FOLDER holds the CSV files of the hydro_thermal example of msppy (github.com/lingquant/msppy,
doc/source/examples/hydro_thermal/data), as they are. Energy is in MW-months.
"""

import argparse
import itertools
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_dp as dp

REGIONS, NODES = range(4), range(5)  # the last node only passes power on
DISCOUNT, SPILL_COST = 0.9906, 0.001
LARGEST_FLOOD = 20  # times a month's usual inflow
FORGETTING_COST = 1.0  # far above the spill that it could save, so only such floods are forgotten

Folder = str | os.PathLike[str]


class System:
    """The reservoirs, plants, loads and lines, whatever the law of the inflows."""

    def __init__(self, folder: Folder) -> None:
        self.folder = Path(folder)
        self.hydro, self.deficit = self.table("hydro"), self.table("deficit")
        self.demand, self.limit, self.toll = (
            self.table(name).to_numpy() for name in ("demand", "exchange", "exchange_cost")
        )
        self.plants = pd.concat({i: self.table(f"thermal_{i}") for i in REGIONS})
        self.first_stored = [self.hydro.INITIAL[f"StoredEnergy_{i}"] for i in REGIONS]
        self.first_inflow = [self.hydro.INITIAL[f"inflow_{i}"] for i in REGIONS]

    def table(self, name: str, **options: Any) -> pd.DataFrame:
        return dp.read_table(self.folder / f"{name}.csv", index=True, **options)

    def store(self, b: Any) -> None:
        b.stored = dp.State(REGIONS, bounds=lambda _, i: (0, self.hydro.UB[f"StoredEnergy_{i}"]))
        b.next_stored = dp.NextState(b.stored)

    def dispatch(self, b: Any, t: int) -> Any:
        """Meet month t's load from `b.stored` and `b.inflow`, and return the cost."""
        hydro, deficit, plants, limit = self.hydro, self.deficit, self.plants, self.limit
        load = self.demand[(t - 1) % 12]
        output_range = {plant.Index: (plant.LB, plant.UB) for plant in plants.itertuples()}
        lines = [(i, j) for i in NODES for j in NODES if limit[i, j] > 0]
        b.hydro = pyo.Var(REGIONS, bounds=lambda _, i: (0, hydro.UB[f"hydro_{i}"]))
        b.spill = pyo.Var(REGIONS, within=pyo.NonNegativeReals)
        b.thermal = pyo.Var(list(output_range), bounds=output_range)
        b.deficit = pyo.Var(
            REGIONS, list(deficit.index), bounds=lambda _, i, k: (0, deficit.DEPTH[k] * load[i])
        )
        b.flow = pyo.Var(lines, bounds=lambda _, i, j: (0, limit[i, j]))

        @b.Constraint(REGIONS)
        def water(b: Any, i: int) -> Any:
            return b.next_stored[i] == b.stored[i] + b.inflow[i] - b.hydro[i] - b.spill[i]

        @b.Constraint(NODES)
        def power(b: Any, i: int) -> Any:
            imports = sum(b.flow[:, i]) - sum(b.flow[i, :])
            if i not in REGIONS:
                return imports == 0
            return b.hydro[i] + sum(b.thermal[i, :]) + sum(b.deficit[i, :]) + imports == load[i]

        return (
            sum(price * b.thermal[plant] for plant, price in plants.OBJ.items())
            + sum(deficit.OBJ[k] * b.deficit[i, k] for i, k in b.deficit)
            + sum(self.toll[line] * b.flow[line] for line in lines)
            + SPILL_COST * sum(b.spill.values())
        )


def build(folder: Folder, months: int = 12, tolerance: float = 0.02) -> dict[str, Any]:
    """Four states. Inflows are drawn jointly, from the years that are complete in every region."""
    system = System(folder)
    history = {i: system.table(f"hist_{i}", missing="keep") for i in REGIONS}
    years = pd.concat(history, axis=1).dropna()

    def month(b: Any, t: int) -> None:
        inflows = np.column_stack([years[i].iloc[:, (t - 1) % 12] for i in REGIONS])
        system.store(b)
        outcomes = inflows if t > 1 else [system.first_inflow]
        b.inflow = dp.Noise(REGIONS, outcomes=outcomes, observed=True)
        b.cost = pyo.Objective(expr=system.dispatch(b, t))

    m = pyo.ConcreteModel()
    m.month = pyo.Block(range(1, months + 1), rule=month)
    start = {"stored": system.first_stored}
    return {"stages": m.month, "discount": DISCOUNT, "tolerance": tolerance, "start": start}


def shocks(folder: Folder, months: int, samples: int, seed: int) -> dict[int, np.ndarray]:
    """For each month after the first, (samples, regions): lognormal factors on the inflows."""
    system, rng = System(folder), np.random.default_rng(seed)
    roots = [np.linalg.cholesky(system.table(f"sigma_{k}").to_numpy()) for k in range(12)]
    return {
        t: np.exp(rng.normal(size=(samples, len(REGIONS))) @ roots[(t - 1) % 12].T)
        for t in range(2, months + 1)
    }


def autoregressive(
    folder: Folder, months: int = 120, samples: int = 100, seed: int = 0
) -> dict[str, Any]:
    """Eight states: each inflow leans on the one before. Add `method="cuts"`, or a `tolerance`.

    A State needs bounds, and a long run of floods has none. So an inflow is remembered only up to
    LARGEST_FLOOD times its month's usual level; all of it reaches the reservoir.
    """
    system, factors = System(folder), shocks(folder, months, samples, seed)
    gamma, usual = system.table("gamma").to_numpy(), system.table("exp_mu").to_numpy()

    def inflow(t: int, before: Any, factor: Any, i: int) -> Any:
        if t == 1:
            return factor * system.first_inflow[i]
        k = (t - 1) % 12
        return factor * usual[k, i] * (1 - gamma[k, i] + gamma[k, i] * before / usual[k - 1, i])

    # A range for each month's inflows, which holds all that the range before can lead to.
    factors[1] = np.ones((1, len(REGIONS)))
    ranges = {(0, i): (0, LARGEST_FLOOD * usual[-1, i]) for i in REGIONS}
    for t, i in itertools.product(range(1, months + 1), REGIONS):
        ends = [inflow(t, before, factors[t][:, i], i) for before in ranges[t - 1, i]]
        level = usual[(t - 1) % 12, i]
        least, most = min(np.min(ends), level / 2), max(np.max(ends), 2 * level)
        ranges[t, i] = least, min(most, LARGEST_FLOOD * level)

    def month(b: Any, t: int) -> None:
        system.store(b)
        b.last_inflow = dp.State(REGIONS, bounds=lambda _, i: ranges[t - 1, i])
        b.remembered = dp.NextState(b.last_inflow, bounds=lambda _, i: ranges[t, i])
        b.shock = dp.Noise(REGIONS, outcomes=factors[t], observed=True)
        b.inflow = pyo.Expression(
            REGIONS, rule=lambda _, i: inflow(t, b.last_inflow[i], b.shock[i], i)
        )
        b.forgotten = pyo.Var(REGIONS, within=pyo.NonNegativeReals)
        b.memory = pyo.Constraint(
            REGIONS, rule=lambda _, i: b.remembered[i] + b.forgotten[i] == b.inflow[i]
        )
        forgetting = FORGETTING_COST * sum(b.forgotten.values())
        b.cost = pyo.Objective(expr=system.dispatch(b, t) + forgetting)

    m = pyo.ConcreteModel()
    m.month = pyo.Block(range(1, months + 1), rule=month)
    start = {"stored": system.first_stored, "last_inflow": usual[-1].tolist()}
    return {"stages": m.month, "discount": DISCOUNT, "start": start}


def on_a_grid(arguments: dict[str, Any], points: int) -> dict[str, Any]:
    """The same problem with `points` per axis in place of a tolerance."""
    return arguments | {"grid": points, "tolerance": None, "start": None}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--months", type=int, default=12)
    parser.add_argument("--tolerance", type=float, default=0.02, help="the relative gap to certify")
    parser.add_argument("--grid", type=int, help="points per axis, in place of a tolerance")
    parser.add_argument("--time-limit", type=float, help="seconds")
    given = parser.parse_args()
    try:
        arguments = build(given.folder, given.months, given.tolerance)
    except dp.ModelError as error:
        parser.error(str(error))
    start = arguments["start"]
    if given.grid:
        arguments = on_a_grid(arguments, given.grid)
    solution = dp.solve(**arguments, time_limit=given.time_limit)
    print(solution)
    print("\nThe expected cost lies between {:,.0f} and {:,.0f}.".format(*solution.bounds(start)))
    actions, slopes = pd.Series(solution.policy(start)), solution.marginal(start)
    first_month = {
        name: [actions.filter(regex=rf"^{name}\[{i}[],]").sum() for i in REGIONS]
        for name in ("hydro", "thermal", "deficit", "spill")
    }
    first_month["water value"] = [-slopes[f"stored[{i}]"] + 0.0 for i in REGIONS]
    print(f"\nThe first month:\n{pd.DataFrame(first_month).rename_axis('region').round(1)}")


if __name__ == "__main__":
    main()
