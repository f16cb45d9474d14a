"""A proof of infeasibility must hold however far the variables go."""

import numpy as np
import pytest
from scipy.optimize import linprog

from pyomo_dp.numerics.farkas import proves_infeasible
from pyomo_dp.numerics.instance import Instance, Pattern


def is_proof(matrix, least, lower, upper, duals, slack=1e-9):
    """Of matrix @ z >= least, within these bounds."""
    matrix, least, lower, upper, duals = (
        np.array(own, dtype=float) for own in (matrix, least, lower, upper, duals)
    )
    (rows, columns), zeros, none = matrix.nonzero(), np.zeros(len(lower)), np.zeros(0)
    pattern = Pattern(rows, columns, len(least), zeros > 0, rows[:0], None)
    instance = Instance(
        pattern, matrix[rows, columns], zeros, none, np.zeros(()), lower, upper,
        least, least + np.inf, 0 * least, none,
    )  # fmt: skip
    return proves_infeasible(instance, zeros, duals, np.full(len(least), slack), zeros + 1)


@pytest.mark.parametrize(("limit", "expected"), [(1e19, True), (1e21, False), (np.inf, False)])
def test_a_variable_that_mends_the_rows_only_from_afar(limit, expected):
    matrix = [[1, -1, 1e-20], [-1, 1, 0]]
    lower, upper = [-np.inf, -np.inf, 0], [np.inf, np.inf, limit]
    assert is_proof(matrix, [1, 0], lower, upper, [1, 1]) is expected


def test_noise_on_another_row_spoils_no_proof():
    matrix, free = [[1, -1, 0], [-1, 1, 0], [1, 0, 1]], np.full(3, np.inf)
    assert is_proof(matrix, [1, 0, 0], -free, free, [1, 1, 1e-12])


def test_a_miss_within_the_slack_proves_nothing():
    matrix, free = [[1, -1], [-1, 1]], np.full(2, np.inf)
    assert not is_proof(matrix, [1, 0], -free, free, [1, 1], slack=0.6)


def test_no_duals_prove_feasible_rows_infeasible_and_the_best_prove_all_others():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(40):
        matrix, least = rng.normal(size=(6, 3)), rng.normal(size=6)
        lower, upper = rng.choice([0, -np.inf], 3), rng.choice([2, np.inf], 3)
        elastic = linprog(
            [0] * 3 + [1] * 6,
            -np.hstack([matrix, np.eye(6)]),
            -least,
            bounds=[*zip(lower, upper, strict=True), *[(0, None)] * 6],
        )
        assert elastic.success
        verdicts.append(is_infeasible := bool(elastic.fun > 1e-6))
        assert is_proof(matrix, least, lower, upper, -elastic.ineqlin.marginals) is is_infeasible
        for duals in rng.uniform(-0.2, 1, (5, 6)):
            assert is_infeasible or not is_proof(matrix, least, lower, upper, duals)
    assert 5 < sum(verdicts) < 35
