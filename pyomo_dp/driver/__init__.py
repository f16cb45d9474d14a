"""`dp.solve`, its arguments, and the studies that are built on it.

solve      the public function
arguments  from them to a Problem, with `discounts` and `actions`; `nodes` has the grids
plan       which loop to run: on grids, for a `certificate`, or by `cuts`
resuming   whose checkpoint a file is
extensive  `dp.extensive`, with the `probing` for mistakes that a tree would hide
domains    `dp.growing_grid` and `dp.check_inclusion`
study      `dp.convergence`
"""
