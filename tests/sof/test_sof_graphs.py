"""Published files, and synthetic graphs against trees and value iteration of the tests' own."""

import copy
import gzip
import json
import math
import os
from pathlib import Path

import numpy as np
import pytest
from oracles import optimum_of
from problems import long
from sof_files import (
    affine,
    between,
    document,
    node,
    random_markov_graph,
    row,
    store,
    subproblem,
    tree_optimum,
)  # fmt: skip

import pyomo_dp as dp

SEEDS = int(os.environ.get("PYOMO_DP_SEEDS", 20))


def value(arguments, **options):
    return dp.solve(**arguments, **options, workers=1).value(arguments["start"])


@pytest.mark.parametrize(
    ("name", "options", "optimum"),
    [
        ("news_vendor.sof.json", {"tolerance": 1e-6}, 5),
        ("news_vendor.sof.json", {"grid": 15}, 5),
        ("electric.sof.json", {"tolerance": 1e-6}, 381.8533),
        ("sldp_example_two_2.sof.json.gz", {"grid": 6}, -57),
        ("sldp_example_two_3.sof.json.gz", {}, -59.3333),
    ],
)
def test_published_files(name, options, optimum):
    if not os.environ.get("PYOMO_DP_DATA"):
        pytest.skip("set PYOMO_DP_DATA to the folder that holds sof/")
    arguments = dp.read_sof(Path(os.environ["PYOMO_DP_DATA"]) / "sof" / name)
    assert value(arguments, **options) == pytest.approx(optimum, abs=1e-4)
    assert optimum_of(dp.extensive(**arguments)) == pytest.approx(optimum, abs=1e-4)


@pytest.mark.parametrize("seed", [1, *long(0, *range(2, SEEDS))])
def test_markov_graphs(read, seed):
    given = random_markov_graph(seed)
    arguments, optimum = read(given), tree_optimum(given)
    assert optimum_of(dp.extensive(**arguments)) == pytest.approx(optimum)
    assert value(arguments, tolerance=1e-7) == pytest.approx(optimum)


def two_stages():
    nodes = {"a": node("cheap", {"b": 0.9}, d=[1]), "b": node("dear", d=[0, 3])}
    return document({"a": 1}, nodes, {"cheap": store(1), "dear": store(5)})


def older(given, minor):
    """As version 0.minor has it; 0.1 with MathOptFormat 0.4."""
    given = copy.deepcopy(given)
    root, given["version"] = given["root"], {"major": 0, "minor": minor}
    if minor < 3:
        root["state_variables"] = {"x": {"initial_value": 0}}
    if minor > 1:
        return json.dumps(given)
    root["name"], subproblems = "root", given.pop("subproblems")
    given["edges"] = [
        {"from": name, "to": other, "probability": chance}
        for name, own in {"root": root, **given["nodes"]}.items()
        for other, chance in own.pop("successors").items()
    ]
    for own in given["nodes"].values():
        own |= subproblems[own["subproblem"]]
    text = json.dumps(given).replace('"Variable", "name"', '"SingleVariable", "variable"')
    return text.replace('"type"', '"head"')


@pytest.mark.parametrize("minor", [1, 2, 3])
def test_older_versions(read, minor):
    arguments = read(gzip.compress(older(two_stages(), minor).encode()))
    assert value(arguments, grid=5) == pytest.approx(tree_optimum(two_stages()))


def test_a_solution_has_the_files_names(read, tmp_path):
    arguments = read(two_stages())
    assert arguments.keys() == {"stages", "start", "discount"}
    solution = dp.solve(**arguments, tolerance=1e-6)
    assert solution.policy({"x": 0}) == pytest.approx({"buy": 3, "short": 0})
    assert solution.duals({"x": 1}, "b", {"d": 3})["balance"] == pytest.approx(-5)
    solution.save(tmp_path / "saved.npz")
    loaded = dp.load(tmp_path / "saved.npz", read(two_stages())["stages"])
    assert loaded.simulate({"x": 0}, noise={"d": [1, 3]}).buy.tolist() == pytest.approx([3, 1])


def by_value_iteration(given, prices):
    """For `store`s, whose whole numbers make whole purchases optimal."""
    values = {name: np.zeros(5) for name in given["nodes"]}

    def onwards(successors):
        return sum(chance * values[name] for name, chance in successors.items())

    x, after = np.arange(5)[:, None], np.arange(5)
    for _ in range(200):
        for name, own in given["nodes"].items():
            rest, total = 0.1 * after + onwards(own["successors"]), 0
            for outcome in own["realizations"]:
                need = after - x + outcome["support"]["d"]
                cost = prices[own["subproblem"]] * need.clip(0, 3) + 10 * (need - 3).clip(0)
                total += outcome["probability"] * np.where(need < 0, np.inf, cost + rest).min(
                    axis=1
                )
            values[name] = total
    return onwards(given["root"]["successors"])[0]


CYCLES = {
    "one node": ({"a": 1}, {"a": {"a": 0.8}}),
    "two seasons": ({"a": 1}, {"a": {"b": 1}, "b": {"a": 0.7}}),
    "after a first stage": ({"a": 1}, {"a": {"b": 1}, "b": {"b": 0.8}}),
    "after three": (
        {"a": 0.5},
        {"a": {"b": 1}, "b": {"c": 0.5}, "c": {"d": 1}, "d": {"e": 0.9}, "e": {"d": 0.8}},
    ),
    "markov": ({"a": 0.5, "b": 0.5}, {"a": {"a": 0.6, "b": 0.2}, "b": {"a": 0.1, "b": 0.7}}),
    "markov, entered at one node": ({"b": 1}, {"a": {"a": 0.6, "b": 0.2}, "b": {"a": 0.8}}),
    "markov seasons": (
        {"a": 0.3, "b": 0.7},
        {"a": {"c": 1}, "b": {"c": 1}, "c": {"a": 0.4, "b": 0.4}},
    ),
}


@pytest.mark.parametrize("name", CYCLES)
def test_cycles(read, name):
    first, edges = CYCLES[name]
    prices = dict(zip("abcde", [1, 6, 2, 8, 3], strict=True))
    nodes = {
        own: node(own, edges[own], [0.4, 0.6], d=[0, 1 + k % 3]) for k, own in enumerate(edges)
    }
    given = document(first, nodes, {own: store(prices[own]) for own in edges})
    arguments = read(given)
    assert arguments["horizon"] == math.inf
    assert value(arguments, grid=5) == pytest.approx(by_value_iteration(given, prices))


@pytest.mark.parametrize("options", [{"grid": 6, "solver": "highs"}, *long({"tolerance": 1e-6})])
def test_a_cycle_with_a_first_stage_of_another_kind(read, options):
    """Build at 3 a unit; each of up to 2 units then earns 1 for ever: 2 * (1 / 0.2 - 3).
    With nothing built, the value is exactly zero, which is hard to prove."""
    build = subproblem(affine({"x_out": -3}), [between("x_out", 0, 5)], sense="max")
    rows = [
        row(affine({"x_out": 1, "x_in": -1}), "EqualTo", value=0),
        row(affine({"sold": 1, "x_in": -1}), "LessThan", upper=0),
        between("sold", 0, 2),
    ]
    run = subproblem(affine({"sold": 1}), rows, ["sold"], sense="max")
    nodes = {"build": node("build", {"run": 1}), "run": node("run", {"run": 0.8})}
    given = document({"build": 1}, nodes, {"build": build, "run": run})
    arguments = read(given, bounds={"x": (0, 5)})
    solution = dp.solve(**arguments, **options)
    assert solution.value(arguments["start"]) == pytest.approx(4)
    runs = solution.simulate(arguments["start"], periods=3)
    assert runs.objective.tolist() == pytest.approx([-6, 2, 2])
    assert runs.cumulative.tolist() == pytest.approx([-6, -4, -2.4])


def test_a_state_without_a_limit_needs_bounds(read):
    given = two_stages()
    given["subproblems"] = {"cheap": store(1, None, 1e400), "dear": store(5, None)}
    optimum = 4 + 0.3 + 0.9 * 0.15
    assert optimum_of(dp.extensive(**read(given))) == pytest.approx(optimum)
    for options in ({"grid": 5}, {"tolerance": 1e-6}):
        with pytest.raises(dp.ModelError, match=r"'x'.* bounds"):
            value(read(given), **options)
    assert value(read(given, bounds={"x": (0, 20)}), tolerance=1e-7) == pytest.approx(optimum)
    for bounds, message in (
        ({"y": (0, 1)}, "no state 'y'"),
        ({"x": 5}, r"must be \(lower, upper\)"),
        ({"x": (2, 1)}, r"must be \(lower, upper\)"),
        ({"x": (None, -1)}, "no value in common"),
    ):
        with pytest.raises(dp.ModelError, match=message):
            read(given, bounds=bounds)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("salvage", [0, 0.2])
def test_a_stock_is_bounded_only_where_more_is_useless(read, side, salvage):
    buy = subproblem(
        affine({"x_out": side}), [row(affine({"x_out": side}), "GreaterThan", lower=0)]
    )
    rows = [row(affine({"u": 2, "x_in": -side}), "LessThan", upper=0)]
    rows += [row(affine({"u": 1, "d": -1}), "LessThan", upper=0)]
    sell = subproblem(affine({"u": -9, "x_in": -side * salvage}), rows, ["u"], ["d"])
    nodes = {"buy": node("buy", {"sell": 1}), "sell": node("sell", d=[1, 7])}
    arguments = read(document({"buy": 1}, nodes, {"buy": buy, "sell": sell}))
    ends = arguments["stages"]["sell"].x.bounds[::side]
    assert ends[1] == (None if salvage else 14 * side)
    if not salvage:
        assert value(arguments, tolerance=1e-7) == pytest.approx(14 - 9 * 4)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ({"a": {"b": 0.5, "c": 0.5}, "b": {"c": 1}, "c": {}}, "neither linear nor Markov"),
        ({"a": {"b": 1}, "b": {"a": 1}}, "goes on with probability 1"),
        ({"a": {"a": 0.6, "b": 0.6}, "b": {}}, "sum to 1.2"),
        ({"a": {"z": 1}}, "At /nodes/a/successors/z: There is no node 'z'"),
    ],
)
def test_other_graphs_are_refused(read, edges, message):
    nodes = {name: node("store", own, d=[1]) for name, own in edges.items()}
    with pytest.raises(dp.ModelError, match=message):
        read(document({"a": 1}, nodes, {"store": store(1)}))
