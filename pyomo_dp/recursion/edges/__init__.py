"""Find the edge of the feasible states, and put nodes on it.

A next state counts as feasible only between feasible nodes. Without nodes on the edge, up to a
cell would be lost at every stage.

    step       what decides whether the states of one table are feasible
    variants   stages that measure how far a state is from being feasible
    polytope   vertices under cuts
    convex     a convex feasible set, by cutting planes
    lines      any other, along the grid's lines
    pieces     or along one continuous state, by a solver
    ticks      adding points to an axis, for the local method
    points     adding points anywhere, for the convex method
    follow     which of these applies, and the nodes that result
    steady     an edge that no longer moves from stage to stage
    lasting    the states that stay feasible for ever
    proof      whether an infinite value is the model's, or may be the grid's
    nearest    moves a state that just misses the feasible ones onto the edge
"""
