"""A dual active-set method for batches of small programs. On an LP it is the dual simplex method.

    minimise  sum_j f_j(z_j)  subject to  A z = 0

The last columns of A are minus the identity, so their z are the rows' activities. Each f_j is
convex, and infinite beyond the column's bounds. It is linear; or a *line*, which is piecewise
linear, for the cost to go along one state; or a *curve*, which is smooth. With more states, each
leaf has a few *slots* for its weights or cuts, and a tree supplies the ones that it needs.

Any duals y give a lower bound, by letting each column minimise f_j(z) - (y . a_j) z alone. The
method climbs that bound until those z balance the rows. So the duals of one program are a start
for the next, whatever changed in its bounds or costs, and for each node of a branch and bound.

    data       the arrays
    basis      which columns balance the rows, and where the others sit
    lines      the lower convex hull along one state
    curves     smooth costs, and Newton's direction
    slots      weights, cuts and tangents that are added when needed
    pivots     the iteration
    proofs     the checks of an optimum, and of infeasibility
    branching  on integers, and on boxes of cells
    narrowing  what a branch implies
    solve      one program
    output     its variables, duals and weights
    batch      one program after another

Nothing that the pivots compute is trusted: a result counts only once it has been checked against
the program's own numbers. Every test is relative to the terms that it is made of, so units do not
matter, and nothing is scaled.
"""
