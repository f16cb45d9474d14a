"""Values, policies and bounds follow the user's units, shifts and penalties."""

import os

import numpy as np
import pytest
from oracles import optimum_of
from problems import long
from pytest import approx
from rescaled import ACTIONS, KINDS, LARGEST_ACTION, Rescaled

import pyomo_dp as dp

KIND_BY_SEED = ("LP", *KINDS)


def in_plain_units(model, units):
    """Each node's value, and the start's value, actions and bounds, as costs."""
    solution, start = dp.solve(**model.arguments(units), workers=1), model.state(units)
    per_money = model.sense / units.money
    noise = {"w": model.noise[0]} if model.observed else None
    policy = solution.policy(start, noise=noise)
    return {
        "nodes": per_money * solution.to_frame(actions=False).value.to_numpy(),
        "value": per_money * solution.value(start),
        "actions": [policy[f"u[{k}]"] / units.actions[k] for k in range(ACTIONS)],
        "bounds": sorted(per_money * bound for bound in solution.bounds(start)),
    }


def check_seed(seed):
    model = Rescaled(seed, KIND_BY_SEED[seed % len(KIND_BY_SEED)])
    units = model.random_units()
    found, plain = in_plain_units(model, units), in_plain_units(model, model.plain)
    # Past the largest dual, a value is affine in the penalty.
    doubled = in_plain_units(model, model.with_penalty(2 * model.plain.penalty))
    is_paid = ~np.isclose(doubled["nodes"], plain["nodes"], rtol=1e-6)
    rise = np.where(is_paid, doubled["nodes"] - plain["nodes"], 0)
    nodes = plain["nodes"] + rise * (units.penalty / model.plain.penalty - 1)
    # A shifted node is itself rounded, and where a penalty is paid it is paid on that too.
    rounding = is_paid * units.penalty * 1e-15 * np.abs(units.shift / units.state).max()
    assert (np.abs(found["nodes"] - nodes) <= 1e-6 * np.abs(nodes) + rounding).all()
    if doubled["value"] != approx(plain["value"], rel=1e-6):
        return
    assert found["value"] == approx(plain["value"], rel=1e-6)
    assert found["actions"] == approx(plain["actions"], abs=1e-6 * LARGEST_ACTION)
    if model.kind != "MILP":
        check_bounds(model, units, found["bounds"], plain["bounds"])


def check_bounds(model, units, found, plain):
    assert found[1] == approx(plain[1], rel=1e-6)
    if found[0] != approx(plain[0], rel=1e-6):
        # At a kink any slope gives a true cut, and a larger penalty gives steeper ones.
        best = model.optimum()
        assert found[0] <= best + 1e-6 * abs(best)
    if model.kind == "LP":
        arguments = model.arguments(units) | {"grid": None, "start": model.state(units)}
        solution = dp.solve(**arguments, tolerance=1e-3, workers=1)
        lower, upper = sorted(
            model.sense * b / units.money for b in solution.bounds(arguments["start"])
        )
        best = model.optimum()
        assert lower - 1e-6 * best <= best <= upper + 1e-6 * best
        assert upper - lower <= 1.01e-3 * best


@pytest.mark.parametrize("by_kernel", [True, *long(False)])
@pytest.mark.parametrize("seed", [*range(10), 60, 89, 1786, 3830, 5306, *long(2138, 3464, 5139)])
def test_results_follow_the_units(seed, by_kernel, use_kernel):
    use_kernel(by_kernel)
    check_seed(seed)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(10, 15))
def test_so_do_those_of_the_solvers(seed, use_kernel):
    use_kernel(False)
    check_seed(seed)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(100, 100 + int(os.environ.get("PYOMO_DP_UNIT_SEEDS", 150))))
def test_on_many_seeds(seed, use_kernel):
    use_kernel(seed % 3 > 0)
    check_seed(seed)


@pytest.mark.parametrize("kind", KINDS)
def test_the_plain_units_agree_with_the_literal_program(kind):
    model = Rescaled(1, kind)
    units = model.with_penalty(100)
    solution, start = dp.solve(**model.arguments(units)), model.state(units)
    assert solution.value(start) == approx(optimum_of(solution.subproblem(start)), rel=1e-6)
