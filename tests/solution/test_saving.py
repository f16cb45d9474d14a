"""Saved solutions."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import problems
import pyomo.environ as pyo
import pytest
from problems import shop
from pytest import approx

import pyomo_dp as dp
from models import dubins

FILES = Path(__file__).parents[1] / "files"


def with_terminal():
    m = shop()
    return {
        "stages": m,
        "horizon": 2,
        "grid": 6,
        "terminal": 0.01 * m.next_stock**2,
        "risk": dp.CVaR(0.5),
    }


def chained():
    m = problems.endless_hydro()
    tail = dp.solve(m, horizon=math.inf, discount=0.9, grid=5)
    return {"stages": m, "horizon": 2, "discount": 0.9, "grid": 5, "terminal": tail}


KINDS = {
    "terminal": (with_terminal, {"stock": 7}),
    "markov": (lambda: {"stages": problems.with_climate().stage, "grid": 5}, {"x": 200}),
    "refined": (
        lambda: {"stages": problems.hydro_thermal().stage, "tolerance": 1e-6, "start": {"x": 200}},
        {"x": 200},
    ),
    "endless": (
        lambda: {
            "stages": problems.endless_hydro(),
            "horizon": math.inf,
            "discount": 0.9,
            "grid": 5,
        },
        {"x": 10},
    ),
    "chained": (chained, {"x": 10}),
    "enumerated": (lambda: dubins.build(2, 8, 9), {"x": 0, "y": 0.2, "heading": 1}),
    "mixed": (
        lambda: {"stages": problems.fixed_cost(False), "horizon": 3, "solver": "scip"},
        {"x": 0},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_round_trip(tmp_path, kind):
    build, state = KINDS[kind]
    saved = dp.solve(**build())
    saved.save(tmp_path / "policy")
    assert [path.name for path in tmp_path.iterdir()] == ["policy"]
    loaded = dp.load(tmp_path / "policy", build()["stages"])
    assert str(loaded) == str(saved)
    assert loaded.bounds(state) == approx(saved.bounds(state))
    pd.testing.assert_frame_equal(loaded.to_frame(), saved.to_frame())
    pd.testing.assert_frame_equal(
        *(s.simulate(state, 5, seed=0, periods=3) for s in (loaded, saved))
    )


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("markov", 8072.916667),
        ("refined", 8333.333333),
        ("chained", 119.166667),
        ("mixed", 67 / 16),
    ],
)
def test_files_of_format_1_still_open(kind, value):
    build, state = KINDS[kind]
    assert dp.load(FILES / f"format-1-{kind}.npz", build()["stages"]).value(state) == approx(value)


def test_loading_names_what_differs(tmp_path):
    dp.solve(shop(), horizon=2, grid=3).save(tmp_path / "policy")
    m = shop()
    m.order.setub(41)
    m.market.set_value(m.sold <= 1.001 * m.demand)
    m.extra = pyo.Constraint(expr=m.order >= 1)
    with pytest.raises(
        dp.ModelError, match=r"'order' of stage 0 differs.*'market'.*'extra' of stage 0 is new"
    ):
        dp.load(tmp_path / "policy", m)
    with pytest.raises(dp.ModelError, match="its stages are 0, 1, and the model's 1, 2, 3"):
        dp.load(tmp_path / "policy", problems.hydro_thermal().stage)
    m = shop()
    m.cost.expr = -5 * m.sold + 0.1 * m.next_stock + 2 * m.order
    assert dp.load(tmp_path / "policy", [m, shop()]).stages == (0, 1)


def test_truncated_foreign_and_newer_files(tmp_path):
    path = tmp_path / "policy.npz"
    dp.solve(shop(), horizon=1, grid=3).save(path)
    content, arrays = path.read_bytes(), dict(np.load(path, allow_pickle=False))
    flipped = content[:500] + bytes([content[500] ^ 1]) + content[501:]
    for damaged, message in [
        (content[:-40], "truncated"),
        (flipped, "damaged"),
        (b"a,b\n", "not a saved"),
        (b"", "not a saved"),
    ]:
        path.write_bytes(damaged)
        with pytest.raises(dp.ModelError, match=message):
            dp.load(path, shop())
    np.savez(path, x=np.ones(3))
    with pytest.raises(dp.ModelError, match="not a saved"):
        dp.load(path, shop())
    about = json.loads(arrays["about"].tobytes()) | {"format": 3}
    np.savez(path, **arrays | {"about": np.frombuffer(json.dumps(about).encode(), np.uint8)})
    with pytest.raises(dp.ModelError, match="format 3, from a newer"):
        dp.load(path, shop())
