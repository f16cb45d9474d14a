"""A problem or a solution in a few lines."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from ..common.errors import listing
from ..common.names import families
from ..grids import Nodes
from ..modelling.laws import Law
from ..recursion.cutting.solved import SolvedByCuts
from ..recursion.problem import Problem
from ..recursion.solved import Average, Solved
from ..stage.model import is_internal
from .by_cuts import describe_cuts

Rows = dict[str, str]


def describe_problem(problem: Problem, nodes: Sequence[Nodes] | None) -> Rows:
    stages, operators = list(dict.fromkeys(problem.stages)), list(dict.fromkeys(problem.operators))
    count = "1 stage" if len(problem) == 1 else f"{len(problem)} stages"
    if problem.endless:
        count = f"an endless cycle of {count}"
    risks = dict.fromkeys(
        f"CVaR(tail={r.tail:g}, weight={r.weight:g})" if r else "the mean" for r in problem.risks
    )
    laws = [law for stage in stages for law in stage.laws]

    def noise(observed: bool) -> str:
        return listing(dict.fromkeys(_noise(law) for law in laws if law.observed == observed))

    outcomes = _span(int(stage.outcomes.probabilities.any(axis=0).sum()) for stage in stages)
    sizes = f"outcomes {outcomes}, constraints {_span(len(s.constraints) for s in stages)}"
    if nodes:
        largest = max(nodes, key=len)
        shape = "" if str(largest) == str(len(largest)) else f" ({largest})"
        sizes = f"nodes {_span(map(len, nodes))}{shape}, {sizes}"
    return {
        "Problem": f"{'maximise' if problem.sense < 0 else 'minimise'} {' or '.join(risks)} over "
        f"{count}, {_discount(problem)}",
        "Class": str(problem.classification),
        "Method": f"{problem.method_name}, {_why(problem)}",
        "Solver": listing(dict.fromkeys(str(operator.route) for operator in operators), 3),
        "States": _names(name for stage in stages for name in stage.state_names),
        "then observed": noise(True),
        "then actions": _names(name for stage in stages for name in stage.action_names),
        "then unobserved": noise(False),
        "then recourse": _names(v.name for stage in stages for v in stage.recourse),
        "then next states": _names(v.name for stage in stages for v in stage.next_states),
        "Size per stage": sizes,
    }


def describe_solution(solved: Solved) -> Rows:
    problem, notes = solved.problem, {"Notes": " ".join(solved.notes)} if solved.notes else {}
    if isinstance(solved, SolvedByCuts):
        return (
            describe_problem(problem, None)
            | {"Work": _work(solved)}
            | describe_cuts(solved)
            | notes
        )
    tables = solved.tables[: len(problem)]
    rows = describe_problem(problem, [table.nodes for table in tables])
    if infeasible := sum(int(np.isinf(table.values).sum()) for table in tables):
        rows["Infeasible"] = (
            f"{infeasible:,} of {sum(table.values.size for table in tables):,} nodes"
        )
    if solved.average:
        rows["Gain"] = f"{problem.sense * solved.average.gain + 0.0:.9g} per stage"
    rows |= {"Work": _work(solved), "Guarantee": _guarantee(solved)}
    return rows | notes


def as_text(title: str, rows: Rows) -> str:
    width = max(map(len, rows)) + 4
    lines = (
        textwrap.fill(
            text,
            100,
            initial_indent=f"  {name}".ljust(width),
            subsequent_indent=" " * width,
            break_on_hyphens=False,
        )
        for name, text in rows.items()
    )
    return "\n".join([title, *lines])


def as_html(title: str, rows: Rows) -> str:
    left = 'style="text-align:left;vertical-align:top"'
    body = "".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in rows.items()
    )
    # The class keeps a notebook from reading a "$" in a name as mathematics.
    caption = f"<caption {left}>{html.escape(title)}</caption>"
    return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{body}</table>'


def _discount(problem: Problem) -> str:
    if problem.is_average:
        return "on the long-run average"
    if problem.same_discount is not None:
        return f"discount {problem.same_discount:g}"
    return f"discounts from {min(problem.discounts):g} to {max(problem.discounts):g}"


def _noise(law: Law) -> str:
    if law.markov:
        return f"{law.name} (Markov)"
    return f"{law.name} (given {law.given})" if law.given else law.name


def _span(counts: Iterable[int]) -> str:
    ordered = sorted(counts)
    least, most = ordered[0], ordered[-1]
    return f"{most:,}" if least == most else f"{least:,} to {most:,}"


def _names(names: Iterable[str]) -> str:
    own = [name for name in dict.fromkeys(names) if not is_internal(name)]
    family_of = {
        member: f"{family} ({len(group)})"
        for family, group in families(own).items()
        for member in group
    }
    return listing(dict.fromkeys(family_of.get(name, name) for name in own), 12)


def _why(problem: Problem) -> str:
    if problem.by_cuts:
        return "which need no grid"
    if problem.asked_method != "auto":
        return "as asked"
    if problem.method == "convex":
        return "since the model is proven linear-convex"
    return (
        "since actions= is given"
        if problem.is_convex
        else "since the convex one converges only for linear-convex models"
    )


def _work(solved: Solved) -> str:
    counts = dict(solved.tally.counts)
    resumed, sweeps, back = (
        counts.pop(key, 0) for key in ("resumed stages", "sweeps", "handed back")
    )
    compiled = counts.pop("compiled", 0)
    parts = [f"{count:,} programs by {name}" for name, count in counts.items() if count]
    if any(op.route.may_compile for op in solved.problem.operators):
        parts.append(f"compiled re-solver: {compiled:,} solved, {back:,} handed back")
    if sweeps:
        parts.append(f"{sweeps} sweeps")
    if resumed:
        parts.append(f"{resumed} stages from the checkpoint")
    return "; ".join([f"{solved.seconds:.3g} s", *parts])


def _guarantee(solved: Solved) -> str:
    problem = solved.problem
    parts = _of_the_average(solved, solved.average) if solved.average else _of_the_values(solved)
    if any(problem.actions):
        parts.append("Only the listed actions are considered.")
    if any(operator.route.is_search for operator in problem.operators):
        parts.append("The actions come from a search, not a proof: a narrow optimum can be missed.")
    if solved.has_passes:
        parts.append(f"The certified gap is {solved.last_pass.gap:.3g}.")
    if problem.endless and math.isfinite(solved.distance):
        parts.append(f"The values are within {solved.distance:.2g} of their fixed point.")
    return " ".join(parts)


def _of_the_average(solved: Solved, average: Average) -> list[str]:
    problem, within = solved.problem, f"within {average.error:.2g}"
    if solved.is_exact():
        gain = f"Every state is a node, and the gain is proven {within}."
    elif problem.is_convex:
        side = "a lower" if problem.sense < 0 else "an upper"
        gain = f"The gain is {side} bound on the optimum, and proven {within} for this grid."
    elif problem.method == "convex":
        gain = "The gain is no estimate of the optimum, and no bound: use method='local'."
    else:
        gain = f"The gain is an estimate, not a bound. It is proven {within} for this grid."
    if any(problem.risks):
        return [gain, "Under CVaR the values are relative: only their differences are settled."]
    return [gain, "Each value is a bias: the expected total of the objective less the gain."]


def _of_the_values(solved: Solved) -> list[str]:
    problem = solved.problem
    side = "a lower" if problem.sense < 0 else "an upper"
    if problem.is_convex and problem.method == "convex":
        parts = [
            f"Each value is {side} bound on the optimum, and the policy does at least as well."
        ]
        parts.append("bounds() gives the other side.")
    elif problem.method == "convex":
        parts = [
            "The value is no estimate of the optimum, however fine the grid, and no bound. The "
            "policy may still be good: see evaluate_policy(), or use method='local'."
        ]
    elif solved.is_exact():
        parts = ["The values are exact: every state is a node."]
    else:
        parts = [
            f"Each value is {side} bound on the optimum."
            if problem.is_convex
            else "Each value is an estimate, not a bound."
        ]
        parts.append(
            "It converges with the grid if the true value is Lipschitz; see error_bound()."
        )
    return parts


def solver_notes(solved: Solved) -> list[str]:
    gap, notes = solved.tally.gap, []
    if gap == math.inf:
        notes.append(
            "The solver gives only local optima, so the values may be worse than the method's."
        )
    elif gap:
        notes.append(f"The solver stopped at a relative gap of up to {gap:.3g}.")
    return notes
