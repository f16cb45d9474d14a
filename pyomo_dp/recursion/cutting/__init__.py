"""Cuts alone, for any number of states: stochastic dual dynamic programming.

engine      forward and backward passes from a start
paths       one sampled step of the policy that the cuts give
collection  a stage's cuts, and which of them to keep
stall       when more passes are not worth making
passes      the loop over passes, with its history and checkpoint
solved      what that leaves behind
"""
