"""Take out the program behind one value, solve it with plain Pyomo, and write it for any solver.

The data is synthetic.

    python examples/export_node.py [NODE.lp]
"""

import argparse

import pyomo.environ as pyo

import pyomo_dp as dp

STATE = {"stock": 15}


def shop() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.stock = dp.State(bounds=(0, 40))
    m.next_stock = dp.NextState(m.stock)
    m.order = pyo.Var(bounds=(0, 40))
    m.demand = dp.Noise(outcomes=[10, 25], probabilities=[0.6, 0.4])
    m.sold = dp.Recourse(within=pyo.NonNegativeReals)
    m.market = pyo.Constraint(expr=m.sold <= m.demand)
    m.balance = pyo.Constraint(expr=m.next_stock == m.stock + m.order - m.sold)
    m.cost = pyo.Objective(expr=2 * m.order + 0.1 * m.next_stock - 5 * m.sold)
    return m


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Show the program behind one value.")
    parser.add_argument("file", nargs="?", help="where to write it, as .lp, .mps or .nl")
    file = parser.parse_args().file

    solution = dp.solve(shop(), horizon=4, grid=3)
    program = solution.subproblem(STATE)
    [objective] = program.component_data_objects(pyo.Objective, active=True)
    print(f"The program at {STATE}. Each outcome's next stock is a mix of the three nodes.\n")
    print(f"minimise {objective.expr}\n")
    for row in program.component_data_objects(pyo.Constraint, active=True):
        print(f"{row.name}:  {row.expr}")

    pyo.SolverFactory("highs").solve(program)
    print(f"\nIts optimum by plain Pyomo: {pyo.value(objective):.4f}")
    print(f"solution.value:             {solution.value(STATE):.4f}")
    if file:
        program.write(file)
