"""Turn terms into code for `kernels.machine`."""

from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ...algebra.intervals import Interval
from ...algebra.term import Term, fold, number, symbol, total, walk
from ...kernels.machine import OPERATIONS, Code
from .entries import Entries, by_one_index

_LOOK_UP = "look up"


def cost_to_go(leaf: int, next_state: Sequence[Term]) -> Term:
    """The inner LP's value at a leaf's next state, as a term that only the machine can run."""
    return Term(_LOOK_UP, tuple(next_state), weights=(leaf,))


class _Sink(NamedTuple):
    operation: str
    slot: int
    term: Term
    numbers: Interval
    row: tuple[int, ...] = ()


class Assembler:
    """`inputs` are the terms that no action enters; the caller computes those once per row."""

    def __init__(
        self,
        actions: Collection[str],
        checks: Sequence[tuple[Term, Interval]],
        outputs: Sequence[Term],
    ) -> None:
        self.inputs: list[Term] = []
        self._actions = actions
        self._hoisted: dict[str | Term, Term] = {}
        self._entries = Entries()
        roots = self._hoist(by_one_index([*(term for term, _ in checks), *outputs], list(actions)))
        pairs = zip(roots, checks, strict=False)
        sinks = [_Sink("check", 0, root, bounds) for root, (_, bounds) in pairs]
        # A sum is paid out part by part, so that its parts need not all be held at once.
        for slot, root in enumerate(roots[len(checks) :]):
            parts = root.parts()
            if root.number:
                parts.append((1.0, number(root.number)))
            sinks += [self._output(slot, weight, part) for weight, part in parts]

        ends = [sink.term for sink in sinks]
        self._uses = Counter([*(arg for term in walk(ends) for arg in term.args), *ends])
        self._registers: dict[Term, int] = {}
        self._idle: list[int] = []
        self._count = 0
        self._steps: list[tuple[list[int], Interval]] = []
        for operation, slot, root, numbers, inputs in sinks:
            for term in walk([root], self._registers):
                if not self._is_input(term):
                    self._compute(term)
            self._emit(operation, slot, [self._register(root), *inputs], numbers)
            self._release([root])
        steps = np.zeros(
            (len(self._steps), max(5, *(len(s) for s, _ in self._steps))), dtype=np.int64
        )
        for row, (step, _) in zip(steps, self._steps, strict=True):
            row[: len(step)] = step
        constants = np.array([n for _, n in self._steps], dtype=float)
        self.code = Code(steps, constants, self._count, self._entries.array())

    def _hoist(self, roots: Sequence[Term]) -> list[Term]:
        per_lane: set[Term] = set()
        # Each leaf has its own copy of what does not depend on its outcome; compute that once.
        alike: dict[Hashable, Term] = {}

        def visit(term: Term, args: list[Term]) -> Term:
            moving = [arg in per_lane for arg in term.args]
            if not (any(moving) or term.op == _LOOK_UP or term.name in self._actions):
                return term
            per_lane.add(term)
            if term.op == "sum":
                parts = list(zip(term.weights, args, moving, strict=True))
                still = total([(w, arg) for w, arg, moves in parts if not moves], term.number)
                new = total(
                    [(1.0, self._input(still)), *((w, arg) for w, arg, moves in parts if moves)]
                )
            else:
                pairs = zip(args, moving, strict=True)
                args = [arg if moves else self._input(arg) for arg, moves in pairs]
                new = Term(term.op, tuple(args), term.weights, term.number, term.name, term.table)
            key = new.op, new.args, new.weights, new.number, new.name, new.table
            return alike.setdefault(key, new)

        hoisted = fold(roots, visit)
        return [
            new if old in per_lane else self._input(old)
            for old, new in zip(roots, hoisted, strict=True)
        ]

    def _input(self, term: Term) -> Term:
        key = term.name or term
        if term.op != "number" and key not in self._hoisted:
            self._hoisted[key] = symbol(f"#{len(self.inputs)}")
            self.inputs.append(term)
        return self._hoisted.get(key, term)

    def _output(self, slot: int, weight: float, term: Term) -> _Sink:
        """A probability times a total is paid out in one pass."""
        if term.op == "*" and self._is_input(term.args[0]):
            return _Sink(
                "output *", slot, term.args[1], (weight, 0.0), (int(term.args[0].name[1:]),)
            )
        return _Sink("output", slot, term, (weight, 0.0))

    def _is_input(self, term: Term) -> bool:
        return term.op == "symbol" and term.name not in self._actions

    def _register(self, term: Term) -> int:
        """An input is loaded only if some instruction cannot read it in place."""
        if term not in self._registers:
            self._emit("row", self._allocate(term), [int(term.name[1:])])
        return self._registers[term]

    def _allocate(self, term: Term) -> int:
        if not self._idle:
            self._idle.append(self._count)
            self._count += 1
        self._registers[term] = self._idle.pop()
        return self._registers[term]

    def _compute(self, term: Term) -> None:
        inputs = [arg for arg in term.args if self._is_input(arg)]
        plus = term.op == "sum" and not term.number and (1.0, *inputs) in term.parts()
        if not (plus or term.op == "*") or not len(inputs) == 1 < len(term.args):
            inputs = []
        row = [int(arg.name[1:]) for arg in inputs]
        args = [self._register(arg) for arg in term.args if arg not in inputs]
        target = self._allocate(term)
        if term.op == "number":
            self._emit("number", target, [], (term.number, 0.0))
        elif term.op == "symbol":
            self._emit("action", target, [list(self._actions).index(term.name)])
        elif term.op == "sum":
            weights = [weight for weight, arg in term.parts() if arg not in inputs]
            self._emit(
                "row +" if row else "scale", target, row + args[:1], (weights[0], term.number)
            )
            for weight, arg in zip(weights[1:], args[1:], strict=True):
                self._emit("add", target, [arg], (weight, 0.0))
        elif term.op == _LOOK_UP:
            self._emit(_LOOK_UP, target, [int(term.weights[0]), *args])
        elif term.table is not None:
            operation, place, numbers = self._entries.instruction(term.table)
            self._emit(operation, target, [*args, *place], numbers)
        elif term.op == "**" and term.args[1].op == "number" and term.args[1].number == 2:
            self._emit("square", target, args[:1])
        else:
            self._emit("row *" if row else term.op, target, row + args)
        self._release(term.args)

    def _release(self, terms: Sequence[Term]) -> None:
        for term in terms:
            self._uses[term] -= 1
            if not self._uses[term] and term in self._registers:
                self._idle.append(self._registers[term])

    def _emit(
        self, operation: str, target: int, args: list[int], numbers: Interval = (0.0, 0.0)
    ) -> None:
        self._steps.append(([OPERATIONS.index(operation), target, *args], numbers))
