"""Synthetic StochOptFormat documents, and their optimum from a tree that is built from the JSON."""

import numpy as np
import pyomo.environ as pyo
from oracles import optimum_of


def variable(name):
    return {"type": "Variable", "name": name}


def affine(terms, constant=0):
    listed = [{"variable": name, "coefficient": weight} for name, weight in terms.items()]
    return {"type": "ScalarAffineFunction", "terms": listed, "constant": constant}


def quadratic(products, terms=None):
    return {
        "type": "ScalarQuadraticFunction",
        "constant": 0,
        "affine_terms": affine(terms or {})["terms"],
        "quadratic_terms": [
            {"variable_1": first, "variable_2": second, "coefficient": weight}
            for (first, second), weight in products.items()
        ],
    }


def op(kind, *args):
    return {"type": kind, "args": list(args)}


def nonlinear(root, *nodes):
    return {"type": "ScalarNonlinearFunction", "root": root, "node_list": list(nodes)}


def row(function, kind, name=None, **numbers):
    function = variable(function) if isinstance(function, str) else function
    return {"function": function, "set": {"type": kind, **numbers}} | (
        {"name": name} if name else {}
    )


def between(function, lower, upper):
    return row(function, "Interval", lower=lower, upper=upper)


def subproblem(objective, rows, actions=(), random=(), sense="min", states=("x",)):
    roles = {state: {"in": f"{state}_in", "out": f"{state}_out"} for state in states}
    names = [*(name for own in roles.values() for name in own.values()), *actions, *random]
    return {
        "state_variables": roles,
        "random_variables": list(random),
        "subproblem": {
            "version": {"major": 1, "minor": 7},
            "variables": [{"name": name} for name in names],
            "objective": {"sense": sense, "function": objective},
            "constraints": rows,
        },
    }


def node(name, successors=None, chances=None, **outcomes):
    found = {"subproblem": name, "successors": successors or {}}
    if outcomes:
        rows = list(zip(*outcomes.values(), strict=True))
        found["realizations"] = [
            {"probability": chance, "support": dict(zip(outcomes, values, strict=True))}
            for chance, values in zip(chances or [1 / len(rows)] * len(rows), rows, strict=True)
        ]
    return found


def document(first, nodes, subproblems, start=None):
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"x": 0} if start is None else start, "successors": first},
        "nodes": nodes,
        "subproblems": subproblems,
    }


def store(price, capacity=4, most=3, sense="min"):
    """Meets a demand d from stock or purchases, or else at a cost of 10."""
    sign = 1 if sense == "min" else -1
    balance = affine({"x_out": 1, "x_in": -1, "buy": -1, "short": -1, "d": 1})
    rows = [row(balance, "EqualTo", "balance", value=0), between("buy", 0, most)]
    rows += [between("short", 0, 9), row("x_out", "GreaterThan", lower=0)]
    rows += [] if capacity is None else [row("x_out", "LessThan", upper=capacity)]
    cost = affine({"buy": sign * price, "short": sign * 10, "x_out": sign * 0.1})
    return subproblem(cost, rows, ["buy", "short"], ["d"], sense)


def random_markov_graph(seed):
    """Its nodes differ in prices, bounds, rows and realizations."""
    rng = np.random.default_rng(seed)
    sense, has_capacity = ("min", "max")[seed % 2], seed % 3
    layers = [[f"{t}.{k}" for k in range(rng.integers(1, 4))] for t in range(3)]

    def leading_to(names):
        chances = rng.uniform(0.1, 1, len(names))
        chances[rng.integers(len(names))] *= len(names) < 3
        return dict(zip(names, (chances / chances.sum()).tolist(), strict=True))

    nodes, subproblems = {}, {}
    for t, names in enumerate(layers):
        survival = float(rng.choice([1, 0.8]))
        for name in names:
            capacity = int(rng.integers(2, 5)) if has_capacity else None
            own = subproblems[name] = store(
                rng.uniform(1, 9), capacity, int(rng.integers(4)), sense
            )
            if rng.random() < 0.4:
                limit = affine({"buy": rng.uniform(1, 2), "x_in": 0.5})
                own["subproblem"]["constraints"].insert(0, row(limit, "LessThan", upper=5))
            following = leading_to(layers[t + 1]) if t < 2 else {}
            following = {other: survival * chance for other, chance in following.items()}
            nodes[name] = node(name, following, d=rng.integers(4, size=rng.integers(1, 3)).tolist())
    first = {name: 0.9 * chance for name, chance in leading_to(layers[0]).items()}
    return document(first, nodes, subproblems, {"x": 1})


def tree_optimum(given):
    """For a graph without cycles, and affine functions in scalar sets."""
    m = pyo.ConcreteModel()
    m.v, m.c = pyo.VarList(), pyo.ConstraintList()

    def value(function, values):
        if function["type"] == "Variable":
            return values[function["name"]]
        terms = (own["coefficient"] * values[own["variable"]] for own in function["terms"])
        return sum(terms) + function["constant"]

    def visit(name, state, support):
        own = given["subproblems"][given["nodes"][name]["subproblem"]]
        model, roles = own["subproblem"], own["state_variables"]
        values = {entry["name"]: m.v.add() for entry in model["variables"]}
        for key, known in (support | {roles[s]["in"]: x for s, x in state.items()}).items():
            m.c.add(values[key] == known)
        for entry in model["constraints"]:
            ends = (entry["set"].get(key, entry["set"].get("value")) for key in ("lower", "upper"))
            m.c.add((next(ends), value(entry["function"], values), next(ends)))
        after = {s: values[roles[s]["out"]] for s in state}
        cost = value(model["objective"]["function"], values)
        return cost + onwards(given["nodes"][name]["successors"], after)

    def onwards(successors, state):
        return sum(
            chance * own["probability"] * visit(name, state, own["support"])
            for name, chance in successors.items()
            for own in given["nodes"][name]["realizations"]
            if chance
        )

    [sense] = {own["subproblem"]["objective"]["sense"] for own in given["subproblems"].values()}
    goal = onwards(given["root"]["successors"], given["root"]["state_variables"])
    m.goal = pyo.Objective(expr=goal, sense=pyo.minimize if sense == "min" else pyo.maximize)
    return optimum_of(m)
