"""Imports: what they load, and which way they point."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pyomo_dp

PACKAGE = Path(pyomo_dp.__file__).parent
# A module may import from its own layer and those before it.
LAYERS = [
    {"common", "grids"},
    {"algebra", "kernels", "data"},
    {"modelling"},
    {"stage"},
    {"transformations"},
    {"numerics"},
    {"solvers"},
    {"backends"},
    {"execution"},
    {"recursion"},
    {"solution"},
    {"driver"},
    {"plots"},
    {"cli", "__main__", "__init__"},
]


def test_imports_point_only_backwards():
    layer = {name: number for number, names in enumerate(LAYERS) for name in names}
    checked = 0
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for target in (
                    [node.module] if node.module else [alias.name for alias in node.names]
                ):
                    assert layer[target.split(".")[0]] <= layer[parts[0]], (path, target)
                    checked += 1
    assert checked > 100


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
