"""The generated model: the one formulation that is exported, and that every back end compiles.

A Stage for solvers   lifting (kinks, conditions, lookups); switched (dependent probabilities)
To a Program          cases says which outcomes each gets; formulate copies the stage for each,
                      with the cost to go left open; parameters reads a batch of its numbers
Closing it            convex (weights over all nodes), local (on one cell), cuts
For a back end        domains (Ipopt); separable and squares (the re-solver); explicit
                      (enumeration); line and stretches (the walk); split, looped and
                      funnel (many outcomes)
As Pyomo              literal is the program of one state, which render and file_names write and
                      plugins offers as "dp.convex" and "dp.local"; extensive is the scenario tree
"""
