"""Read Pyomo blocks into Stages, and classify them."""
