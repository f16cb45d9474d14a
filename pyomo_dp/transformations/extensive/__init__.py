"""The extensive form: a copy of each stage at every node of the scenario tree, as Pyomo.

tree         its nodes and branches, as arrays
prototypes   each stage in the form that is copied, which `linear` makes a MILP where it can
copies       its variables and rows at each node, as `components`
chances      the nodes' probabilities, where those depend on the States or the actions
objective    their mean or risk
model        all the levels together
"""
