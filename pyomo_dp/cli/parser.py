"""The commands' flags, and their help. A flag has the name of the library's argument."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

from ..common.errors import ModelError
from ..recursion.problem import METHODS
from . import values
from .values import Gather

_EXIT_CODES = """exit codes:
  0 success          2 a mistake in the command or the model   3 infeasible
  4 solver error     5 time limit, or tolerance not reached  130 interrupted"""


AddFlag = Callable[..., argparse.Action]
Commands: TypeAlias = "argparse._SubParsersAction[_Parser]"


TABLE_OPTIONS = (
    "decimal",
    "delimiter",
    "encoding",
    "sheet",
    "comment",
    "skip_rows",
    "missing_values",
    "use_columns",
)
_TABLE_FLAGS = "the table of --noise, or else of --stage-data (by default, detected)"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )

    def error(self, message: str) -> NoReturn:
        raise ModelError(f"{message}. See '{self.prog} --help'.")


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="pyomo-dp",
        description="Stochastic dynamic programming on Pyomo models.",
        epilog=f"'pyomo-dp COMMAND --help' lists a command's flags.\n\n{_EXIT_CODES}",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {_version()}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for add_command in (_add_solve, _add_check, _add_simulate, _add_export):
        command = add_command(commands)
        _add_model_flags(command.add_argument_group("the model").add_argument)
        _add_table_flags(command.add_argument_group(_TABLE_FLAGS).add_argument)
        _add_problem_flags(command.add_argument_group("the problem").add_argument)
        _add_solving_flags(command.add_argument_group("solving").add_argument)
        _add_report_flags(command.add_argument_group("reporting").add_argument)

    # argparse leaves over the data files that follow a flag.
    flags, rest = parser.parse_known_args(words)
    command = commands.choices[flags.command]
    if unknown := [word for word in rest if word.startswith("-")]:
        command.error(f"there is no flag {unknown[0]}")
    flags.data = [*flags.data, *map(Path, rest)]
    if stray := [path for path in flags.data if "=" in path.name and not path.exists()]:
        command.error(f"'{stray[0]}' needs a flag of its own; repeat the flag for each name")
    return flags


def _new_command(commands: Commands, name: str, purpose: str, example: str) -> _Parser:
    return commands.add_parser(
        name,
        help=purpose,
        usage="%(prog)s MODEL.py [DATA.dat ...] [flags]",
        description=f"{purpose[0].upper()}{purpose[1:]}.\n\n  pyomo-dp {name} {example}",
        epilog=_EXIT_CODES,
    )


def _add_solve(commands: Commands) -> _Parser:
    command = _new_command(
        commands,
        "solve",
        "solve a model, and report the value and the policy at a state",
        "model.py --horizon 12 --grid 101 --state stock=15 --output solution.npz",
    )
    add = command.add_argument
    _add_state_flags(add)
    add(
        "--noise",
        action=Gather,
        type=values.named_value,
        metavar="NAME=VALUE",
        help="the observed noise that the policy responds to; repeat for each name",
    )
    add("--bounds", action="store_true", help="bound the true optimum too; may double the time")
    add(
        "--output",
        action="append",
        default=[],
        type=Path,
        metavar="FILE",
        help="save the solution or, as .csv, .tsv or .xlsx, the table of nodes; may be repeated",
    )
    return command


def _add_check(commands: Commands) -> _Parser:
    return _new_command(
        commands,
        "check",
        "report a model's class, timing and size, without solving",
        "model.py --horizon 12 --grid 101",
    )


def _add_simulate(commands: Commands) -> _Parser:
    command = _new_command(
        commands,
        "simulate",
        "follow the policy under drawn noise, or along your own paths",
        "model.py --solution solution.npz --state stock=15 --runs 1000 --output runs.csv",
    )
    add = command.add_argument
    _add_state_flags(add)
    _add_solution_flag(add)
    add("--runs", type=values.count, metavar="N", help="default: 1, or as many as --noise has")
    add("--periods", type=values.count, metavar="N", help="how many stages to run")
    add("--seed", type=values.seed, metavar="N", help="makes the draws repeatable")
    add(
        "--draw",
        choices=("support", "distribution"),
        default="support",
        help="draw sampled noise from its samples (default) or from its distribution",
    )
    add("--marginals", action="store_true", help="add each state's marginal value to the table")
    add(
        "--duals",
        action="append",
        metavar="NAME",
        help="add this constraint's dual to the table; may be repeated",
    )
    add("--output", type=Path, metavar="FILE", help=".csv, .tsv or .xlsx; default: print the table")
    add(
        "--noise", type=Path, metavar="FILE", help="your own paths: a table of run, stage and noise"
    )
    return command


def _add_export(commands: Commands) -> _Parser:
    command = _new_command(
        commands,
        "export",
        "write the program of one state, or the scenario tree, as .lp, .mps or .nl",
        "model.py --horizon 12 --grid 101 --state stock=15 --output node.lp",
    )
    add = command.add_argument
    _add_state_flags(add)
    _add_solution_flag(add)
    add("--extensive", action="store_true", help="the whole scenario tree; nothing is solved")
    add("--output", type=Path, required=True, metavar="FILE", help="its suffix is the format")
    return command


def _add_state_flags(add: AddFlag) -> None:
    add(
        "--state",
        action=Gather,
        type=values.named_value,
        metavar="NAME=VALUE",
        help="as stock=15, 'level[2]=5' or level=5,8; repeat for each name (default: --start)",
    )
    add("--stage", metavar="LABEL", help="the stage of that state (default: the first)")


def _add_solution_flag(add: AddFlag) -> None:
    add("--solution", type=Path, metavar="FILE", help="a saved solution, in place of solving")


def _add_model_flags(add: AddFlag) -> None:
    add(
        "model",
        type=Path,
        metavar="MODEL.py",
        help="defines a Pyomo model, pyomo_create_model(), or a build() that returns the "
        "arguments of dp.solve; or a StochOptFormat file, MODEL.sof.json[.gz]",
    )
    add("data", nargs="*", default=[], type=Path, metavar="DATA.dat", help="for an AbstractModel")
    add(
        "--state-bounds",
        action=Gather,
        type=values.named_range,
        metavar="NAME=LOWER,UPPER",
        help="for a state that a StochOptFormat file leaves unbounded; repeat for each name",
    )
    add("--model-name", metavar="NAME", help="the model, if the file has several")
    add("--stages", metavar="NAME", help="the indexed Block of stages, if the model has several")
    add(
        "--stage-data",
        type=Path,
        metavar="FILE",
        help="a table with a row per stage and a column per mutable Param, after any labels",
    )


def _add_table_flags(add: AddFlag) -> None:
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--delimiter", type=values.delimiter, metavar="CHARACTER", help=r"such as ';' or '\t'")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--comment", metavar="MARK", help="what begins a line of comment")
    add(
        "--skip-rows",
        type=values.lines,
        metavar="LINES",
        help="a count of lines at the top; or lines, as 2,5 or --skip-rows=-1 for the last",
    )
    add("--missing-values", action="append", metavar="TEXT", help="marks one; may be repeated")
    add(
        "--use-columns",
        action=Gather,
        type=values.column,
        metavar="[NAME=]HEADER",
        help="read only this column, under that name; repeat for each",
    )


def _add_problem_flags(add: AddFlag) -> None:
    add(
        "--horizon",
        type=values.horizon,
        metavar="N",
        help="the number of stages; or inf, which without --discount is the long-run average",
    )
    add(
        "--terminal",
        metavar="NAME",
        help="an Expression in the last NextStates, or 0 (default: the one called terminal)",
    )
    add(
        "--discount",
        type=values.discount,
        metavar="FACTORS",
        help="from a stage to the next: 0.95 for all, or 0.9,0.8,0.7 for each (default: 1)",
    )
    add("--risk", type=values.risk, metavar="tail=T[,weight=W]", help="CVaR in place of the mean")


def _add_solving_flags(add: AddFlag) -> None:
    add(
        "--grid",
        action=Gather,
        type=values.grid,
        metavar="[NAME=]POINTS",
        help="101 for every continuous state; or stock=101 or stock=0,1,5, repeated for each name",
    )
    add(
        "--tolerance",
        type=values.positive,
        metavar="GAP",
        help="add nodes until the certified relative gap is this small",
    )
    add(
        "--start",
        action=Gather,
        type=values.named_value,
        metavar="NAME=VALUE",
        help="grid only what this state can reach; with --tolerance, the state to certify",
    )
    add(
        "--method",
        choices=METHODS,
        help="default: auto, convex where the model is proven so; cuts takes --start and no grid",
    )
    add(
        "--actions",
        action=Gather,
        type=values.named_axis,
        metavar="NAME=VALUES",
        help="the actions to try, as order=41 or order=0,10,20; repeat for each name",
    )
    add("--solver", metavar="NAME", help="highs, piqp, ipopt, scip, or any solver of Pyomo")
    add(
        "--solver-options",
        action=Gather,
        type=values.solver_options,
        metavar="'NAME=VALUE ...'",
        help="passed to the solver",
    )
    add("--workers", type=values.count, metavar="N", help="default: all cores, if that pays")
    add("--checkpoint", type=Path, metavar="FILE", help="keeps finished stages, and resumes")
    add("--time-limit", type=values.positive, metavar="SECONDS", help="for the solve")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="a bar on stderr (default: on a terminal)",
    )


def _add_report_flags(add: AddFlag) -> None:
    add("--json", action="store_true", help="print one JSON document, even for an error")
    add("--traceback", action="store_true", help="show the Python traceback of an error")


def spelled(argument: str) -> str:
    """The flag for an argument of the library."""
    return "--" + argument.replace("_", "-")


def _version() -> str:
    """A checkout that was never installed has none, and its commands should still run."""
    try:
        return version("pyomo-dp")
    except PackageNotFoundError:
        return "(not installed)"
