"""The local method where the actions can be enumerated, and the outcomes then part company.

`pairs` lists the feasible (state, action) pairs and their distinct post-decision states. `outcomes`
solves a program of one leaf for each of those and each outcome. `backend` takes the best action.
"""
