"""One adapter per outside solver. They know programs, and nothing of weights, grids or stages."""
