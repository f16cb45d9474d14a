"""Sizes past which a request is refused before anything is allocated."""

from .errors import ModelError

STAGES = 1_000_000
NODES = 20_000_000  # in the grid of one stage
STORED_VALUES = 1_000_000_000  # nodes times previous Markov outcomes, over all stages
OUTCOMES = 100_000  # joint outcomes of one stage
PROBABILITIES = 50_000_000  # joint outcomes times previous Markov outcomes
COPIES_OF_A_STAGE = 10_000  # in a program with one for each unobserved outcome
WEIGHTS = 5_000_000  # in a program that is written out in full
CANDIDATES = 10_000_000  # combinations of actions to enumerate
TABLE_CELLS = 500_000_000  # in the result of to_frame or simulate
LOOKUP_ENTRIES = 100_000_000  # in the table of a Param that is looked up: 800 MB
UNPACKED_BYTES = 500_000_000  # of a table in a compressed file
# Of a scenario tree. Pyomo takes about 3 s and 350 MB to build a million coefficients, or 100,000
# small nodes.
TREE_NODES, TREE_COEFFICIENTS = 500_000, 10_000_000


def check(count: float, limit: int, what: str, advice: str) -> None:
    if count > limit:
        raise ModelError(f"{what}: {count:,}, which is past the limit of {limit:,}. {advice}")
