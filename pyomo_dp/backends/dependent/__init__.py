"""Stages whose unobserved noise has probabilities that depend on the state or the actions.

routes         which way a stage goes
sweep          try the actions that the probabilities depend on, which makes those numbers
by_outcome     that, if no action is left to choose, with a program for each outcome
together       that, with one program for all the outcomes
shared_tail    by outcome, where a risk ties the observed outcomes together
global_solver  one program in which the probabilities multiply the costs
"""
