"""Back ends of the convex method: weights on any nodes, or cuts."""
