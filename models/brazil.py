"""The Brazilian hydrothermal system: four regions' stored energy, month by month.

    python -m models.brazil FOLDER

FOLDER holds the CSV files of the hydro_thermal example of msppy (github.com/lingquant/msppy,
doc/source/examples/hydro_thermal/data), as they are. Energy is in MW-months.
"""

import argparse
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_dp as dp

REGIONS, NODES = range(4), range(5)  # the last node only passes power on
DISCOUNT, SPILL_COST = 0.9906, 0.001


def build(
    folder: str | os.PathLike[str], months: int = 12, tolerance: float = 0.02
) -> dict[str, Any]:
    def table(name: str, **options: Any) -> pd.DataFrame:
        return dp.read_table(Path(folder) / f"{name}.csv", index=True, **options)

    hydro, deficit, demand = table("hydro"), table("deficit"), table("demand").to_numpy()
    limit, toll = table("exchange").to_numpy(), table("exchange_cost").to_numpy()
    plants = pd.concat({i: table(f"thermal_{i}") for i in REGIONS})
    output_range = {plant.Index: (plant.LB, plant.UB) for plant in plants.itertuples()}
    # Inflows are drawn jointly, from the years that are complete in every region.
    years = pd.concat({i: table(f"hist_{i}", missing="keep") for i in REGIONS}, axis=1).dropna()
    first_inflow = [[hydro.INITIAL[f"inflow_{i}"] for i in REGIONS]]
    lines = [(i, j) for i in NODES for j in NODES if limit[i, j] > 0]

    def month(b: Any, t: int) -> None:
        load = demand[(t - 1) % 12]
        inflows = np.column_stack([years[i].iloc[:, (t - 1) % 12] for i in REGIONS])
        b.stored = dp.State(REGIONS, bounds=lambda _, i: (0, hydro.UB[f"StoredEnergy_{i}"]))
        b.next_stored = dp.NextState(b.stored)
        b.inflow = dp.Noise(REGIONS, outcomes=inflows if t > 1 else first_inflow, observed=True)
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

        b.cost = pyo.Objective(
            expr=sum(price * b.thermal[plant] for plant, price in plants.OBJ.items())
            + sum(deficit.OBJ[k] * b.deficit[i, k] for i, k in b.deficit)
            + sum(toll[line] * b.flow[line] for line in lines)
            + SPILL_COST * sum(b.spill.values())
        )

    m = pyo.ConcreteModel()
    m.month = pyo.Block(range(1, months + 1), rule=month)
    start = {"stored": [hydro.INITIAL[f"StoredEnergy_{i}"] for i in REGIONS]}
    return {"stages": m.month, "discount": DISCOUNT, "tolerance": tolerance, "start": start}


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
