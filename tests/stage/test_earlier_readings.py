"""Files of format 1 open with their models, also where those are now read otherwise."""

import contextlib
import shutil
from pathlib import Path

import pyomo.environ as pyo
import pytest
from misread import MODELS, of_the_north, shop
from pytest import approx

import pyomo_dp as dp

FILES = Path(__file__).parents[1] / "files"
CASES = pytest.mark.parametrize(
    ("name", "state", "value", "is_told"),
    [
        ("enlarged", {"stock": 0}, 24, True),
        ("loose", {"stock": 0}, 24, False),
        ("labelled", {"stock": 0, "inflow": 5}, 30, False),
        ("reordered", {"stock": 0, "inflow": 20}, 40, True),
        # Both units are bought at the first price p that was read, and one is held: 2 p + 1 / 2.
        ("word", {"stock": 0}, 2.5, True),
        ("rows", {"stock": 0}, 4.5, True),
        ("sampled", {"stock": 0}, 2.5, True),
        ("chances", {"stock": 0}, 8.5, True),
        ("large", {"stock": 0}, 2.5, True),
    ],
)


def told(is_told):
    if is_told:
        return pytest.warns(dp.ModelWarning, match="for an earlier reading of this model")
    return contextlib.nullcontext()


@CASES
def test_a_solution_opens(name, state, value, is_told):
    with told(is_told):
        solution = dp.load(FILES / f"format-1-{name}.npz", MODELS[name]())
    assert solution.value(state) == approx(value)


@CASES
def test_a_checkpoint_resumes(name, state, value, is_told, tmp_path):
    path = shutil.copy(FILES / f"format-1-{name}.checkpoint", tmp_path)
    with told(is_told):
        solution = dp.solve(MODELS[name](), grid=11, checkpoint=path)
    assert solution.value(state) == approx(value)
    assert solution._solved.tally.counts["resumed stages"] == len(solution.stages)


def test_a_checkpoint_whose_start_named_another_row_resumes(tmp_path):
    path = shutil.copy(FILES / "format-1-labelled-start.checkpoint", tmp_path)
    start = {"stock": 0, "inflow": 10}
    with told(True):
        solution = dp.solve(MODELS["labelled"](), tolerance=1e-6, start=start, checkpoint=path)
    assert solution.value(start) == approx(30)


def test_an_unfinished_checkpoint_is_finished_in_one_reading(tmp_path):
    content, path = (FILES / "format-1-word.checkpoint").read_bytes(), tmp_path / "run"
    path.write_bytes(content[:-10])
    with pytest.warns(dp.ModelWarning, match="'sky' in stage 1 never equals.*solve again"):
        solution = dp.solve(MODELS["word"](), grid=11, checkpoint=path)
    assert solution._solved.tally.counts["resumed stages"] == 1
    assert path.read_bytes().startswith(content[: content.rindex(b"PK\x05\x06", 0, -100)])
    solution.save(tmp_path / "saved.npz")
    with told(True):
        loaded = dp.load(tmp_path / "saved.npz", MODELS["word"]())
    assert loaded.value({"stock": 0}) == approx(2.5)
    assert loaded.policy({"stock": 0}) == approx({"buy": 2})
    assert loaded.simulate({"stock": 0}, noise={"sky": ["wet"] * 2}).cost.sum() == approx(2.5)
    assert dp.solve(MODELS["word"](), grid=11).value({"stock": 0}) == approx(6.5)


def test_a_checkpoint_resumes_though_only_the_misreading_is_convex(tmp_path):
    path = shutil.copy(FILES / "format-1-rebate.checkpoint", tmp_path)
    with told(True):
        solution = dp.solve(MODELS["rebate"](), tolerance=1e-6, checkpoint=path)
    assert solution.value({"stock": 0}) == approx(2.5)
    with pytest.raises(dp.ModelError, match="needs a linear-convex model"):
        dp.solve(MODELS["rebate"](), tolerance=1e-6, discount=0.5, checkpoint=path)


def test_a_checkpoint_of_a_solver_object_resumes(tmp_path):
    path = shutil.copy(FILES / "format-1-solver-object.checkpoint", tmp_path)
    solver = pyo.SolverFactory("appsi_highs")
    solver.options["presolve"] = "off"
    with pytest.warns(dp.ModelWarning, match="does not record the options"):
        solution = dp.solve(MODELS["plain"](), grid=2, solver=solver, checkpoint=path)
    assert solution._solved.tally.counts["resumed stages"] == 2
    assert solution.value({"stock": 0}) == approx(2.5)


def test_a_solution_opens_without_a_model_that_is_now_refused(tmp_path):
    """Its outcomes were a DataFrame with a row for each member, read as one for each outcome."""
    path = FILES / "format-1-sideways.npz"
    for _ in range(2):
        with pytest.warns(dp.ModelWarning, match="without its model"):
            solution = dp.load(path)
        assert solution.value({"stock": 0}) == approx(4.5)
        assert solution.policy({"stock": 0}, stage=2) == approx({"buy": 1})
        run = solution.simulate({"stock": 0}, noise={"price": [[3, 21], [1, 7]]})
        assert run.cost.tolist() == approx([6, 0.5])
        solution.save(path := tmp_path / "saved.npz")
    assert "without its model" in " ".join(str(solution).split())


def test_a_later_file_needs_its_model():
    with pytest.raises(dp.ModelError, match="pass stages"):
        dp.load(FILES / "format-2-discounts.npz")


def test_a_new_file_keeps_the_present_reading(tmp_path):
    for name, state, value in (("enlarged", {}, 6), ("reordered", {"inflow": 5}, 50)):
        for _ in range(2):
            solution = dp.solve(MODELS[name](), grid=11, checkpoint=tmp_path / name)
        solution.save(tmp_path / "saved.npz")
        loaded = dp.load(tmp_path / "saved.npz", MODELS[name]())
        assert loaded.value({"stock": 0} | state) == approx(value)


def test_another_model_is_still_refused():
    with pytest.raises(dp.ModelError, match="saved for another model"):
        dp.load(FILES / "format-1-enlarged.npz", MODELS["loose"]())


def test_so_is_one_that_only_looks_like_a_misread_one(tmp_path):
    def looked_up(b):
        b.sky = dp.Noise(outcomes=["wet", "dry"], probabilities=[0.25, 0.75])
        b.extra = pyo.Param(["wet", "dry"], initialize={"wet": 8, "dry": 0})
        return 1 + b.extra[b.sky]

    path = Path(shutil.copy(FILES / "format-1-word.checkpoint", tmp_path))
    for add_price in (looked_up, of_the_north([{"south": 1, "north": 7}])):
        with pytest.raises(dp.ModelError, match="saved for another model"):
            dp.load(FILES / "format-1-word.npz", shop(add_price))
        with pytest.raises(dp.ModelError, match="belongs to another problem"):
            dp.solve(shop(add_price), grid=11, checkpoint=path)
    assert path.read_bytes() == (FILES / "format-1-word.checkpoint").read_bytes()
