"""One adapter per outside solver. They know programs, and nothing of weights, grids or stages.

base           what an adapter says of its solver, and the one method that it must have
registry       the list of adapters, and the choice among them
highs, piqp, ipopt, cyipopt, scip
               the adapters, helped by `highs_extras`, `condensed`, `nlp` and `callbacks`
through_pyomo  the adapter for any other solver, helped by `named`
checked        calls them until an answer passes its check, and gives a `result`
zoom           one solver with one of its settings, in ever better units
judge          whether an answer is the optimum
integers       branching by hand, beside a big-M
verdicts       proves "infeasible" and "unbounded" before they are believed
"""
