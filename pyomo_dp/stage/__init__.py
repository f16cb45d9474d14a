"""Read Pyomo blocks into Stages, and classify them.

What a stage is     model, with its noise in outcomes, markov and dependence
Reading one block   read, by way of terms, tables, variables, read_probabilities and checks
Rewriting it        ordered_sets, clipping, periodic
Reading many        sequence, from sources; links checks how each leads into the next
Reading them once   outline finds those that are alike, and together reads their data into a family
Asking of a stage   classify, identity, query, format_1
"""
