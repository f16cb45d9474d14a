"""A register machine that runs a stage's expressions on many (state, action) pairs at once.

It is compiled once for all models. Each instruction is a tight loop over a few hundred lanes that
stay in the cache, so dispatch costs little and memory does not grow with the problem.

A lane is one pair. Its output is  stage cost + discount * sum_s p_s v(next state_s),  where v is
`envelope.look_up`; it is infinite if a "check" of a constraint fails, or anything is undefined.
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints
from . import compiled, inner
from .envelope import Cells, Indices, Simplex, look_up

LANES = 512
_NEARLY = 1e-6  # as for a Table: the share of a step by which an index may miss its key
_STAGGER = 24  # so that registers are not a page apart, which would stall loads behind stores
# fmt: off
OPERATIONS = (
    "row", "row +", "row *", "action", "number", "check", "output", "output *", "look up",
    "entry", "keyed entry",
    "scale", "add", "square", "*", "/", "**", "<=", "<", "==", "minimum", "maximum", "if",
    "abs", "floor", "ceil", "sqrt", "exp", "log", "log10", "sin", "cos", "tan",
    "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh",
)
(
    _ROW, _ROW_PLUS, _ROW_TIMES, _ACTION, _NUMBER, _CHECK, _OUTPUT, _OUTPUT_TIMES, _LOOK_UP,
    _ENTRY, _KEYED_ENTRY,
    _SCALE, _ADD, _SQUARE, _TIMES, _OVER, _POWER, _AT_MOST, _BELOW, _EQUAL, _MINIMUM, _MAXIMUM, _IF,
    _ABS, _FLOOR, _CEIL, _SQRT, _EXP, _LOG, _LOG10, _SIN, _COS, _TAN,
    _ASIN, _ACOS, _ATAN, _SINH, _COSH, _TANH, _ASINH, _ACOSH, _ATANH,
) = range(len(OPERATIONS))
# fmt: on


class Code(NamedTuple):
    """An instruction is a row of `steps`, (operation, target, arguments...), and two `numbers`.
    `entries` holds the tables that it looks into."""

    steps: Ints
    numbers: Floats
    registers: int
    entries: Floats = np.empty(0)


class Block(NamedTuple):
    registers: Floats  # (registers, lanes)
    failed: Floats  # by lane, how far the checks are missed in all; NaN if one is undefined
    row_of: Indices  # by lane, its row of the inputs
    candidate_of: Indices  # by lane, its column of the candidates
    no_nodes: Ints  # empty, since `look_up` need not say which weights it used
    no_weights: Floats


@compiled
def new_block(code: Code) -> Block:
    return Block(
        registers=np.empty((code.registers, LANES + _STAGGER)),
        failed=np.empty(LANES),
        row_of=np.empty(LANES, np.uint32),
        candidate_of=np.empty(LANES, np.uint32),
        no_nodes=np.empty((0, 0), np.int64),
        no_weights=np.empty((0, 0)),
    )


@compiled
def run(
    code: Code,
    inputs: Floats,
    candidates: Floats,
    cells: Cells,
    values: Floats,
    tables: Ints,
    room: Simplex,
    out: Floats,
) -> None:
    """Fill out[output, row * count + candidate]: infinite if a check fails or it is undefined.

    `inputs` is (columns, rows), and `candidates` is (actions, count).
    """
    rows, count = inputs.shape[1], candidates.shape[1]
    block = new_block(code)
    row = candidate = first = 0
    while row < rows:
        lanes = 0
        # A row with many candidates has its blocks to itself, which makes its inputs constants.
        while lanes < LANES and row < rows and not (lanes and count >= LANES // 2):
            taken = min(count - candidate, LANES - lanes)
            for i in range(taken):
                block.row_of[lanes + i], block.candidate_of[lanes + i] = row, candidate + i
            lanes, candidate = lanes + taken, candidate + taken
            if candidate == count:
                row, candidate = row + 1, 0
        run_block(code, block, lanes, inputs, candidates, cells, values, tables, room, out, first)
        first += lanes


@inner
def run_block(
    code: Code,
    block: Block,
    lanes: int,
    inputs: Floats,
    candidates: Floats,
    cells: Cells,
    values: Floats,
    tables: Ints,
    room: Simplex,
    out: Floats,
    first: int,
) -> None:
    """Fill out[:, first : first + lanes]. The lanes must be in the order of their rows."""
    registers, failed, row_of, candidate_of, no_nodes, no_weights = block
    for i in range(lanes):
        failed[i] = 0.0
    for output in range(len(out)):
        total = out[output, first : first + lanes]
        for i in range(lanes):
            total[i] = 0.0
    for position in range(len(code.steps)):
        step, p, q = code.steps[position], code.numbers[position, 0], code.numbers[position, 1]
        operation, target, a = step[0], step[1], step[2]
        if operation in (_OUTPUT, _OUTPUT_TIMES):
            total, x = out[target, first : first + lanes], registers[a]
            if operation == _OUTPUT or row_of[0] == row_of[lanes - 1]:
                p = p if operation == _OUTPUT else p * inputs[step[3], row_of[0]]
                for i in range(lanes):
                    total[i] += p * x[i]
            else:
                for i in range(lanes):
                    total[i] += p * x[i] * inputs[step[3], row_of[i]]
            continue
        result = registers[target]
        if operation == _NUMBER:
            for i in range(lanes):
                result[i] = p
        elif operation <= _ROW_TIMES:
            _with_row(operation, result, inputs[a], row_of, registers[step[3]], p, lanes)
        elif operation == _ACTION:
            for i in range(lanes):
                result[i] = candidates[a, candidate_of[i]]
        elif operation == _CHECK:
            x = registers[a]
            for i in range(lanes):
                failed[i] += (0.0 if x[i] >= p else p - x[i]) + (0.0 if x[i] <= q else x[i] - q)
        elif operation == _LOOK_UP:
            point, table = step[3 : 3 + len(cells.strides)], values[tables[a]]
            look_up(cells, table, registers, point, lanes, room, result, no_nodes, no_weights)
        elif operation == _ENTRY:
            entries = code.entries[step[3] : step[3] + step[4] + 1]
            _entries(result, registers[a], entries, p, q, lanes)
        elif operation == _KEYED_ENTRY:
            both = code.entries[step[3] : step[3] + 2 * step[4] + 1]
            _keyed_entries(result, registers[a], both[: step[4] + 1], both[step[4] + 1 :], q, lanes)
        elif operation <= _IF:
            x, y, z = registers[a], registers[step[3]], registers[step[4]]
            _arithmetic(operation, result, x, y, z, p, q, lanes)
        else:
            x = registers[a]
            for i in range(lanes):
                result[i] = _defined(_function(operation, x[i]))
    for output in range(len(out)):
        total = out[output, first : first + lanes]
        for i in range(lanes):
            total[i] = total[i] if (abs(total[i]) < np.inf) & (failed[i] == 0) else np.inf


@inner
def _with_row(
    operation: int, result: Floats, column: Floats, row_of: Indices, x: Floats, p: float, lanes: int
) -> None:
    """An input as it is, plus p * x, or times x."""
    if operation != _ROW and row_of[0] == row_of[lanes - 1]:
        value = column[row_of[0]]
        p, q = (p, value) if operation == _ROW_PLUS else (value, 0.0)
        for i in range(lanes):
            result[i] = p * x[i] + q
        return
    for i in range(lanes):
        value = column[row_of[i]]
        if operation == _ROW:
            result[i] = value
        elif operation == _ROW_PLUS:
            result[i] = value + p * x[i]
        else:
            result[i] = value * x[i]


@inner
def _entries(
    result: Floats, index: Floats, entries: Floats, first: float, step: float, lanes: int
) -> None:
    """From a table whose keys are evenly spaced. The last of `entries` is for what is no key."""
    for i in range(lanes):
        position = (index[i] - first) / step
        nearest = np.floor(position + 0.5)
        is_key = 0 <= nearest < len(entries) - 1 and abs(position - nearest) <= _NEARLY
        result[i] = entries[int(nearest) if is_key else len(entries) - 1]


@inner
def _keyed_entries(
    result: Floats, index: Floats, entries: Floats, keys: Floats, step: float, lanes: int
) -> None:
    for i in range(lanes):
        low, high = 0, len(keys) - 1
        while low < high:
            middle = (low + high) // 2
            if keys[middle] < index[i] - _NEARLY * step:
                low = middle + 1
            else:
                high = middle
        result[i] = entries[low if abs(keys[low] - index[i]) <= _NEARLY * step else len(keys)]


@inner
def _defined(x: float) -> float:
    return x if abs(x) < np.inf else np.nan


@inner
def _arithmetic(
    operation: int, result: Floats, x: Floats, y: Floats, z: Floats, p: float, q: float, lanes: int
) -> None:
    if operation == _SCALE:
        for i in range(lanes):
            result[i] = p * x[i] + q
    elif operation == _ADD:
        for i in range(lanes):
            result[i] += p * x[i]
    elif operation == _SQUARE:
        for i in range(lanes):
            result[i] = x[i] * x[i]
    elif operation == _TIMES:
        for i in range(lanes):
            result[i] = x[i] * y[i]
    elif operation == _OVER:
        for i in range(lanes):
            result[i] = _defined(x[i] / y[i])
    elif operation == _MINIMUM:
        for i in range(lanes):
            result[i] = x[i] if (x[i] < y[i]) | np.isnan(x[i]) else y[i]
    elif operation == _MAXIMUM:
        for i in range(lanes):
            result[i] = x[i] if (x[i] > y[i]) | np.isnan(x[i]) else y[i]
    elif operation == _IF:
        for i in range(lanes):
            result[i] = np.nan if np.isnan(x[i]) else y[i] if x[i] != 0 else z[i]
    else:
        for i in range(lanes):
            if np.isnan(x[i]) or np.isnan(y[i]):
                result[i] = np.nan
            elif operation == _POWER:
                result[i] = _defined(x[i] ** y[i])
            elif operation == _EQUAL:
                result[i] = x[i] == y[i]
            else:
                result[i] = x[i] < y[i] or (operation == _AT_MOST and x[i] == y[i])


@inner
def _function(operation: int, x: float) -> float:
    # fmt: off
    if operation == _ABS: return abs(x)
    if operation == _FLOOR: return np.floor(x)
    if operation == _CEIL: return np.ceil(x)
    if operation == _SQRT: return np.sqrt(x)
    if operation == _EXP: return np.exp(x)
    if operation == _LOG: return np.log(x)
    if operation == _LOG10: return np.log10(x)
    if operation == _SIN: return np.sin(x)
    if operation == _COS: return np.cos(x)
    if operation == _TAN: return np.tan(x)
    if operation == _ASIN: return np.arcsin(x)
    if operation == _ACOS: return np.arccos(x)
    if operation == _ATAN: return np.arctan(x)
    if operation == _SINH: return np.sinh(x)
    if operation == _COSH: return np.cosh(x)
    if operation == _TANH: return np.tanh(x)
    if operation == _ASINH: return np.arcsinh(x)
    if operation == _ACOSH: return np.arccosh(x)
    return np.arctanh(x)
    # fmt: on
