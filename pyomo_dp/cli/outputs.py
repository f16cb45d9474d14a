"""The files that a command writes."""

from __future__ import annotations

import os
import tempfile
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path

from pyomo.opt import guess_format

from ..common.archive import refuse_protected
from ..common.errors import ModelError, listing
from ..transformations.render import Subproblem
from .failures import described

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
PROGRAM_SUFFIXES = (".lp", ".mps", ".nl")
_NAME_FILES = (".row", ".col")
# A saved solution may have any name, except one that promises another format.
_FOREIGN_SUFFIXES = (".dat", ".json", ".py", ".txt", ".xls", ".yaml", ".yml", *PROGRAM_SUFFIXES)


def is_table(path: Path) -> bool:
    return path.suffix.lower() in TABLE_SUFFIXES


def check_output(path: Path, flags: Namespace, suffixes: Collection[str] | None = None) -> None:
    """Refuse now what would fail, or destroy an input, after the solve."""
    suffix = path.suffix.lower()
    if suffixes is not None and suffix not in suffixes:
        raise ModelError(f"The name '{path}' must end in one of {listing(suffixes)}.")
    if suffixes is None and suffix in _FOREIGN_SUFFIXES:
        raise ModelError(
            f"A solution is not written as {suffix}. Use .npz to save it, one of "
            f"{listing(TABLE_SUFFIXES)} for the table of nodes, or --json for the report."
        )
    target = path.resolve()
    inputs = [*flags.data, *(own for key, own in vars(flags).items() if key != "output")]
    if any(isinstance(own, Path) and own.resolve() == target for own in inputs):
        raise ModelError(f"--output would overwrite '{path}', which this command also uses.")
    if target.exists() and not target.is_file():
        raise ModelError(f"Cannot write '{path}': it is a folder or a device. Name a file.")
    for written in (path, *map(path.with_suffix, _NAME_FILES if suffix == ".nl" else ())):
        refuse_protected(written)
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise ModelError(f"Cannot write in the folder of '{path}': {error.strerror}.") from None


def write_program(program: Subproblem, path: Path) -> list[Path]:
    """The files written: a .nl file has its names in a .row and a .col file."""
    suffix = path.suffix.lower()
    # A writer that gives up leaves half a file, which a solver might well read.
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        try:
            program.write(Path(folder, path.name), format=guess_format(f"program{suffix}"))
        except OSError as error:
            raise ModelError(f"Cannot write '{path}': {error.strerror}.") from error
        except (ValueError, RuntimeError) as error:
            advice = "" if suffix == ".nl" else "\nA nonlinear program needs .nl."
            raise ModelError(f"Cannot write '{path}': {described(error)}{advice}") from error
        drafts = sorted(Path(folder).iterdir(), key=lambda own: (own.name != path.name, own.name))
        for draft in drafts:
            os.replace(draft, path.with_name(draft.name))
    return [path.with_name(draft.name) for draft in drafts]
