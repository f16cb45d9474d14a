"""What stands between a program and every solver or kernel: its numbers, their units, and the
check of an answer.

matrix      a Program as arrays, evaluated for a batch of parameters
sparse      the arithmetic of those arrays
curves      what the arrays cannot hold: the nonlinear terms, kept as the user wrote them
instance    one program with numbers, in the user's units
sizes       how large each variable can be, by what is `implied`, `formal` and `affordable`
scaled      the same program in units that make those sizes about 1, which is all that a solver sees
check       whether an answer is feasible and optimal, back in the user's units
farkas      whether a proof of infeasibility holds
refit       finer units round an answer that failed the check
"""
