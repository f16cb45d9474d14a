"""The linear system of keeping one policy for ever: x = d + b P_0 P_1 ... P_(K-1) x.

P_t holds the chances of going from the nodes of stage t to those of the next, and b is the
discount over the cycle. The matrix is diagonally dominant by rows, so elimination needs no
pivoting, and its cost can be told beforehand. Without a discount, the columns of a few anchors are
changed to make it regular, and those alone may need pivoting.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import linalg as dense
from scipy import sparse
from scipy.sparse import csgraph, linalg

from ...common.arrays import Floats, Ints
from ...common.errors import SolverError
from ...common.interruptible import homebound, interruptible

# A factorisation may take this many multiplications, some 10 ms, and this many more for each
# transition, which is what a few hundred iterations would.
_FREE_WORK, _WORK_PER_TRANSITION = 2e7, 500
_DENSE_SPEED = 3  # how many of LAPACK's multiplications count as one
_MOST_ENTRIES = 2e7  # of any factors or product
_RESIDUAL, _ITERATIONS = 1e-11, 500
# With these, rotations on 101 x 101 and 25 x 25 x 25 nodes take 0.06 and 0.8 s at b = 0.9999.
_DROPPED, _MOST_FILL, _LEAST_FILL, _PRECONDITIONED_ITERATIONS = 1e-4, 10, 2, 100
_USEFUL = 1e-2  # the share of the right-hand side that a step may leave
_ROUNDS = 1000  # of the cycle, where the system cannot be solved
_EXACT, _REFINEMENTS = 1e-14, 6  # of each row's terms; and the corrections that may bring that
_PIVOT = 0.01  # of its column's largest entry, with anchors
_NO_ANCHORS = np.empty(0, dtype=np.int64)

Inverse = Callable[[Floats], Floats]
Method = Callable[["PolicySystem", Floats], Floats | None]


class PolicySystem:
    """It keeps its factors, for the next right-hand side."""

    def __init__(
        self, chances: Sequence[sparse.csr_matrix], factor: float, anchors: Ints = _NO_ANCHORS
    ) -> None:
        self.chances, self.factor, self.anchors = chances, factor, anchors
        self.least_pivot = _PIVOT if len(anchors) else 0.0
        self.size = chances[0].shape[0]
        self.transitions = sum(matrix.nnz for matrix in chances)
        self.allowed_work = _FREE_WORK + _WORK_PER_TRANSITION * self.transitions

    def carried(self, values: Floats) -> Floats:
        """What these values at the end of a cycle are worth at its start."""
        for matrix in reversed(self.chances):
            values = matrix @ values
        return self.factor * values

    @cached_property
    def unrolled(self) -> sparse.csr_matrix:
        """The matrix with unknowns for every stage, which stays sparse where the product would
        not. The first stage's come first."""
        blocks = sparse.block_diag(self.chances, format="coo")
        count = blocks.shape[0]
        entries = np.where(blocks.row < self.size, self.factor, 1.0) * blocks.data
        places = blocks.row, (blocks.col + self.size) % count
        return sparse.identity(count, format="csr") - sparse.csr_matrix(
            (entries, places), blocks.shape
        )

    def padded(self, target: Floats) -> Floats:
        """The right-hand side for `unrolled`."""
        return np.concatenate([target, np.zeros(self.unrolled.shape[0] - self.size)])

    def residual(self, values: Floats, target: Floats) -> Floats:
        return target - values + self.carried(values)

    @cached_property
    def dense_inverse(self) -> Inverse | None:
        size, (*earlier, last) = self.size, self.chances
        work = size**3 / 3 / _DENSE_SPEED + size * sum(matrix.nnz for matrix in earlier)
        entries = size * max(matrix.shape[0] for matrix in self.chances)
        if work > self.allowed_work or entries > _MOST_ENTRIES:
            return None
        product = last.toarray()
        for matrix in reversed(earlier):
            product = matrix @ product
        # No rows of the transpose are exchanged, so a dear node's rounding stays out of the others.
        transpose = (np.eye(size) - self.factor * product).T
        factors = interruptible(
            lambda: dense.lu_factor(transpose, overwrite_a=True, check_finite=False)
        )
        return lambda target: dense.lu_solve(factors, target, trans=1, check_finite=False)

    @cached_property
    def sparse_inverse(self) -> Inverse | None:
        order = self._narrow_order()
        if order is None:
            return None
        matrix, place = self.unrolled[order][:, order].tocsc(), np.argsort(order)[: self.size]
        options = {"SymmetricMode": True}
        factors = homebound(
            lambda: linalg.splu(matrix, "NATURAL", self.least_pivot, options=options)
        )
        return lambda target: factors.thing.solve(self.padded(target)[order])[place]

    def _narrow_order(self) -> Ints | None:
        """An order that keeps the nonzeros near the diagonal, if elimination is cheap in it. The
        fill stays between each row's first nonzero and the diagonal, and in the anchors' columns,
        which come last."""
        if self.transitions > _MOST_ENTRIES:
            return None
        others = np.delete(np.arange(self.unrolled.shape[0]), self.anchors)
        if not len(others):
            return self.anchors
        links = abs(self.unrolled[others][:, others] if len(self.anchors) else self.unrolled)
        links = (links + links.T + sparse.identity(len(others))).tocsr()
        # Finding the order is itself quadratic in the links of one node.
        if float(np.diff(links.indptr).max()) ** 2 > self.allowed_work:
            return None
        order = csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
        place = np.argsort(order)
        widths = (place - np.minimum.reduceat(place[links.indices], links.indptr[:-1])).astype(
            float
        )
        is_cheap = widths @ widths <= self.allowed_work and 2 * widths.sum() <= _MOST_ENTRIES
        return np.append(others[order], self.anchors) if is_cheap else None

    @cached_property
    def rough_inverse(self) -> Inverse | None:
        fill = min(_MOST_FILL, _MOST_ENTRIES / max(self.transitions, 1))
        if fill < _LEAST_FILL:
            return None
        matrix = self.unrolled.tocsc()
        factors = homebound(
            lambda: linalg.spilu(matrix, _DROPPED, fill, diag_pivot_thresh=self.least_pivot)
        )
        return lambda target: factors.thing.solve(self.padded(target))[: self.size]

    @cached_property
    def any_inverse(self) -> Inverse | None:
        try:
            factors = homebound(lambda: linalg.splu(self.unrolled.tocsc()))
        except (RuntimeError, MemoryError):
            return None
        return lambda target: factors.thing.solve(self.padded(target))[: self.size]


def by_dense_factors(system: PolicySystem, target: Floats) -> Floats | None:
    return system.dense_inverse(target) if system.dense_inverse else None


def by_sparse_factors(system: PolicySystem, target: Floats) -> Floats | None:
    return system.sparse_inverse(target) if system.sparse_inverse else None


def by_iteration(system: PolicySystem, target: Floats) -> Floats | None:
    """Quick if the chain forgets its start. Constants fade slowest of all, so the term in the mean
    moves their eigenvalue from 1 - b to 1. Anchors have done that already."""
    factor = 0.0 if len(system.anchors) else system.factor
    found = _iterated(lambda x: x - system.carried(x) + factor * x.mean(), target, _ITERATIONS)
    return found + factor * found.mean() / (1 - factor)


def by_incomplete_factors(system: PolicySystem, target: Floats) -> Floats | None:
    """For long paths and orbits, which iteration follows only a node at a time."""
    if system.rough_inverse is None:
        return None
    return _iterated(
        lambda x: x - system.carried(x), target, _PRECONDITIONED_ITERATIONS, system.rough_inverse
    )


def _iterated(
    product: Callable[[Floats], Floats],
    target: Floats,
    iterations: int,
    preconditioner: Callable[[Floats], Floats] | None = None,
) -> Floats:
    """An answer that is short of the tolerance may still be of use, and one after a breakdown may
    be exact. So the caller judges it by its residual, which says more than the status does."""
    shape = (len(target),) * 2
    matrix = linalg.LinearOperator(shape, product, dtype=float)
    inverse = preconditioner and linalg.LinearOperator(shape, preconditioner, dtype=float)
    found, status = linalg.bicgstab(matrix, target, rtol=_RESIDUAL, maxiter=iterations, M=inverse)
    if status < 0 and np.isfinite(found).all():
        # A breakdown comes of the residual that it began with, so begin once more with another.
        found, _ = linalg.bicgstab(
            matrix, target, found, rtol=_RESIDUAL, maxiter=iterations, M=inverse
        )
    return found


class PolicySolver:
    """Solves one policy's system after another, by the first method that takes it. A method that
    has failed is not tried again."""

    def __init__(self) -> None:
        self.methods: list[Method] = [
            by_dense_factors,
            by_sparse_factors,
            by_iteration,
            by_incomplete_factors,
        ]

    def solve(self, system: PolicySystem, target: Floats) -> Floats:
        # A constant has a closed form, and the rest is solved in units of its own size.
        constant = target[np.abs(target).argmin()]
        unit = np.abs(target - constant).max()
        rest = unit * self._solve(system, (target - constant) / unit) if unit else 0 * target
        return rest + constant / (1 - system.factor)

    def exactly(self, system: PolicySystem, target: Floats) -> Floats:
        """Corrected until each row holds to its own rounding, or comes no closer. Without a
        discount no later sweep would mend an error."""
        found, left, worst = np.zeros(len(target)), target, np.inf
        sizes = PolicySystem([abs(matrix) for matrix in system.chances], system.factor)
        for _ in range(_REFINEMENTS):
            rounding = _EXACT * (np.abs(target) + np.abs(found) + sizes.carried(np.abs(found)))
            # The rounding of dear rows would drown what the others lack.
            left = np.where(np.abs(left) > rounding, left, 0)
            unit = np.abs(left).max()
            if unit <= _EXACT * np.median(rounding) or unit > worst / 2:
                break
            found, worst = found + unit * self._solve(system, left / unit), unit
            left = system.residual(found, target)
        return found

    def _solve(self, system: PolicySystem, target: Floats) -> Floats:
        for method in list(self.methods):
            try:
                with np.errstate(all="ignore"):
                    found = method(system, target)
                    if found is None:
                        continue
                    if np.abs(system.residual(found, target)).max() <= _USEFUL:
                        return found
            except (RuntimeError, MemoryError):  # how SuperLU fails
                pass
            self.methods.remove(method)
        return (
            _by_any_factors(system, target) if len(system.anchors) else _by_rounds(system, target)
        )


def _by_any_factors(system: PolicySystem, target: Floats) -> Floats:
    """However long they take, since without a discount nothing simpler is sure to converge."""
    if system.any_inverse is None:
        raise SolverError(
            "The equations of a policy's long-run average could not be solved. Use fewer nodes, "
            "or a discount just below 1."
        )
    return system.any_inverse(target)


def _by_rounds(system: PolicySystem, target: Floats) -> Floats:
    """Keep the policy for many cycles. That always contracts, and costs far less than sweeps."""
    total = last = target
    for _ in range(_ROUNDS):
        last = system.carried(last)
        total = total + last
    middle = (last.min() + last.max()) / 2
    return total + system.factor * middle / (1 - system.factor)
