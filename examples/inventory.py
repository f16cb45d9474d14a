"""A fixed cost per delivery makes it best to order rarely, and a lot.

Nothing in the model says so, but the policy comes out in Scarf's (s, S) form: at a stock of s or
less, order up to S. The data is synthetic.
"""

import pyomo.environ as pyo

import pyomo_dp as dp

SHELF, WEEKS = 50, 26


def shop(delivery_cost: float) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.stock = dp.State(bounds=(0, SHELF), within=pyo.Integers)
    m.next_stock = dp.NextState(m.stock)
    m.order = pyo.Var(bounds=(0, SHELF), within=pyo.Integers)
    m.delivery = pyo.Var(within=pyo.Binary)
    m.demand = dp.Noise(outcomes=[2, 4, 6, 8, 10], probabilities=[0.1, 0.25, 0.3, 0.25, 0.1])

    on_shelf = m.stock + m.order
    m.lost = pyo.Expression(expr=dp.maximum(m.demand - on_shelf, 0))
    m.room = pyo.Constraint(expr=on_shelf <= SHELF)
    m.setup = pyo.Constraint(expr=m.order <= SHELF * m.delivery)
    m.balance = pyo.Constraint(expr=m.next_stock == on_shelf - m.demand + m.lost)
    m.cost = pyo.Objective(expr=delivery_cost * m.delivery + 0.5 * m.next_stock + 12 * m.lost)
    return m


if __name__ == "__main__":
    print(f"The first of {WEEKS} weeks. Every stock is a node, so the costs are exact.\n")
    print("delivery cost   order at   up to   expected cost from empty")
    for delivery_cost in (0, 10, 40, 80):
        solution = dp.solve(shop(delivery_cost), horizon=WEEKS)
        ordering = solution.to_frame(stage=0).query("order > 0")
        [level] = set(ordering["stock"] + ordering["order"])
        cost = solution.value({"stock": 0})
        print(f"{delivery_cost:13}{ordering['stock'].max():11.0f}{level:8.0f}{cost:27.2f}")
