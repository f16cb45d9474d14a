"""Imports: what they load, and which way they point."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pyomo_dp

PACKAGE = Path(pyomo_dp.__file__).parent
# A module may import from its own layer and those before it.
LAYERS = [
    "common", "grids", "algebra", "kernels", "data", "modelling", "stage", "transformations",
    "numerics", "solvers", "backends", "execution", "recursion", "solution", "driver", "plots",
    "sof", "cli", "__main__", "__init__",
]  # fmt: skip
# And these keep apart, although the order would allow it.
STRANGERS = {
    "numerics": ("grids", "stage", "modelling", "kernels"),
    "solvers": ("grids", "stage", "modelling", "kernels"),
    "backends.convex": ("backends.local",),
    "backends.local": ("backends.convex",),
    "recursion": ("solvers.highs", "solvers.piqp", "solvers.ipopt", "solvers.scip"),
}
OUTSIDE_SOLVERS = {"highspy", "piqp", "casadi", "cyipopt", "pyscipopt"}


def imports():
    """Each module of the package with each that it imports, by their full names."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((".".join(parts), alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = [*parts[: -node.level]] if node.level else []
                base += [node.module] if node.module else []
                yield from ((".".join(parts), ".".join([*base, a.name])) for a in node.names)


def test_imports_point_only_backwards():
    own = [(a.removeprefix("pyomo_dp."), b.removeprefix("pyomo_dp."))
           for a, b in imports() if b.startswith("pyomo_dp.")]  # fmt: skip
    assert len(own) > 1000
    for module, target in own:
        assert LAYERS.index(target.split(".")[0]) <= LAYERS.index(module.split(".")[0]), module
        for folder, strangers in STRANGERS.items():
            assert not (module.startswith(folder) and target.startswith(strangers)), module


def test_only_the_adapters_import_a_solver():
    users = {module for module, target in imports() if target.split(".")[0] in OUTSIDE_SOLVERS}
    assert {module.split(".")[1] for module in users} == {"solvers"}


def test_importing_loads_nothing_heavy():
    heavy = {
        "numba",
        "casadi",
        "matplotlib",
        "dask",
        "distributed",
        "piqp",
        "pyscipopt",
        "scipy.stats",
    }
    code = f"import sys, pyomo_dp; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


@pytest.mark.long
def test_kernels_compile_where_no_cache_can_be_written(tmp_path):
    # A file in each cache folder's place stops even the superuser from writing there.
    shutil.copytree(PACKAGE, tmp_path / "pyomo_dp", ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in ("pyomo_dp/kernels/__pycache__", "home"):
        (tmp_path / blocked).touch()
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    code = (
        "import numpy as np; from pyomo_dp.kernels import tree\n"
        "forest = tree.plant(np.arange(60.0).reshape(30, 2), np.array([0, 30]))\n"
        "print(len(forest.rows), tree._grow.stats.cache_path)"
    )
    home = {"HOME": str(tmp_path / "home")}
    output = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment | home, text=True
    )
    assert output == "30 None\n"
