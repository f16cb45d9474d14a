"""`dp.solve`, its arguments, and the studies that are built on it."""
