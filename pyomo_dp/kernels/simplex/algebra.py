"""Dense linear algebra on the basis B.

Its inverse is kept whole. When column a replaces B's column r, with w = inverse @ a, row r of the
inverse is divided by w[r], and w[i] times the result is taken from every other row i.
"""

import numpy as np

from ...common.arrays import Floats
from .. import compiled, inner
from .data import AT_LOWER, AT_UPPER, BASIC, FREE, LP, NOTHING, ROUNDING, Basis, Scratch


@compiled
def start(lp: LP, basis: Basis, work: Scratch) -> bool:
    """Factor the basis, and put each other variable on the bound that its reduced cost favours."""
    if not invert(lp, basis, work):
        return False
    price(lp, basis)
    for j in range(len(lp.cost)):
        low, high = np.isfinite(lp.lower[j]), np.isfinite(lp.upper[j])
        if low and (not high or basis.reduced[j] >= 0):
            basis.side[j], basis.z[j] = AT_LOWER, lp.lower[j]
        else:
            basis.side[j], basis.z[j] = (AT_UPPER, lp.upper[j]) if high else (FREE, 0.0)
    for j in basis.columns:
        basis.side[j] = BASIC
    return True


@inner
def settle(lp: LP, basis: Basis, work: Scratch) -> bool:
    """True if every row balances. Otherwise move the basic variables so that they should."""
    matrix, z, inverse, residuals = lp.matrix, basis.z, basis.inverse, work.residual
    rows, columns = matrix.shape
    balanced = True
    for i in range(rows):
        residual = size = 0.0
        for j in range(columns):
            residual += matrix[i, j] * z[j]
            size += abs(matrix[i, j] * z[j])
        residuals[i], work.size[i] = residual, size
        balanced &= abs(residual) <= ROUNDING * size + NOTHING
    if not balanced:
        for r in range(rows):
            change = 0.0
            for i in range(rows):
                change += inverse[r, i] * residuals[i]
            z[basis.columns[r]] -= change
    return balanced


@inner
def combine(matrix: Floats, weights: Floats, factor: float, out: Floats) -> None:
    """out = factor * weights @ matrix"""
    for j in range(matrix.shape[1]):
        out[j] = 0.0
    for i in range(matrix.shape[0]):
        if weights[i] != 0:
            weight = factor * weights[i]
            for j in range(matrix.shape[1]):
                out[j] += weight * matrix[i, j]


@inner
def exchange(inverse: Floats, matrix: Floats, column: int, row: int, image: Floats) -> None:
    """Update the inverse for a column that replaces the basis' column `row`."""
    rows = len(inverse)
    for r in range(rows):
        image[r] = 0.0
    for i in range(rows):
        if matrix[i, column] != 0:
            for r in range(rows):
                image[r] += inverse[r, i] * matrix[i, column]
    pivot = image[row]
    for i in range(rows):
        inverse[row, i] /= pivot
    for r in range(rows):
        factor = image[r]
        if r != row and factor != 0:
            for i in range(rows):
                inverse[r, i] -= factor * inverse[row, i]


@inner
def invert(lp: LP, basis: Basis, work: Scratch) -> bool:
    """From the identity, exchange in each basic column at its largest free pivot."""
    rows, inverse = len(basis.columns), basis.inverse
    wanted, image = work.candidates[:rows], work.residual
    for r in range(rows):
        wanted[r], basis.columns[r] = basis.columns[r], -1
        for i in range(rows):
            inverse[r, i] = 1.0 if r == i else 0.0
    for column in wanted:
        row, largest = -1, 1e-11
        for r in range(rows):
            if basis.columns[r] >= 0:
                continue
            entry = 0.0
            for i in range(rows):
                entry += inverse[r, i] * lp.matrix[i, column]
            if abs(entry) > largest:
                row, largest = r, abs(entry)
        if row < 0:
            for r in range(rows):
                basis.columns[r] = wanted[r]
            return False
        basis.columns[row] = column
        exchange(inverse, lp.matrix, column, row, image)
    return True


@inner
def price(lp: LP, basis: Basis) -> None:
    """Duals and reduced costs from the original data, with a step of refinement."""
    for i in range(len(basis.duals)):
        basis.duals[i] = 0.0
    for refinement in range(2):
        for r in range(len(basis.duals)):
            error = (basis.reduced if refinement else lp.cost)[basis.columns[r]]
            if error == 0:
                continue
            for i in range(len(basis.duals)):
                basis.duals[i] += error * basis.inverse[r, i]
        combine(lp.matrix, basis.duals, -1.0, basis.reduced)
        for j in range(len(lp.cost)):
            basis.reduced[j] += lp.cost[j]
