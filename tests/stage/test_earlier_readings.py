"""Files of format 1 open with their models, also where those are now read otherwise."""

import contextlib
import shutil
from pathlib import Path

import pytest
from misread import MODELS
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
