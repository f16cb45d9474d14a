"""Search along one continuous action, with the machine's lanes as the trials of `brackets`."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints
from . import compiled, spliced
from .brackets import STARTS, accept, begin, new_brackets, propose
from .envelope import Cells, Simplex
from .machine import LANES, Block, Code, new_block, run_block

_LINES = LANES // STARTS  # at once, so that all their brackets fit in one block


class Objective(NamedTuple):
    """What `machine.run` takes. Under risk the code has an output for each leaf. If `chances` and
    `shares` have no rows, it then has one for the probability of each."""

    code: Code
    inputs: Floats
    cells: Cells
    values: Floats
    tables: Ints
    room: Simplex
    chances: Floats  # (rows, outputs), times the mean's part in the risk measure
    shares: Floats  # (rows, outputs): the most that each can count for in the tail
    tail_weight: float
    tail: float  # its probability


class _Lanes(NamedTuple):
    block: Block
    actions: Floats  # (actions, lanes)
    totals: Floats  # (outputs, lanes)
    order: Ints  # of the outputs in the last lane, worst first


@compiled
def search(
    objective: Objective,
    rows: Ints,
    actions: Floats,
    axis: int,
    lattice: Floats,
    most_minima: int,
    groups: Ints,
    best: Floats,
) -> None:
    """Line i has the inputs of `rows[i]`, which must not fall, and `actions[:, i]` but for `axis`.
    Fill `best[i]` with that action, the miss and the cost. `groups` counts up from 0."""
    outputs, size = objective.chances.shape[1], len(lattice)
    computed = outputs if outputs == 1 or len(objective.chances) else 2 * outputs
    lanes = _Lanes(
        block=new_block(objective.code),
        actions=np.empty((len(actions), LANES)),
        totals=np.empty((computed, LANES)),
        order=np.empty(outputs, np.int64),
    )
    for lane in range(LANES):
        lanes.block.candidate_of[lane] = lane
    for output in range(outputs):
        lanes.order[output] = output
    records, brackets = np.empty(groups[-1] + 1), new_brackets(_LINES)
    for group in range(len(records)):
        records[group] = np.inf
    misses, costs = np.empty(_LINES * max(size, STARTS)), np.empty(_LINES * max(size, STARTS))

    for top in range(0, len(rows), _LINES):
        end = min(top + _LINES, len(rows))
        done = lane = 0
        for line in range(top, end):
            for point in range(size):
                _load(lanes, lane, rows, actions, line, axis, lattice[point])
                lane += 1
                if lane == LANES or (line == end - 1 and point == size - 1):
                    _evaluate(objective, lanes, lane, misses[done:], costs[done:])
                    done, lane = done + lane, 0
        own, span = best[top:end], lattice[-1] - lattice[0]
        count = begin(brackets, lattice, misses, costs, most_minima, own)
        count = propose(brackets, count, span, groups[top:end], records)
        while count:
            for lane in range(count):
                line = top + brackets.line[brackets.live[lane]]
                _load(lanes, lane, rows, actions, line, axis, brackets.trials[lane])
            _evaluate(objective, lanes, count, misses, costs)
            accept(brackets, count, misses, costs, own)
            count = propose(brackets, count, span, groups[top:end], records)


@spliced
def _load(
    lanes: _Lanes, lane: int, rows: Ints, actions: Floats, line: int, axis: int, trial: float
) -> None:
    lanes.block.row_of[lane] = rows[line]
    for action in range(len(actions)):
        lanes.actions[action, lane] = trial if action == axis else actions[action, line]


@spliced
def _evaluate(
    objective: Objective, lanes: _Lanes, count: int, misses: Floats, costs: Floats
) -> None:
    code, inputs, cells, values, tables, room, chances, shares, tail_weight, size = objective
    block, actions, totals, order = lanes
    run_block(code, block, count, inputs, actions, cells, values, tables, room, totals, 0)
    for lane in range(count):
        misses[lane] = block.failed[lane] if block.failed[lane] < np.inf else np.inf
        costs[lane] = totals[0, lane]
    for lane in range(count if len(order) > 1 else 0):
        row, mean, tail, left = block.row_of[lane], 0.0, 0.0, 1.0
        # Neighbouring lanes have much the same order, which suits a sort by insertion.
        for k in range(1, len(order)):
            while k and totals[order[k], lane] > totals[order[k - 1], lane]:
                order[k - 1], order[k], k = order[k], order[k - 1], k - 1
        for output in order:
            if len(chances):
                chance, share = chances[row, output], shares[row, output]
            else:
                own = totals[len(order) + output, lane]
                chance, share = (1 - tail_weight) * own, own / size if own > 0 else 0.0
            if share > 0:
                taken = min(share, left)
                mean += chance * totals[output, lane]
                tail, left = tail + taken * totals[output, lane], left - taken
        cost = mean + tail_weight * tail
        costs[lane] = cost if cost < np.inf else np.inf
