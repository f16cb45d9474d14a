"""Lower bounds by cuts, and the refinement that closes their gap to the nodes' upper bounds."""
