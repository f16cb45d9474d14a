"""The four commands. Each checks all that it can before it solves."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..common.errors import ModelError, listing
from ..common.estimates import estimate
from ..data.tables import read_known, write_table
from ..driver.nodes import read_grids
from ..driver.plan import Plan
from ..grids import Nodes
from ..solution.infeasibility import infeasible_state
from ..solution.paths import KEYS, Paths
from ..solution.prices import priced_constraints
from ..solution.situations import observed
from ..solution.solution import Solution
from ..solution.summary import Rows, as_text, describe_problem, describe_solution
from .failures import ExitCode, Failure
from .model_file import SOLVE_ARGUMENTS
from .outputs import PROGRAM_SUFFIXES, TABLE_SUFFIXES, check_output, is_table, write_program
from .parser import TABLE_OPTIONS, spelled
from .report import Report
from .request import TREE_ARGUMENTS, Query, Request

_CONFIDENCE = 0.95


def check(flags: Namespace, report: Report) -> None:
    request = Request(flags)
    problem = request.problem
    grid, tolerance, start = map(request.arguments.get, ("grid", "tolerance", "start"))
    Plan(problem, request.cover, grid, tolerance, start)  # raises what a solve would
    if start is not None:
        request.locate(start, 0)
    nodes = None
    if grid is not None or all(state.integer for state in problem.stages[0].states):
        nodes = read_grids(problem, grid, request.cover)[: len(problem)]
    _summarise(report, "pyomo_dp problem", describe_problem(problem, nodes), request, nodes)


def solve(flags: Namespace, report: Report) -> None:
    for path in flags.output:
        check_output(path, flags)
    request = Request(flags)
    if request.problem.by_cuts and (tables := list(filter(is_table, flags.output))):
        raise ModelError(
            f"--method cuts has no nodes to write to '{tables[0]}'. Save the solution as .npz, "
            "and get a table from 'pyomo-dp simulate'."
        )
    query = request.query()
    if query is None:
        _refuse_without(flags, "state", ("stage", "noise", "bounds"))
    has_policy = query is not None and _has_policy(request, query, flags.noise)

    solution = _solution(request, report)
    # The solution goes first: a table takes more solving, which may fail or be interrupted.
    for path in sorted(flags.output, key=is_table):
        if is_table(path):
            write_table(solution.to_frame(), path)
        else:
            solution.save(path)
        report.wrote(path)
    if query is not None:
        _answer(solution, query, has_policy, flags, report)


def simulate(flags: Namespace, report: Report) -> None:
    if flags.output:
        check_output(flags.output, flags, TABLE_SUFFIXES)
    request = Request(flags)
    query = request.required_query()
    paths = _read_paths(request, query, flags) if flags.noise else None
    priced_constraints(request.problem, flags.duals)  # raises what the simulation would
    if request.problem.is_average and paths is None and flags.periods is None:
        raise ModelError("Without a discount, an endless run has no natural end. Give --periods.")

    table = _solution(request, report).simulate(
        query.state,
        flags.runs,
        flags.seed,
        paths,
        stage=query.stage,
        periods=flags.periods,
        draw=flags.draw,
        marginals=flags.marginals,
        duals=flags.duals,
    )
    if flags.output:
        write_table(table, flags.output)
        report.wrote(flags.output)
    elif report.as_json:
        report.add(table=table.to_dict("records"))
    else:
        report.add(table.to_string(index=False))

    totals = table.drop_duplicates("run", keep="last")["cumulative"].to_numpy()
    rows = {"Runs": f"{len(totals):,}", "Mean objective": f"{totals.mean():.10g}"}
    interval = None
    # The user's own paths need not be a random sample, so they get no interval.
    if paths is None and len(totals) > 1:
        found = estimate(totals, _CONFIDENCE)
        rows["Mean objective"], interval = str(found), (found.lower, found.upper)
    if request.problem.is_average:
        rows["Per stage"] = f"{totals.sum() / len(table):.10g}"
    report.add(
        as_text(f"From {_place(query)}", rows),
        stage=query.stage,
        state=query.state,
        runs=len(totals),
        mean=totals.mean(),
        interval=interval,
    )


def export(flags: Namespace, report: Report) -> None:
    check_output(flags.output, flags, PROGRAM_SUFFIXES)
    if flags.extensive:
        _refuse_with_a_tree(flags)
        program, state = Request(flags).tree()
        stage = program.stages.first()
        title = f"The scenario tree from stage {stage}, {_pairs(state)}"
    else:
        request = Request(flags)
        query = request.required_query()
        state, stage, title = query.state, query.stage, f"The program of {_place(query)}"
        program = _solution(request, report).subproblem(state, stage)
    written = write_program(program, flags.output)
    variables, constraints = program.nvariables(), program.nconstraints()
    rows = {"Variables": f"{variables:,}", "Constraints": f"{constraints:,}"}
    report.add(
        as_text(title, rows), stage=stage, state=state, variables=variables, constraints=constraints
    )
    for path in written:
        report.wrote(path)


COMMANDS = {command.__name__: command for command in (solve, check, simulate, export)}


def _refuse_without(flags: Namespace, needed: str, names: Sequence[str]) -> None:
    if given := [spelled(name) for name in names if getattr(flags, name)]:
        raise ModelError(f"Without {spelled(needed)}, there is no use for {listing(given)}.")


def _refuse_with_a_tree(flags: Namespace) -> None:
    names = [name for name in SOLVE_ARGUMENTS if name not in TREE_ARGUMENTS]
    names += ["solution", "stage", *(["start"] if flags.state else [])]
    if given := [spelled(name) for name in names if getattr(flags, name) is not None]:
        raise ModelError(
            f"--extensive writes the whole tree from one state and solves nothing, so it would "
            f"ignore {listing(given)}."
        )


def _has_policy(request: Request, query: Query, noise: Mapping[str, Any] | None) -> bool:
    """False if the actions depend on observed noise, and none is given."""
    try:
        observed(request.problem.stages[query.t], query.point, query.memory, noise)
    except ModelError:
        if noise is not None:
            raise
        return False
    return True


def _read_paths(request: Request, query: Query, flags: Namespace) -> pd.DataFrame:
    problem = request.problem
    members = dict.fromkeys(name for stage in problem.stages for name in stage.outcomes.members)
    options = {name: getattr(flags, name) for name in TABLE_OPTIONS}
    table = read_known(flags.noise, [*KEYS, *members], **options)
    labels = None if problem.endless else problem.labels[query.t :][: flags.periods]
    Paths(table, problem.stages, labels)  # raises what the simulation would, but before the solve
    return table


def _solution(request: Request, report: Report) -> Solution:
    """Solve or load, and report the summary."""
    solution = request.solution()
    solved = solution._solved
    tables = [] if request.problem.by_cuts else solved.tables[: len(solution.stages)]
    nodes = [table.nodes for table in tables]
    _summarise(report, "pyomo_dp solution", describe_solution(solved), request, nodes)
    report.add(gap=solution.gap, gain=solution.gain)
    if request.falls_short(solution):
        report.failure = Failure(
            ExitCode.INTERRUPTED if solved.interrupted else ExitCode.UNFINISHED,
            f"The tolerance was not reached. The results have a gap of {solution.gap:.3g}.",
        )
    elif solved.interrupted and not request.is_loaded:
        report.failure = Failure(ExitCode.INTERRUPTED, "Interrupted. The results are those so far.")
    return solution


def _summarise(
    report: Report, title: str, rows: Rows, request: Request, nodes: Sequence[Nodes] | None
) -> None:
    problem = request.problem
    rows = request.origins() | rows
    facts = {
        "class": problem.classification.kind,
        "method": problem.method_name,
        "stages": problem.labels,
        "states": problem.stages[0].state_names,
        "nodes": [len(own) for own in nodes] if nodes else None,
    }
    report.add(as_text(title, rows), summary=rows, **facts)


def _answer(
    solution: Solution, query: Query, has_policy: bool, flags: Namespace, report: Report
) -> None:
    where = query.state, query.stage
    value = solution.value(*where)
    report.add(stage=query.stage, state=query.state, value=value)
    if math.isinf(value):
        raise infeasible_state(solution._solved, query.t, query.point, query.memory)
    policy = solution.policy(*where, noise=flags.noise) if has_policy else None
    marginal = solution.marginal(*where)
    rows = {"Value": f"{value:.10g}"}
    if solution.gain is not None:
        rows = {"Gain": f"{solution.gain + 0.0:.10g} per stage", "Bias": rows["Value"]}
    elif solution.method == "cuts":
        rows["Value"] += ", a bound from the optimistic side"
    if flags.bounds:
        bounds = solution.bounds(*where)
        rows["Bounds"] = "the optimum is in [{:.10g}, {:.10g}]".format(*bounds)
        report.add(bounds=bounds)
    if policy is None:
        rows["Policy"] = "depends on the observed noise: give --noise NAME=VALUE"
    else:
        rows["Policy"] = _pairs(policy) + (f" when {_pairs(flags.noise)}" if flags.noise else "")
    rows["Marginal"] = _pairs(marginal)
    report.add(as_text(f"At {_place(query)}", rows), policy=policy, marginal=marginal)


def _place(query: Query) -> str:
    return f"stage {query.stage}, {_pairs(query.state)}"


def _pairs(named: Mapping[str, Any]) -> str:
    shown = {key: f"{own:.10g}" if isinstance(own, float) else own for key, own in named.items()}
    return ", ".join(f"{name}={value}" for name, value in shown.items()) or "none"
