"""The extensive form: a copy of each stage at every node of the scenario tree, as Pyomo."""
