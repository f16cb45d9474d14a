"""Keep a small script quick to start."""

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec


def import_scipy_alone() -> None:
    """Pyomo hooks the first `import scipy` and then loads scipy.stats, which takes as long as
    Pyomo itself. Numba and PIQP need none of that. Pyomo still loads it when it uses SciPy."""
    spec = None if "scipy" in sys.modules else PathFinder.find_spec("scipy")
    if spec is not None and spec.loader is not None:
        module = sys.modules["scipy"] = module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules["scipy"]
            raise
