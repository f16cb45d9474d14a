"""Apply Bellman operators to nodes, stage after stage. Nothing here knows any solver.

problem     all the stages and arguments, with their `labels` and the `terminal` cost
operators   one for each stage, with `sharing` of `programs` within a family
bellman     the operator; `weighing` has its dependent probabilities, `transitions` its chain
backward    a finite horizon; `endless`, `bounds` and `cutting` are the other loops
edges       nodes on the edge of the feasible states, which `conditions` describes
start       what a start can reach; `reach` tells if a grid is too narrow
entries     the check that no lookup misses its entry
solved      what a loop leaves behind, with its `storage` as arrays, or else its `failures`
"""
