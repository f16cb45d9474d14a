"""Find the model in a Python file, as the `pyomo` command does; or the arguments from its
`build()`, or from a StochOptFormat file."""

from __future__ import annotations

import codecs
import contextlib
import inspect
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.common.fileutils import import_file

from ..common.errors import ModelError, listing, unknown_name
from ..driver.solve import solve
from ..sof import read_sof
from .failures import described, place_in_user_code
from .stages import models_of

SOLVE_ARGUMENTS = tuple(inspect.signature(solve).parameters)
_BUILD, _CREATE = "build", "pyomo_create_model"
_DATA_SUFFIXES = (".dat", ".json", ".yaml", ".yml")
_SOF_SUFFIXES = (".json", ".gz", ".sof")

Names = Mapping[str, Any]


@contextlib.contextmanager
def as_a_script(path: Path) -> Iterator[None]:
    """Let the file import its neighbours, see none of our flags, and leave no bytecode."""
    before = sys.path, sys.argv, sys.dont_write_bytecode
    sys.path = [os.path.dirname(os.path.abspath(path)), *sys.path]
    sys.argv, sys.dont_write_bytecode = [str(path)], True
    try:
        yield
    finally:
        sys.path, sys.argv, sys.dont_write_bytecode = before


def is_sof(path: Path) -> bool:
    return path.suffix.lower() in _SOF_SUFFIXES


def read_model_file(
    path: Path, data: Sequence[Path], name: str | None, state_bounds: Names | None
) -> Any:
    """A constructed model, or a dict of dp.solve's arguments."""
    is_misplaced = any(file.suffix == ".py" for file in data)
    if path.suffix != ".py" and (is_misplaced or not is_sof(path)):
        raise ModelError(
            f"The model must be a .py or a .sof.json file, and come first; '{path}' is not one."
        )
    if is_sof(path):
        if data or name:
            unused = f"'{data[0]}'" if data else "--model-name"
            raise ModelError(
                f"{unused} would be ignored: a StochOptFormat file is one whole model."
            )
        return read_sof(path, state_bounds)
    if state_bounds:
        raise ModelError("--state-bounds is for StochOptFormat files. Give the State its bounds=.")
    for file in (path, *data):
        if not file.is_file():
            raise ModelError(f"There is no file '{file}'.")
    names = vars(import_file(str(path)))
    options = Bunch(model=Bunch(filename=str(path)), data=Bunch(files=list(map(str, data))))
    _call_hook(names, "pyomo_preprocess", options=options)
    found = _find(path, names, name, options)
    is_abstract = isinstance(found, pyo.Model) and not found.is_constructed()
    if data and not is_abstract:
        raise ModelError(
            f"'{data[0]}' would be ignored: only an AbstractModel takes data, and that of "
            f"'{path}' is already constructed."
        )
    if isinstance(found, Mapping):
        return _checked_arguments(found)
    instance = found
    if is_abstract:
        portal = _call_hook(names, "pyomo_create_dataportal", options=options, model=found)
        instance = _instance(path, found, pyo.DataPortal() if portal is None else portal, data)
    _call_hook(names, "pyomo_modify_instance", options=options, model=found, instance=instance)
    return instance


def _call_hook(names: Names, hook: str, **arguments: Any) -> Any:
    if hook not in names:
        return None
    if not _accepts(names[hook], **arguments):
        raise ModelError(f"{hook}() must take the arguments {listing(arguments)}.")
    return names[hook](**arguments)


def _accepts(function: Any, **arguments: Any) -> bool:
    try:
        inspect.signature(function).bind(**arguments)
    except (TypeError, ValueError):
        return False
    return True


def _find(path: Path, names: Names, name: str | None, options: Bunch) -> Any:
    models = {key: value for key, value in names.items() if isinstance(value, pyo.Model)}
    makers = []
    if _CREATE in names:
        makers.append(_CREATE)
    if _accepts(names.get(_BUILD)):
        makers.append(_BUILD)

    def get(key: str) -> Any:
        if key in models:
            return models[key]
        if key == _BUILD:
            return names[key]()
        return _call_hook(names, key, options=options, model_options=Bunch())

    if name is not None and name not in (*models, *makers):
        raise unknown_name("model", name, [*models, *makers])
    found = {key: get(key) for key in ([*models, *makers] if name is None else [name])}
    if _BUILD in found and len(found) > 1:
        # A build() that gives no arguments only helps to make the model; one that does may use it.
        built = found[_BUILD]
        used = models_of(built.get("stages")) if isinstance(built, Mapping) else [built]
        found = {key: own for key, own in found.items() if not any(own is model for model in used)}
    if not found:
        raise ModelError(
            f"'{path}' defines no Pyomo model, no {_CREATE}(), and no build() that can be called "
            'without arguments. Its `if __name__ == "__main__"` part is not run.'
        )
    if len({id(own) for own in found.values()}) > 1:
        raise ModelError(f"'{path}' has several models: {listing(found)}. Give --model-name.")
    key, chosen = found.popitem()
    if not isinstance(chosen, pyo.Model | Mapping):
        raise ModelError(
            f"{key}() must return a model or a dict of dp.solve's arguments, not {chosen!r}."
        )
    return chosen


def _checked_arguments(built: Names) -> dict[str, Any]:
    for key in built:
        if key not in SOLVE_ARGUMENTS:
            raise unknown_name("argument of dp.solve", key, SOLVE_ARGUMENTS)
    if not models_of(built.get("stages")):
        raise ModelError("The dict from build() needs 'stages': a block, or several.")
    return dict(built)


@contextlib.contextmanager
def _without_a_byte_order_mark(file: Path) -> Iterator[Path]:
    """Pyomo's readers take only the system's own encoding."""
    data = file.read_bytes()
    if not data.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        yield file
        return
    text = data.decode("utf-8-sig" if data.startswith(codecs.BOM_UTF8) else "utf-16")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, file.name)
        copy.write_text(text, newline="")
        yield copy


def _instance(path: Path, model: Any, portal: Any, data: Sequence[Path]) -> Any:
    for file in data:
        if file.suffix.lower() not in _DATA_SUFFIXES:
            raise unknown_name("data format", file.suffix, _DATA_SUFFIXES)
        try:
            with _without_a_byte_order_mark(file) as plain:
                portal.load(filename=str(plain), model=model)
        except Exception as error:  # Pyomo's readers raise all kinds
            raise ModelError(f"{file}: {described(error)}") from error
    try:
        return model.create_instance(portal)
    except Exception as error:
        # Many a mistake in the data or in an expression surfaces outside the user's own lines.
        place = place_in_user_code(error, path) or path
        given = f"The data are from {listing(data)}." if data else "No data file is given."
        raise ModelError(f"{place}: {described(error)}\n{given}") from error
