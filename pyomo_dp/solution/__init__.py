"""The Solution, and what it can be asked.

solution       the public class, which leaves the work to the rest
shortcut       one plain query, quickly; `batches` and `rows` take a DataFrame of them
situations     what a policy meets in a stage; `decide` gives its decisions, `unseen` for new noise
simulation     stage after stage, with `draws` or the user's `paths`, and `reports` and `prices`
luck           narrows a simulated mean under cuts
sensitivity    slopes and duals; `margins` has the grids for those after a start
bounds         what is proven at one state; `guarantees` has the paper's bound
policy_values  the policy's own cost at the nodes
infeasibility  the messages, from the `diagnosis` of one state and the `causes` further on
frames         the table of nodes
summary        a few lines on a problem or a solution; `by_cuts` has what differs for that method
saving         files
"""
