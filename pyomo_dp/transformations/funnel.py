"""A stage whose actions reach the outcomes through one number z, such as stock plus all the orders.

    value = min over the actions of  early cost + W(z)
    W(z)  = mean over the outcomes of  late cost + cost to go

If the late part is piecewise linear in z, so is W. The early part is then a stage of its own, with
no noise, whose next state is z and whose cost to go is W.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ..algebra.intervals import Interval, largest_end, ranges
from ..algebra.term import EXTREMES, Term, substitute, symbol, walk
from ..common.rounding import last_places
from ..stage.model import Constraint, Stage, Variable, internal
from .split import Late, early_program, late_part

_SAME_RATIO = 1e-15
_MARGIN = 1e-6  # of the range of z, so that no rounding takes it outside


@dataclass(frozen=True)
class Funnel:
    """`link` names z, which is the last of the links of `late`. The others are known before the
    actions. Only the next state of `axis` moves with z.

    `early` has for its data all that the actions see, and a state that means nothing.
    """

    early: Stage
    late: Late
    link: str
    axis: int
    checks: tuple[Constraint, ...]  # all the late rows and bounds that z moves
    # Each changes its sign at a kink of the late part. Those of inner kinks come first.
    switches: tuple[Term, ...]

    @property
    def span(self) -> Interval:
        return self.late.stage.data[self.link]


def funnel(stage: Stage) -> Funnel | None:
    reach = stage.reach()
    if stage.probabilities or any(low > high for low, high in reach.values()):
        return None
    late = _with_one_link(stage, late_part(stage, reach), reach)
    if late is None or late.explicit is None:
        return None
    *_, link = late.links
    formulas, decisions = late.explicit.formulas, stage.late_decisions
    conditions = [row for row in late.stage.constraints if decisions.isdisjoint(row.body.symbols)]
    checks = tuple(row for row in (*late.explicit.checks, *conditions) if link in row.body.symbols)
    points = [formulas[after.name] for after in stage.next_states]
    [cost] = substitute([late.stage.cost], formulas)
    switches = _switches([*points, *(row.body for row in checks), cost], link)
    # Across a cell of two continuous states, the cost to go bends between the ticks too.
    smooth = [axis for axis, state in enumerate(stage.states) if not state.integer]
    moving = [axis for axis, point in enumerate(points) if link in point.symbols]
    if switches is None or len(smooth) != 1 or moving != smooth:
        return None
    return Funnel(_early_stage(stage, late, link), late, link, smooth[0], checks, switches)


def _with_one_link(stage: Stage, late: Late, reach: Mapping[str, Interval]) -> Late | None:
    """With the links that the actions move written in the first of them, which goes last. None
    unless they are its multiples, and the other links take only a few values."""
    continuous = [state for state in stage.states if not state.integer]
    free = {own.name for own in (*stage.actions, *continuous)}
    known = {name: term for name, term in late.links.items() if free.isdisjoint(term.symbols)}
    moving = [name for name in late.links if name not in known]
    if not moving:
        return None
    link, term = moving[0], late.links[moving[0]]
    multiples = {name: _in_terms_of(link, term, late.links[name]) for name in moving}
    low, high = ranges([term], reach)[term]
    if None in multiples.values() or not 0 < high - low < math.inf:
        return None
    margin = _MARGIN * (high - low) + float(last_places(largest_end((low, high))))
    data = {name: span for name, span in late.stage.data.items() if name not in multiples}
    data[link] = low - margin, high + margin
    roots = substitute(late.stage.roots, {name: own for name, own in multiples.items() if own})
    return Late(replace(late.stage.with_roots(roots), data=data), known | {link: term})


def _in_terms_of(name: str, link: Term, other: Term) -> Term | None:
    """The other as a multiple of the link's symbol, plus a number."""
    ours, theirs = ({part.name or part: w for w, part in term.parts()} for term in (link, other))
    if ours.keys() != theirs.keys():
        return None
    ratio, *rest = (theirs[key] / ours[key] for key in ours)
    if not all(math.isclose(own, ratio, rel_tol=_SAME_RATIO) for own in rest):
        return None
    return ratio * symbol(name) + (other.number - ratio * link.number)


def _switches(roots: Sequence[Term], link: str) -> tuple[Term, ...] | None:
    """None unless the roots are continuous and piecewise linear in the link."""
    found = []
    for term in walk(roots):
        moves = [link in arg.symbols for arg in term.args]
        if not any(moves):
            continue
        if term.op == "abs":
            found.append(term.args[0])
        elif term.op in EXTREMES:
            found.append(term.args[0] - term.args[1])
        elif not _is_linear(term.op, moves):
            return None
    return tuple(found)


def _is_linear(op: str, moves: list[bool]) -> bool:
    """Whether the operation is so in those of its arguments that move."""
    if op == "*":
        return not all(moves)
    if op == "/":
        return not moves[1]
    return op == "sum" or (op == "if" and not moves[0])


def _early_stage(stage: Stage, late: Late, link: str) -> Stage:
    program, (lower, upper) = early_program(stage), late.stage.data[link]
    after = Variable(lower=lower, upper=upper, **internal("after"))
    leads_to = symbol(after.name) - late.links[link]
    seen = [member for law in stage.outcomes.seen for member in law.members]
    return Stage(
        states=(Variable(lower=0, upper=0, **internal("before")),),
        next_states=(after,),
        actions=stage.actions,
        recourse=(),
        constraints=(
            *program.rows,
            Constraint(body=leads_to, lower=0, upper=0, **internal("leads_to")),
        ),
        cost=program.objective,
        data={name: stage.domain.box[name] for name in (*stage.state_names, *seen, *stage.data)},
    )
