"""MathOptFormat's functions and sets, with optima by hand; and files that are broken."""

import copy
import gzip
import json
import math

import pytest
from sof_files import (
    affine,
    between,
    document,
    node,
    nonlinear,
    op,
    quadratic,
    row,
    store,
    subproblem,
    variable,
)  # fmt: skip

import pyomo_dp as dp


def single(objective, rows, **outcomes):
    rows = [between("u", -10, 10), between("v", -10, 10), *rows]
    own = subproblem(objective, rows, ["u", "v"], outcomes, states=())
    return document({"a": 1}, {"a": node("a", **outcomes)}, {"a": own}, start={})


def variables(*names):
    return {"type": "VectorOfVariables", "variables": list(names)}


def shifted(*rows):
    """A row for each (variable, constant), where None is no variable."""
    terms = [
        {"output_index": k, "scalar_term": {"variable": name, "coefficient": 1}}
        for k, (name, _) in enumerate(rows, start=1)
        if name
    ]
    return {"type": "VectorAffineFunction", "terms": terms, "constants": [c for _, c in rows]}


U, BOTH = variable("u"), affine({"u": -2, "v": -1})
BALL = shifted((None, 5), ("u", 0), ("v", 0))
CASES = {
    "squares are halved": (quadratic({("u", "u"): 2}, {"u": -6}), [], -9),
    "products are not": (
        quadratic({("u", "u"): 2, ("v", "v"): 2, ("v", "u"): 1}, {"u": -3}), [], -3,
    ),
    "interval": (U, [between(affine({"u": 2}, 1), -3, 8)], -2),
    "parameter": (BOTH, [row("u", "Parameter", value=3)], -16),
    "integer": (U, [row("u", "Integer"), row("u", "GreaterThan", lower=0.5)], 1),
    "integer function": (U, [row(affine({"u": 0.4}, 0.3), "Integer")], -8.25),
    "binary": (BOTH, [row("u", "ZeroOne")], -12),
    "semicontinuous": (
        U, [row("u", "Semicontinuous", lower=2.5, upper=4), between("u", 1, 9)], 2.5,
    ),
    "semiinteger": (BOTH, [row("u", "Semiinteger", lower=2, upper=4), between("u", -1, 1)], -10),
    "zeros": (BOTH, [row(shifted(("u", -1), ("v", 2)), "Zeros", dimension=2)], 0),
    "nonpositives": (BOTH, [row(shifted(("u", -1), ("v", -2)), "Nonpositives", dimension=2)], -4),
    "nonnegatives": (U, [row(variables("u", "v"), "Nonnegatives", dimension=2)], 0),
    "box": (BOTH, [row(variables("u", "v"), "HyperRectangle", lower=[0, 0], upper=[1, 3])], -5),
    "one norm": (BOTH, [row(BALL, "NormOneCone", dimension=3)], -10),
    "infinity norm": (BOTH, [row(BALL, "NormInfinityCone", dimension=3)], -15),
    "second order": (BOTH, [row(BALL, "SecondOrderCone", dimension=3)], -5 * math.sqrt(5)),
    "sos1": (BOTH, [row(variables("u", "v"), "SOS1", weights=[1, 2])], -20),
    "sos2": (BOTH, [row(shifted(("u", 0), ("v", 0), (None, 1)), "SOS2", weights=[1, 3, 2])], -20),
    "nonlinear": (nonlinear(op("-", op("exp", "u"), op("*", 2, "u"))), [], 2 - 2 * math.log(2)),
    "listed nodes": (
        nonlinear(
            op("+", {"type": "node", "index": 2}, {"type": "node", "index": 2}, op("-", "u")),
            op("-", {"type": "variable", "name": "u"}, {"type": "real", "value": 1}),
            op("^", {"type": "node", "index": 1}, 2),
        ),
        [],
        -1.125,
    ),
    "max": (nonlinear(op("max", "u", op("-", 3, "u"), 1)), [], 1.5),
}  # fmt: skip


def value(arguments):
    return dp.solve(**arguments, grid=2, workers=1).value(arguments["start"])


@pytest.mark.parametrize("name", CASES)
def test_functions_and_sets(read, name):
    objective, rows, optimum = CASES[name]
    assert value(read(single(objective, rows))) == pytest.approx(optimum, abs=1e-5)


def test_random_coefficients_leave_it_linear(read):
    limit = row(quadratic({("a", "u"): 1}), "LessThan", upper=4)
    arguments = read(single(quadratic({("u", "p"): -1}), [limit], a=[1, 2], p=[3, 5]))
    solution = dp.solve(**arguments, tolerance=1e-6)
    assert solution.value(arguments["start"]) == pytest.approx(-(12 + 10) / 2)
    noise = {"random[a]": 4, "random[p]": 1}
    assert solution.policy(arguments["start"], noise=noise)["u"] == pytest.approx(1)


def test_a_function_of_one_node_does_not_bind_another(read):
    """The first is least at u = 1, and the second where the first is undefined."""
    curved = nonlinear(op("-", "u", op("log", "u")))
    subproblems = {
        name: subproblem(goal, [between("u", *ends)], ["u"], states=())
        for name, goal, ends in (("a", curved, (0.1, 5)), ("b", U, (-3, 5)))
    }
    given = document({"a": 0.25, "b": 0.75}, {n: node(n) for n in "ab"}, subproblems, start={})
    assert value(read(given)) == pytest.approx(0.25 - 0.75 * 3, abs=1e-5)


def test_awkward_names(read):
    names = ["name", "u[1]", "u", "a.b", "", "7", "x", "next_x", "u[a,2]", "#w", "_z", "node"]
    rows = [row(affine({name: 1}), "GreaterThan", "c", lower=k) for k, name in enumerate(names)]
    own = subproblem(affine(dict.fromkeys(names, 1)), rows, names)
    arguments = read(document({"a": 1}, {"a": node("a")}, {"a": own}))
    actions = dp.solve(**arguments, grid=2).policy({"x": 0})
    assert sum(actions.values()) == pytest.approx(sum(range(len(names))))
    assert (actions["u[1]"], actions["name_"], actions["x_"]) == (1, 0, 6)


def test_an_integer_that_leaves_a_fractional_start(read):
    first = store(1)
    first["subproblem"]["constraints"].append(row("x_out", "Integer"))
    nodes = {"a": node("a", {"b": 1}, d=[0]), "b": node("b", d=[1.5])}
    given = document({"a": 1}, nodes, {"a": first, "b": store(9)}, {"x": 0.5})
    assert dp.solve(**read(given), grid=5).value({"x": 0.5}) == pytest.approx(1.5 + 0.2 + 0.05)


def doubling(levels):
    twice = [op("sin", op("*", *[{"type": "node", "index": k}] * 2)) for k in range(1, levels)]
    return nonlinear({"type": "node", "index": levels}, "u", *twice)


@pytest.mark.parametrize(
    ("objective", "rows", "message"),
    [
        (U, [row(BALL, "ExponentialCone")], "constraints/2/set: The set 'ExponentialCone' is not"),
        (U, [row("u", "Zeros", dimension=1)], "'Zeros' is not supported for a scalar"),
        (U, [row(BALL, "Zeros", dimension=2)], "does not fit its function"),
        (U, [between("u", 11, 12)], "No value lies between 11 and 10"),
        (variables("u", "v"), [], "'VectorOfVariables' is not supported"),
        (nonlinear(op("erf", "u")), [], "operator 'erf'"),
        (nonlinear(op("log", -1)), [], "undefined or infinite"),
        (affine({"w": 1}), [], "terms/0/variable: There is no variable 'w'"),
        (affine({"u": math.nan}), [], "must be finite"),
        (affine({"u": 10**400}), [], "must be finite"),
        (affine({"u": "1"}), [], "Expected a number, and found a string"),
        (
            nonlinear({"type": "node", "index": 1}, op("sin", {"type": "node", "index": 1})),
            [],
            "itself",
        ),
        (doubling(60), [], "more than 1,000,000 nodes"),
        (doubling(5000), [], "nested too deeply"),
    ],
)
def test_refusals(read, objective, rows, message):
    with pytest.raises(dp.ModelError, match=message):
        read(single(objective, rows))


def valid():
    return document({"a": 1}, {"a": node("a", d=[1, 2])}, {"a": store(1)})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"major": 1, "minor": 0', '"major": 2, "minor": 0', "Version 2.0 is not supported"),
        ("realizations", "realisations", "Did you mean 'realizations'"),
        ('"probability": 0.5', '"probability": 0.4', "must sum to 1, and sum to 0.8"),
        ('{"d": 1}', "{}", "support: The key 'd' is missing"),
        ('{"d": 1}', '{"d": 1, "d": 2}', "the key 'd' twice"),
        ('{"x": 0}', '{"y": 0}', "Its states are x, and those of the root are y"),
        ('"root"', '"roots"', "not StochOptFormat"),
        ("}}}}", "}}", "not valid JSON"),
    ],
)
def test_broken_files(read, old, new, message):
    text = json.dumps(valid()).replace("]}}}}", "]}}}} ")
    assert old in text
    with pytest.raises(dp.ModelError, match=f"Cannot read '.*model.sof.json'.*{message}"):
        read(text.replace(old, new).encode())


def test_files_that_are_vast_deep_damaged_or_missing(read, tmp_path):
    for content, message in (
        (gzip.compress(bytes(2**22), 1) * 1000, "limit is 128 MB"),
        (b"[" + b"0," * 10**7 + b"0]", "limit is 10,000,000 values"),
        (b"[" * 10**6, "nested too deeply"),
        (gzip.compress(json.dumps(valid()).encode())[:-20], "compression is damaged"),
        (b"\xff\xfe\xfd", "not valid JSON"),
        (b"", "not valid JSON"),
    ):
        with pytest.raises(dp.ModelError, match=message):
            read(content)
    with pytest.raises(dp.ModelError, match="No such file"):
        dp.read_sof(tmp_path / "absent.sof.json")


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


def test_a_null_anywhere_is_refused_or_is_not_read(read):
    given, passed = valid(), set()
    for path in list(places(given))[1:]:
        changed = inner = copy.deepcopy(given)
        for key in path[:-1]:
            inner = inner[key]
        inner[path[-1]] = None
        try:
            read(changed)
            passed.add(path[-2:])
        except dp.ModelError:
            pass
    assert passed == {("version", "minor")}  # of MathOptFormat
