"""Nodes on the edge in saved solutions and checkpoints, and on workers."""

import math
import shutil
from pathlib import Path

import pytest
from charging import car, cheapest_charge, debt
from misread import MODELS
from pandas.testing import assert_frame_equal
from pytest import approx

import pyomo_dp as dp

FILES = Path(__file__).parent / "files"
ENDLESS = {"horizon": math.inf, "discount": 0.9, "grid": 7}


def nodes(solution):
    return solution.to_frame(actions=False)


@pytest.mark.parametrize("method", ["convex", "local"])
def test_saving_and_resuming_keep_the_nodes(tmp_path, method):
    m, path = car(3), tmp_path / "run"
    solution = dp.solve(m.stage, grid=7, method=method, checkpoint=path)
    solution.save(tmp_path / "saved")
    loaded = dp.load(tmp_path / "saved", m.stage)
    assert_frame_equal(nodes(loaded), nodes(solution))
    assert loaded.error_bound() == solution.error_bound()
    path.write_bytes(path.read_bytes()[:-10])
    resumed = dp.solve(m.stage, grid=7, method=method, checkpoint=path)
    assert "2 stages from the checkpoint" in " ".join(str(resumed).split())
    assert_frame_equal(nodes(resumed), nodes(solution))


def test_threads_find_the_same_nodes():
    alone, shared = (nodes(dp.solve(car(3).stage, grid=7, workers=count)) for count in (1, 2))
    assert_frame_equal(alone, shared)


def test_a_checkpoint_without_the_edge_is_brought_up_to_date(tmp_path):
    path = shutil.copy(FILES / "format-1-car.checkpoint", tmp_path)
    fresh = nodes(dp.solve(car(4).stage, grid=61))
    for _ in range(2):
        solution = dp.solve(car(4).stage, grid=61, checkpoint=path)
        assert_frame_equal(nodes(solution), fresh)
    assert "4 stages from the checkpoint" in " ".join(str(solution).split())
    assert solution.value({"x": 45}) == approx(cheapest_charge(45, 4), rel=0.02)


def test_so_is_that_of_an_endless_problem(tmp_path):
    path = shutil.copy(FILES / "format-1-debt.checkpoint", tmp_path)
    for _ in range(2):
        assert dp.solve(debt(), **ENDLESS, checkpoint=path).value({"x": 8}) == approx(20)


def test_a_solution_saved_without_the_edge_warns_where_it_lost_states():
    solution = dp.load(FILES / "format-1-car.npz", car(4).stage)
    with pytest.warns(dp.ModelWarning, match="due to the grid"):
        assert solution.value({"x": 45}) == math.inf
    assert solution.value({"x": 44}) == math.inf


def test_files_of_an_earlier_reading_open_under_it(tmp_path):
    files, stages = FILES.parents[1] / "files", MODELS["enlarged"]()
    with pytest.warns(dp.ModelWarning, match="earlier reading"):
        assert dp.load(files / "format-1-enlarged.npz", stages).value({"stock": 0}) == approx(24)
    path = shutil.copy(files / "format-1-enlarged.checkpoint", tmp_path)
    with pytest.warns(dp.ModelWarning, match="earlier reading"):
        assert dp.solve(stages, grid=11, checkpoint=path).value({"stock": 0}) == approx(24)
