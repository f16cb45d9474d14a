"""Back ends of the local method: weights on the corners of one cell."""
