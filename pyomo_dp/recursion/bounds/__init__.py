"""Lower bounds by cuts, and the refinement that closes their gap to the nodes' upper bounds.

cuts      tangents at given nodes; `walls` at the infeasible ones
refine    the loop behind `tolerance=`
bracket   each stage's nodes and cuts
anchors   the nodes that give the others a hull
scouting  where new nodes would buy the most
gap       at a start, or over a domain by its `vertices`
pace      how the work is shared out, and when it ends
"""
