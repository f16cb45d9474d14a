"""Where and for how long the work runs.

run         one solve's workers, clock, progress bar and checkpoint
sweep       what workers know of an operator, and what they return
pieces      cuts a sweep into blocks and pieces
workers     chooses the pool that `workers=` asks for
pool        what all pools share; `threads`, `processes` and `cluster` are the kinds
remote      what a worker in another process does
forecast    warns of a long solve
checkpoint  the file from which a solve resumes
"""
